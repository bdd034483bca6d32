"""Records what the web page shows of a simulation: next hops, link utilization and stored bundles.

Each is a series of changes, so whatever stays the same takes no room. Recording does not change the run.
"""

from collections import defaultdict
from collections.abc import Container
from typing import Any

from spaceospf.node.show.web import stored_bundles
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.utilization import UtilizationMeter
from spaceospf.scenario.web_view import BINS
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation

_MAX_FULLY_RECORDED_ROUTERS = 100
_MAX_ROUTES = 50_000
_NO_ROUTE = -1


def _destinations(scenario: Scenario) -> list[RouterSpec]:
    """Return the routers to which next hops are recorded. In a large network, all of them would be too many."""
    routers = list(scenario.routers.values())
    if len(routers) <= _MAX_FULLY_RECORDED_ROUTERS:
        return routers
    ends = [flow.destination for flow in scenario.flows] + [flow.source for flow in scenario.flows]
    sites = [spec for spec in routers if isinstance(spec.trajectory(scenario.start), Site)]
    return list({spec.number: spec for spec in ends + sites}.values())[: _MAX_ROUTES // len(routers) + 1]


class WebRecorder:
    """Every change of a next hop is recorded. Links and bundles are sampled `BINS` times."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._network = network = simulation.network
        self._scenario = scenario = simulation.scenario
        self._indexes = {spec.number: index for index, spec in enumerate(scenario.routers.values())}
        self._prefixes = {spec.number: network.prefixes_of(spec) for spec in _destinations(scenario)}
        self._next_hops: dict[int, list[list[int]]] = {n: [[] for _ in self._indexes] for n in self._prefixes}
        self._meter, self._step_s = UtilizationMeter(scenario.start), scenario.duration_s / BINS
        self._loads: dict[tuple[int, int], list[list[Any]]] = defaultdict(list)
        self._bundles: dict[int, list[list[Any]]] = defaultdict(list)
        network.on_routes = self._record_routes
        if network.limited_links or scenario.dtn:
            for number in range(1, BINS + 1):
                time = min(scenario.end, scenario.start + number * self._step_s)
                network.events.schedule(time, self._sample)

    def fields(self) -> dict[str, Any]:
        """Return the series, with routers as indexes and times from the start.

        `next_hops` has a flat list of milliseconds and next hops for each destination and each router. A row
        of `loads` has seconds, utilization and rate, and one of `bundles` has seconds and `stored_bundles`.
        The page `opens_at` the time at which routing converged.
        """
        indexes, converged_at = self._indexes, self._simulation.converged_at
        return {
            "opens_at": round(converged_at - self._scenario.start, 3) if converged_at else 0,
            "next_hops": {indexes[number]: tables for number, tables in self._next_hops.items()},
            "loads": [[indexes[a], indexes[b], rows] for (a, b), rows in self._loads.items()],
            "bundles": [[indexes[number], rows] for number, rows in self._bundles.items()],
        }

    def _record_routes(self, router: SimNode, changed: Container[str]) -> None:
        if router.spec.number not in self._indexes:  # It is a rover or a sensor.
            return
        time_ms = round((self._network.events.now - self._scenario.start) * 1000)
        for number, (host, covering) in self._prefixes.items():
            if host in changed or covering in changed:
                hop = router.table.get(host) or router.table.get(covering)
                next_hop = self._indexes[hop[1].spec.number] if hop else _NO_ROUTE
                series = self._next_hops[number][self._indexes[router.spec.number]]
                if next_hop != (series[-1] if series else _NO_ROUTE):
                    series += time_ms, next_hop

    def _sample(self) -> None:
        network = self._network
        elapsed_s = network.events.now - self._scenario.start
        if network.limited_links:
            loads = self._meter.read(network.events.now, network.limited_links.totals())
            for ends in sorted({*loads, *self._loads}):
                _append(self._loads[ends], elapsed_s - self._step_s, loads.get(ends, (0, 0)))
        for router in network.routers.values() if self._scenario.dtn else ():
            # The bundles of a router that is down are still on its disk, so its last sample stays.
            if router.node and (
                (stored := stored_bundles(router.node))[0] or router.spec.number in self._bundles
            ):
                _append(self._bundles[router.spec.number], elapsed_s, stored)


def _append(rows: list[list[Any]], time: float, values: tuple[object, ...]) -> None:
    if not rows or rows[-1][1:] != list(values):
        rows.append([round(time, 3), *values])
