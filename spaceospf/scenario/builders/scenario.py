"""Builds a Scenario: determines its start and duration, adds explicit links and areas, and runs the other builders."""

import logging
import math
from collections import defaultdict
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

from msgspec import structs

from spaceospf.formats.plans import parse_plan
from spaceospf.formats.text import read_text
from spaceospf.model.areas import label
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.schedule import Window
from spaceospf.model.time import Duration, Instant
from spaceospf.orbit.ephemeris import LAST_INSTANT
from spaceospf.orbit.rays import LinkRule
from spaceospf.ospf.config import MAX_HORIZON_S
from spaceospf.scenario.builders.areas import (
    ALWAYS,
    assign_areas,
    isolated_areas,
    range_area,
    unjoined_shells,
)
from spaceospf.scenario.builders.colonies import build_colonies
from spaceospf.scenario.builders.decay import check_decayed_unused
from spaceospf.scenario.builders.flows import build_faults, build_flows
from spaceospf.scenario.builders.links import LinkBuilder
from spaceospf.scenario.builders.routers import RouterBuilder
from spaceospf.scenario.builders.surface import build_queries, build_surface_nodes
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.names import format_names
from spaceospf.scenario.schema import (
    DtnTable,
    LinkAttributes,
    LinkTable,
    ScenarioFile,
)

log = logging.getLogger(__name__)

DEFAULT_START = Instant.parse("2026-01-01T00:00:00Z")
DEFAULT_DURATION_S = 6000.0
_LIGHT_TIMES_AHEAD = 10


def _default_start(epochs: list[float], ephemerides: list[Window]) -> float:
    """Return the latest epoch of the element sets if every ephemeris covers it, or else the latest first state."""
    latest = max(epochs) // 60 * 60 if epochs else None
    if latest is not None and all(first <= latest < last for first, last in ephemerides):
        return latest
    return max((first for first, _ in ephemerides), default=DEFAULT_START)


