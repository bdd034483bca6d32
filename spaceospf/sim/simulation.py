"""One run of a scenario, from the start to the report."""

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from msgspec import structs

from spaceospf.formats.pcap import Capture
from spaceospf.model.cache import ResultCache
from spaceospf.model.events import LogEntry
from spaceospf.node.node import Node
from spaceospf.node.show import views
from spaceospf.scenario.convergence import Convergence
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.names import format_names
from spaceospf.scenario.reach import within_reach
from spaceospf.scenario.report import SINCE_CONVERGENCE, Probes, query_report, report
from spaceospf.scenario.slow_links import warn_of_slow_links
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim.event_queue import EventQueue
from spaceospf.sim.flows import TrafficGenerator
from spaceospf.sim.network import BOOT_SPREAD_S, SimNetwork
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.static_plan import ContactSource, StaticPlan, for_contact_source

log = logging.getLogger(__name__)


def without_colonies(scenario: Scenario) -> Scenario:
    """Remove the colonies from a scenario, because BIRD and FRR cannot run in virtual time."""
    if scenario.colonies:
        message = (
            "%s: only the lab runs colonies, so these are left out, and their flows end at their sites: %s"
        )
        log.warning(message, scenario.name, format_names([colony.name for colony in scenario.colonies]))
    flows = tuple(replace(flow, hosts=(None, None)) for flow in scenario.flows)
    return replace(scenario, colonies=(), flows=flows)


class _LazyStatus(dict[str, Any]):
    """The fields of `views.status`, each computed when it is read. Most convergence checks fail on the first."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def __missing__(self, name: str) -> Any:
        return views.STATUS[name](self._node)


class Simulation:
    """Starts the routers, waits for routing to converge, sends the traffic and reports the result.

    The same scenario and seed always give the same run. With `share_results`, all routers use one `ResultCache`,
    which makes the run faster and does not change it. The same holds for `fast_paths`.
    `shortfalls` lists the reasons why routing had not converged
    at the latest check. `contacts` is where the routers get the contacts on which they route bundles.
    """

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        capture: Capture | None = None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None = None,
        *,
        share_results: bool = True,
        fast_paths: bool = True,
        contacts: ContactSource = "flooded",
    ) -> None:
        if scenario.dtn and scenario.dtn.protocol == "tcp":  # TCP needs a kernel, so LTP takes its place.
            scenario = replace(scenario, dtn=structs.replace(scenario.dtn, protocol="ltp"))
        self.scenario = scenario = for_contact_source(
            within_reach(without_colonies(scenario), seed), contacts
        )
        self.contacts = contacts
        self.converged_at: float | None = None
        self.shortfalls = ["the run ended before the routers had started"]
        self.probes = [Probes() for _ in scenario.flows]
        self.streams = BundleStream.all_of(scenario, self.probes)
        self.events = EventQueue(scenario.start)
        cache = ResultCache() if share_results else None
        plan = None if contacts == "flooded" else StaticPlan(scenario, keeps_ospf=contacts == "both")
        self.network = SimNetwork(
            scenario, self.events, self.streams, seed, capture, on_log, cache, plan, fast_paths
        )
        warn_of_slow_links(scenario, self.network.channel_model)
        self.routers, self.surface_nodes = self.network.routers, self.network.surface_nodes
        self._traffic = TrafficGenerator(self.network, self.probes, self.streams)
        self._convergence = Convergence(scenario, self.network.channel_model)
        self.events.schedule(self.now + 2 * BOOT_SPREAD_S, self._check_convergence)

    @property
    def now(self) -> float:
        return self.events.now

    def run_until(self, time: float) -> None:
        self.events.run_until(time)
        self.network.catch_up()

    def path(self, source: SimNode, destination: SimNode) -> list[SimNode]:
        return self.network.path(source, destination)

    def find_shortfalls(self, may_split: bool = False) -> list[str]:
        """List the reasons why routing is not converged now. See `Convergence.shortfalls`."""
        if self.contacts == "static":
            return []
        self.network.catch_up()
        statuses = {r.spec.number: _LazyStatus(r.node) for r in self.routers.values() if r.node}
        return self._convergence.shortfalls(statuses, self.now, may_split)

    def finish(self) -> dict[str, Any]:
        """Run to the end of the scenario, wait for the traffic that is still in flight, and return the report."""
        scenario, events, totals = self.scenario, self.events, self.network.totals
        self.run_until(scenario.end)
        if links := self.network.limited_links:
            links.end_run()
        deadline = scenario.end + scenario.arrival_wait_s if self.streams else 0.0
        while (
            any(stream.in_flight for stream in self.streams) and events.heap and events.next_time < deadline
        ):
            events.run_until(events.next_time)
        self.network.catch_up()
        for sim_node in (*self.routers.values(), *self.surface_nodes.values()):
            if sim_node.node:
                totals.add(sim_node.spec.number, views.counters_and_gauges(sim_node.node))
        while self._traffic.probes_in_flight:
            queues = (events, self.network.probe_events)
            events.run_until(min(queue.next_time for queue in queues if queue.heap))
            self.network.advance_probes()
        link_stats = links.stats() if links else {}
        result = report(
            scenario, self.network.channel_model, self.converged_at, self.probes, totals, link_stats
        )
        return result | query_report(scenario, self._traffic.answers, totals)

    def _check_convergence(self) -> None:
        """Start the traffic if routing has converged. Otherwise, schedule the next check."""
        self.shortfalls = self.find_shortfalls()
        if self.shortfalls:
            interval_s = max(0.1, (self.now - self.scenario.start) / 20)
            self.events.schedule(self.now + interval_s, self._check_convergence)
        elif self.now < self.scenario.end:
            self.converged_at = self.now
            for router in self.routers.values():
                if router.node:
                    self.network.totals.subtract(
                        router.spec.number, router.node.log.counters, SINCE_CONVERGENCE
                    )
            if self.network.limited_links:
                self.network.limited_links.restart_counting()
            self._traffic.start()
