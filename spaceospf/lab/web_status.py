"""Answers the live page: the lab's network, and what its routers and its channel are doing now."""

from typing import Any

from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import network
from spaceospf.lab.daemon_poll import DaemonPoll
from spaceospf.lab.explain import follow_routes
from spaceospf.lab.lab_daemon import control_socket
from spaceospf.lab.processes import RouterProcesses, ask_helper
from spaceospf.node.show.web import LIVE_AHEAD_S, LIVE_BEHIND_S
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import RouterSpec
from spaceospf.scenario.transmitter import LinkStats
from spaceospf.scenario.utilization import UtilizationMeter
from spaceospf.scenario.web_view import scenario_view

_MIN_METER_S = 0.5
"""Pages that ask within this much real time get the same utilization, because a shorter reading would be noisy."""


class WebStatus:
    def __init__(self, model: ChannelModel, channel: SyncClient, processes: RouterProcesses) -> None:
        self._model, self._channel, self._processes = model, channel, processes
        self._indexes = {spec.number: index for index, spec in enumerate(model.scenario.routers.values())}
        self._poll, self._read_at = DaemonPoll(), model.scenario.start
        self._meter, self._loads = UtilizationMeter(self._read_at), list[list[float]]()

    def scene(self, now: float) -> dict[str, Any]:
        """Return the network around `now`. The span extends far enough for a path between planets to end in it."""
        scenario = self._model.scenario
        ahead_s = LIVE_AHEAD_S + 4 * scenario.longest_delay_s
        return scenario_view(scenario, (max(scenario.start, now - LIVE_BEHIND_S), now + ahead_s), self._model)

    def pulse(
        self, source: RouterSpec, destination: RouterSpec | None, now: float, speed: float
    ) -> dict[str, Any]:
        """Return the neighbor states of `source`, the kernels' path from it, and all loads and stored bundles."""
        scenario, indexes = self._model.scenario, self._indexes
        path = follow_routes(scenario, source, destination, self.next_hop) if destination else []
        if self._model.limited and now >= self._read_at + _MIN_METER_S * speed:
            stats = {(a, b): LinkStats(*rest) for a, b, *rest in ask_helper(self._channel, None)["links"]}
            self._read_at, loads = now, self._meter.read(now, stats)
            self._loads = [[indexes[a], indexes[b], *values] for (a, b), values in loads.items()]
        own = (control_socket(source), "pulse")
        stores = {
            (control_socket(spec), "stored"): indexes[spec.number] for spec in scenario.routers.values()
        }
        answers = self._poll.ask([own, *stores] if scenario.dtn else [own])
        return {
            "now": now,
            "changes": answers[own]["changes"] if own in answers else [],
            "path": [indexes[router.number] for router in path],
            "loads": self._loads,
            "bundles": [
                [index, *answers[question]] for question, index in stores.items() if question in answers
            ],
            "model_version": self._model.version,
        }

    def next_hop(self, router: RouterSpec, address: str) -> str | None:
        return network.kernel_next_hop(self._processes.namespaces[router.number], address)