class ScenarioBuilder:
    """Builds one scenario. `name` identifies the file in messages, and paths in it are relative to `folder`."""

    def __init__(
        self,
        name: str,
        folder: Path,
        file: ScenarioFile,
        plan: ContactPlan | None = None,
        duration_s: float | None = None,
    ) -> None:
        self._name, self._file, self._link_builder = name, file, LinkBuilder()
        with error_context(f"{name}: plan"):
            self._plan = (
                parse_plan(folder / file.plan, read_text(folder / file.plan), file.start)
                if file.plan
                else plan
            )
        self._router_builder = RouterBuilder(name, folder, file, self._link_builder)
        self._routers, self._at, epochs = (
            self._router_builder.routers,
            self._router_builder.at,
            self._router_builder.epochs,
        )

        start: float | None = file.start
        if start is None and self._plan is not None:
            start = self._plan.start
        if start is None:
            start = _default_start(
                epochs, [table.span for table in self._router_builder.state_tables.values()]
            )
        self._start = Instant(start)
        shift = 0.0 if self._plan is None or self._plan.start is None else self._plan.start - start
        ends = (c.end + shift for c in (self._plan.contacts if self._plan else ()) if c.end + shift > 0)
        self._duration_s = float(duration_s or file.duration or max(ends, default=DEFAULT_DURATION_S))

    def build(self) -> Scenario:
        file = self._file
        self._router_builder.add_routers((self._start, self._start + self._duration_s))
        plan = self._add_plan()
        check_decayed_unused(
            self._name, file, self._router_builder.decayed - self._routers.keys(), not self._routers
        )
        if not self._routers:
            hint = "add a [[constellation]], a [[satellite]], a [[site]] or a `plan`"
            raise InputError(f"{self._name}: has no routers; {hint}")
        for index, link in enumerate(file.link):
            with self._at(f"link[{index}].between"):
                self._add_link(link)
        stated = self._add_areas()
        self._router_builder.add_maneuvers(self._start)

        self._link_builder.add_plan(plan, self._start)
        self._assign_areas(stated)
        links = self._link_builder.links(self._name, self._routers, self._router_builder.strips)
        is_late = self._start + self._duration_s > LAST_INSTANT
        if is_late and any(not link.planned and not link.is_symmetric for link in links):
            problem = "is past the planets' ephemeris, or the end is past it"
            raise InputError(f"{self._name}: start: {problem}; end the run before September 2053")
        colonies = build_colonies(self._name, file, self._routers)
        surface_nodes = build_surface_nodes(
            self._name, file, self._start, self._routers, len(self._routers) + 2 * len(colonies) + 1
        )
        all_nodes = self._routers | {name: node.spec for name, node in surface_nodes.items()}
        scenario = Scenario(
            name=self._name,
            start=float(self._start),
            duration_s=self._duration_s,
            routers=self._routers,
            links=links,
            plan=plan,
            colonies=colonies,
            flows=build_flows(self._name, file, self._start, self._routers, colonies),
            faults=build_faults(self._name, file, self._start, all_nodes, links),
            surface_nodes=surface_nodes,
            queries=build_queries(self._name, file, self._start, self._routers, surface_nodes),
            routing=file.routing,
            timers=file.timers,
            loss=file.channel.loss,
            lab_speed=file.lab.speed,
            clock_skew_s=float(file.clock_skew),
            unjoined_shells=unjoined_shells(self._routers, links, stated, self._router_builder.strips),
            default_queue=file.channel.queue,
            dtn=file.dtn
            or (DtnTable() if surface_nodes or any(flow.kind == "bundle" for flow in file.flow) else None),
        )
        # An advertised schedule must still cover some of the future after it has crossed the longest link.
        needed_s = min(_LIGHT_TIMES_AHEAD * scenario.longest_delay_s, MAX_HORIZON_S)
        if needed_s > file.routing.max_stability_period:
            routing = structs.replace(file.routing, max_stability_period=Duration(math.ceil(needed_s)))
            return replace(scenario, routing=routing)
        return scenario

    def _add_link(self, table: LinkTable) -> None:
        ends = [self._router_builder.group(name) for name in table.between]
        self._link_builder.reserve(len(ends[0]) * len(ends[1]))
        if not (pairs := [(a, b) for a, b in product(*ends) if a != b]) and all(ends):
            raise InputError(f'both ends are "{table.between[0]}"; name two routers')
        if not all(self._routers[name].trajectories for pair in pairs for name in pair):
            raise InputError("a router that only the plan names has no position; add its contacts there")
        self._link_builder.connect(
            pairs,
            LinkRule(None, table.max_range_km, table.solar_exclusion_deg, table.acquisition),
            table,
        )
        self._link_builder.set_reverse(pairs, table)

    def _add_areas(self) -> dict[str, dict[int, Window]]:
        stated: dict[str, dict[int, Window]] = defaultdict(dict)
        stated |= {name: dict(areas) for name, areas in self._router_builder.strips.items()}
        for index, table in enumerate(self._file.area):
            with self._at(f"area[{index}].members"):
                for name in (name for group in table.members for name in self._router_builder.group(group)):
                    if table.id in stated[name]:
                        raise InputError(
                            f'"{name}" is in that area already; a router can join each area only once, so name it once'
                        )
                    start = self._start + table.at if table.at else -math.inf
                    stated[name][int(table.id)] = (start, self._start + (table.until or math.inf))
        for table in (table for table in self._file.area if table.mesh):
            placed = [
                name
                for name, areas in stated.items()
                if table.id in areas and self._routers[name].trajectories
            ]
            with self._at("area.mesh"):
                self._link_builder.reserve(math.comb(len(placed), 2))
            unlinked = (
                pair for pair in combinations(placed, 2) if frozenset(pair) not in self._link_builder.pairs
            )
            self._link_builder.connect(unlinked, LinkRule(), LinkAttributes())
        with self._at("do_not_advertise"):
            for name in (
                name for group in self._file.do_not_advertise for name in self._router_builder.group(group)
            ):
                if any(window != ALWAYS for window in stated.get(name, {}).values()):
                    raise InputError(f'"{name}" has a timed membership, which must be advertised; remove one')
                self._routers[name] = replace(self._routers[name], do_not_advertise=True)
        return dict(stated)

    def _add_plan(self) -> ContactPlan:
        if self._plan is None:
            return ContactPlan((), self._start)
        self._router_builder.add_unplaced(self._plan.nodes)
        shift = 0.0 if self._plan.start is None else self._plan.start - self._start
        shifted = (
            replace(c, start=c.start + shift, end=c.end + shift) if shift else c for c in self._plan.contacts
        )
        return ContactPlan(tuple(contact for contact in shifted if contact.end > 0), self._start)

    def _assign_areas(self, stated: dict[str, dict[int, Window]]) -> None:
        aggregated = {int(table.id) for table in self._file.area if table.aggregate}
        aggregated |= {next(iter(areas)) for areas in self._router_builder.strips.values()}
        for name, areas in assign_areas(
            self._routers, stated, self._link_builder.pairs, self._router_builder.strips
        ).items():
            covered = range_area(areas, aggregated)
            self._routers[name] = replace(self._routers[name], areas=areas, range_area=covered)
        if isolated := [label(area) for area in isolated_areas(self._routers.values())]:
            hint = "put a member of each in an area above it"
            if not all(spec.transit for spec in self._routers.values()):
                hint += ", and do not give that member `transit = false`"
            log.warning(
                "%s: area: nothing joins %s to the other areas; %s", self._name, format_names(isolated), hint
            )
