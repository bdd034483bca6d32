"""Runs the traffic generators from the supervisor, and collects their probes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab.measurements import Measurements
from spaceospf.lab.processes import RouterProcesses, ask_helper, start_helper
from spaceospf.lab.shared_clock import clock_for, forget, open_selector, run_async
from spaceospf.lab.traffic_bundles import BundleTraffic
from spaceospf.lab.traffic_ip import IpTraffic, rate_divisor
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.report import Probes


class Flows:
    """The scenario's flows and queries, from `start`, which is the clock's `instant`, until `end`.

    `notes` holds a message for each kind of flow whose rate was reduced.
    """

    def __init__(self, model: ChannelModel, processes: RouterProcesses, clock: Clock, end: float) -> None:
        self._scenario = scenario = replace(model.scenario, duration_s=end - model.scenario.start)
        self._clock, self.start, self.end, self.has_stopped = clock, clock.instant, end, False
        for index, query in enumerate(scenario.queries):
            processes.ask(query.source, command="inquire", index=index)
        namespaces = processes.namespaces
        jobs: dict[str, Callable[[Clock, SyncClient], None]] = {
            "ip": lambda clock, connection: IpTraffic(scenario, clock, namespaces, connection).run(),
            "bundle": lambda clock, connection: run_async(
                open_selector(clock), BundleTraffic(scenario, clock, connection).run()
            ),
        }
        self._helpers: dict[str, SyncClient] = {}
        self.notes: list[str] = []
        for kind in dict.fromkeys(flow.kind for flow in scenario.flows):
            if (divisor := rate_divisor(scenario, clock, kind)) > 1:
                note = (
                    f"at this speed the lab cannot carry every probe, so {kind} flows send 1 in {divisor:.1f}"
                )
                if model.limited:
                    note += " and load the links that much less; lower --speed to study congestion"
                self.notes.append(note)
            own_clock, descriptors = clock_for(clock, kind)
            keep = [*namespaces.values(), *descriptors]
            self._helpers[kind] = start_helper(partial(jobs[kind], own_clock), keep)

    def counts(self) -> tuple[int, int]:
        """Return the number of probes that have been sent, and the number that have been delivered."""
        counts = self._ask_all("progress").values()
        return sum(sent for sent, _ in counts), sum(delivered for _, delivered in counts)

    def stop(self, clock: Clock) -> None:
        """Stop sending. If that is early, `end` changes. Probes that are in flight still count when they arrive."""
        if clock.now() < self.end:
            self._ask_all("stop")
            self.end = min(self.end, clock.now())
        self.has_stopped = True

    def are_in_flight(self) -> bool:
        """Return whether any probe has yet to arrive, or has been lost."""
        sent, delivered = self.counts()
        return sent != delivered

    def finish(self, measurements: Measurements) -> list[Probes]:
        """End the generators, and return the probes of each flow."""
        logs = self._ask_all("finish")
        for kind in self._helpers:
            forget(self._clock, kind)
        if "ip" in self._helpers:
            measurements.modeled_delays = self._helpers["ip"].receive()
            measurements.real_delays = self._helpers["ip"].receive()
        results = [Probes() for _ in self._scenario.flows]
        for index, (flow, probes) in enumerate(zip(self._scenario.flows, results, strict=True)):
            times, delays, probes.refused, probes.promises = logs[flow.kind][index]
            probes.times.frombytes(times)
            probes.delays.frombytes(delays)
        return results

    def _ask_all(self, request: str) -> dict[str, Any]:
        return {kind: ask_helper(helper, request) for kind, helper in self._helpers.items()}
