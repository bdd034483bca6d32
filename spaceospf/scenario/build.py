"""The tables of a scenario file into routers and links."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import combinations, product
from pathlib import Path

from msgspec import structs

from spaceospf.formats.elements import parse_tle, read_elements
from spaceospf.formats.limits import MOST_ROUTERS
from spaceospf.formats.oem import read_oem
from spaceospf.formats.plans import parse_plan
from spaceospf.formats.settings import convert
from spaceospf.formats.sites import read_sites
from spaceospf.formats.text import read_text
from spaceospf.model.areas import is_below, label
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError, blame
from spaceospf.model.schedule import Window
from spaceospf.model.time import Duration, Instant
from spaceospf.orbit.ephemeris import LAST_INSTANT
from spaceospf.orbit.grid import Grid, find_grid
from spaceospf.orbit.manoeuvre import after_burn
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Orbit, Sgp4, Site, Trajectory
from spaceospf.ospf.config import LONGEST_HORIZON_S, Attributes
from spaceospf.scenario.areas import ALWAYS, BODY_AREAS, FIRST_STRIP, complete, range_area, strips, unjoined
from spaceospf.scenario.colonies import build_colonies
from spaceospf.scenario.decay import check_covers, check_unneeded, flying
from spaceospf.scenario.events import build_faults, build_flows
from spaceospf.scenario.model import Member, Scenario
from spaceospf.scenario.names import check_new, find, some
from spaceospf.scenario.schema import (
    ConstellationTable,
    DtnTable,
    LinkTable,
    ManoeuvreTable,
    ScenarioFile,
    SiteTable,
)
from spaceospf.scenario.surface import build_inquiries, build_motes
from spaceospf.scenario.wiring import Wiring

log = logging.getLogger(__name__)

DEFAULT_START = Instant.parse("2026-01-01T00:00:00Z")
DEFAULT_DURATION_S = 6000.0
_LIGHT_TIMES_AHEAD = 10


def _check_routers(count: int) -> None:
    if count > MOST_ROUTERS:
        raise InputError(f"there would be over {MOST_ROUTERS:,} routers; use fewer")


class Builder:
    """`name` stands for the file in messages, and `folder` is where the files that it names are."""

    def __init__(
        self,
        name: str,
        folder: Path,
        file: ScenarioFile,
        plan: ContactPlan | None = None,
        duration_s: float | None = None,
    ) -> None:
        self._name, self._folder, self._file = name, folder, file
        self._members: dict[str, Member] = {}
        self._wiring = Wiring()
        self._constellations: dict[str, list[str]] = {}
        self._strips: dict[str, dict[int, Window]] = {}
        with self._at("plan"):
            self._plan = parse_plan(folder / file.plan, read_text(folder / file.plan)) if file.plan else plan
        self._elements: dict[int, dict[str, Sgp4]] = {}
        for index, table in enumerate(file.constellation):
            with self._at(f"constellation[{index}].elements"):
                if table.elements:
                    self._elements[index] = read_elements(folder / table.elements, file.start)
                    _check_routers(sum(map(len, self._elements.values())))
        self._tles: dict[int, Sgp4] = {}
        for index, satellite in enumerate(file.satellite):
            if lines := satellite.tle:
                with self._at(f"satellite[{index}]"):
                    self._tles[index] = parse_tle(lines[0].strip(), lines[1].strip(), "tle")
        self._decayed: set[str] = set()

        sets: list[Iterable[Sgp4]] = [
            self._tles.values(),
            *(each.values() for each in self._elements.values()),
        ]
        epochs = [orbit.epoch for orbits in sets for orbit in orbits]
        start: float | None = file.start
        if start is None and self._plan is not None:
            start = self._plan.start
        if start is None:
            start = max(epochs) // 60 * 60 if epochs else DEFAULT_START
        self._start = Instant(start)
        shift = 0.0 if self._plan is None or self._plan.start is None else self._plan.start - start
        ends = (c.end + shift for c in (self._plan.contacts if self._plan else ()) if c.end + shift > 0)
        self._duration_s = float(duration_s or file.duration or max(ends, default=DEFAULT_DURATION_S))

    def build(self) -> Scenario:
        file = self._file
        self._add_routers()
        plan = self._add_plan()
        check_unneeded(self._name, file, self._decayed - self._members.keys(), not self._members)
        if not self._members:
            mend = "add a [[constellation]], a [[satellite]], a [[site]] or a `plan`"
            raise InputError(f"{self._name}: has no routers; {mend}")
        for index, link in enumerate(file.link):
            with self._at(f"link[{index}].between"):
                self._add_link(link)
        stated = self._add_areas()
        for index, manoeuvre in sorted(enumerate(file.manoeuvre), key=lambda item: item[1].at):
            self._add_manoeuvre(f"manoeuvre[{index}]", manoeuvre)

        self._wiring.follow(plan, self._start)
        self._settle_areas(stated)
        links = self._wiring.links(self._name, self._members, self._strips)
        if self._start >= LAST_INSTANT and any(not link.planned and not link.is_symmetric for link in links):
            raise InputError(
                f"{self._name}: start: is past the planets' ephemeris; write a time before September 2053"
            )
        colonies = build_colonies(self._name, file, self._members)
        motes = build_motes(
            self._name, file, self._start, self._members, len(self._members) + 2 * len(colonies) + 1
        )
        mortal = self._members | {name: mote.member for name, mote in motes.items()}
        scenario = Scenario(
            name=self._name,
            start=float(self._start),
            duration_s=self._duration_s,
            members=self._members,
            links=links,
            plan=plan,
            colonies=colonies,
            flows=build_flows(self._name, file, self._start, self._members, colonies),
            faults=build_faults(self._name, file, self._start, mortal, links),
            motes=motes,
            queries=build_inquiries(self._name, file, self._start, self._members, motes),
            routing=file.routing,
            timers=file.timers,
            loss=file.channel.loss,
            lab_speed=file.lab.speed,
            clock_skew_s=float(file.clock_skew),
            dtn=file.dtn
            or (DtnTable() if motes or any(flow.kind == "bundle" for flow in file.flow) else None),
        )
        # A schedule must still have some way to run when it has crossed the longest link.
        needed_s = min(_LIGHT_TIMES_AHEAD * scenario.longest_delay_s, LONGEST_HORIZON_S)
        if needed_s > file.routing.max_stability_period:
            routing = structs.replace(file.routing, max_stability_period=Duration(math.ceil(needed_s)))
            return replace(scenario, routing=routing)
        return scenario

    def _at(self, key: str) -> AbstractContextManager[None]:
        return blame(f"{self._name}: {key}")

    def _group(self, name: str | int) -> list[str]:
        """A router's name, or a constellation's for all its satellites."""
        if str(name) in self._decayed and str(name) not in self._members:
            return []
        if str(name) in self._constellations and str(name) not in self._members:
            return self._constellations[str(name)]
        return [find(self._members, name).name]

    def _add_link(self, table: LinkTable) -> None:
        ends = [self._group(name) for name in table.between]
        self._wiring.expect(len(ends[0]) * len(ends[1]))
        if not (pairs := [(a, b) for a, b in product(*ends) if a != b]) and all(ends):
            raise InputError(f'both ends are "{table.between[0]}"; name two routers')
        if not all(self._members[name].course for pair in pairs for name in pair):
            raise InputError("a router that only the plan names has no position; add its contacts there")
        self._wiring.connect(
            pairs, LinkRule(None, table.max_range_km, table.solar_exclusion_deg), table.quality
        )
        self._wiring.ways_back.update({(b, a): (table.back or table).quality for a, b in pairs})

    def _add_areas(self) -> dict[str, dict[int, Window]]:
        stated: dict[str, dict[int, Window]] = defaultdict(dict)
        stated |= {name: dict(areas) for name, areas in self._strips.items()}
        for index, table in enumerate(self._file.area):
            with self._at(f"area[{index}].members"):
                for name in (name for group in table.members for name in self._group(group)):
                    if table.id in stated[name]:
                        raise InputError(
                            f'"{name}" is in that area already; a router has one stay in each, so name it once'
                        )
                    start = self._start + table.at if table.at else -math.inf
                    stated[name][int(table.id)] = (start, self._start + (table.until or math.inf))
        for table in (table for table in self._file.area if table.mesh):
            placed = [
                name for name, areas in stated.items() if table.id in areas and self._members[name].course
            ]
            with self._at("area.mesh"):
                self._wiring.expect(math.comb(len(placed), 2))
            unlinked = (pair for pair in combinations(placed, 2) if frozenset(pair) not in self._wiring.pairs)
            self._wiring.connect(unlinked, LinkRule(), Attributes().quality)
        with self._at("do_not_advertise"):
            for name in (name for group in self._file.do_not_advertise for name in self._group(group)):
                if any(window != ALWAYS for window in stated.get(name, {}).values()):
                    raise InputError(f'"{name}" has a timed membership, which all must hear of; remove one')
                self._members[name] = replace(self._members[name], do_not_advertise=True)
        return dict(stated)

    def _add_routers(self) -> None:
        shells = (table.walker for table in self._file.constellation)
        with self._at("constellation"):
            _check_routers(sum(shell.planes * shell.per_plane for shell in shells if shell))
        for index, constellation in enumerate(self._file.constellation):
            self._add_constellation(index, constellation)
        for index, satellite in enumerate(self._file.satellite):
            key = f"satellite[{index}]"
            if index in self._tles and not self._flying(key, {satellite.name: self._tles[index]}):
                continue
            with self._at(key):
                states = read_oem(self._folder / satellite.oem) if satellite.oem else None
                self._add(satellite.name, states or self._tles.get(index) or satellite.kepler)
            if states:
                check_covers(f"{self._name}: {key}.oem", states, self._start, self._start + self._duration_s)
        overhead: dict[str, list[str]] = defaultdict(list)
        for name, member in self._members.items():
            overhead[member.course[0][1].body].append(name)
        sites = []
        for key, site in self._sites():
            with self._at(key):
                assert site.name and site.lat_deg is not None and site.lon_deg is not None
                place = Site(site.lat_deg, site.lon_deg, site.altitude_km, site.min_elevation_deg, site.body)
                self._add(site.name, place)
                self._wiring.expect(len(overhead[site.body]))
                sites.append((site.name, site))
        for name, site in sites:
            pairs = ((name, other) for other in overhead[site.body])
            self._wiring.connect(pairs, LinkRule(None, site.max_range_km), site.quality)

    def _sites(self) -> Iterator[tuple[str, SiteTable]]:
        """Each with its place, and those of a file one by one."""
        tables = {
            f"site[{index}].{'file' if t.file else 'name'}": t for index, t in enumerate(self._file.site)
        }
        if self._file.sites:
            tables["sites"] = SiteTable(file=self._file.sites)
        for key, table in tables.items():
            if table.file is None:
                yield key, table
                continue
            path, defaults = self._folder / table.file, structs.asdict(table) | {"file": None}
            with self._at(key):
                rows = [
                    (n, convert(f"{path}: line {n}", defaults | row, SiteTable))
                    for n, row in read_sites(path)
                ]
            yield from ((f"{key}: {path}: line {line}", site) for line, site in rows)

    def _add(self, name: str, trajectory: Trajectory | None) -> None:
        check_new(name, self._members)
        _check_routers(len(self._members) + 1)
        course = ((-math.inf, trajectory),) if trajectory else ()
        self._members[name] = Member(name, len(self._members) + 1, course)

    def _add_constellation(self, index: int, table: ConstellationTable) -> None:
        key = f"constellation[{index}]"
        orbits: dict[str, Orbit] = {}
        grid: Grid | None = None
        if table.walker:
            shell, grid = table.walker.shell(table.name, self._start, table.body)
            orbits.update(shell)
        else:
            orbits.update(self._flying(key, self._elements[index]))
            if not orbits:
                problem = "every object has decayed by the run's end; set `start` near their epoch"
                raise InputError(f"{self._name}: {key}.elements: {problem}")
        with self._at(f"{key}.name" if table.walker else f"{key}.elements"):
            for name, orbit in orbits.items():
                self._add(name, orbit)

        if grid and table.planes_per_area:
            parent = BODY_AREAS[table.body]
            taken = {area for areas in self._strips.values() for area in areas if is_below(area, parent)}
            with self._at(f"{key}.planes_per_area"):
                self._strips |= strips(grid, table.planes_per_area, parent, FIRST_STRIP + len(taken))

        self._constellations[table.name] = list(orbits)
        rule = LinkRule(None, table.max_range_km)
        with self._at(f"{key}.crosslinks"):
            if table.crosslinks == "visible":
                self._wiring.expect(math.comb(len(orbits), 2))
                self._wiring.connect(combinations(orbits, 2), rule, table.quality)
            elif table.crosslinks == "grid":
                grid = grid or self._find_grid(key, orbits)
                self._wiring.connect(grid.in_plane_links(), rule, table.quality)
                self._wiring.connect(
                    grid.cross_plane_links(),
                    replace(rule, polar_cutoff_deg=table.polar_cutoff_deg),
                    table.quality,
                )

    def _flying(self, key: str, orbits: dict[str, Sgp4]) -> dict[str, Sgp4]:
        kept = flying(f"{self._name}: {key}", orbits, self._start, self._start + self._duration_s)
        self._decayed |= orbits.keys() - kept.keys()
        return kept

    def _find_grid(self, key: str, orbits: dict[str, Orbit]) -> Grid:
        grid, spares = find_grid(orbits, self._start)
        shape = f"found {len(grid.planes)} planes of {len(grid.planes[0])} slots"
        left_out = f"; {len(spares)} spares are left out of the grid, and link only to sites: {some(spares)}"
        log.warning("%s: %s: %s%s", self._name, key, shape, left_out if spares else "")
        return grid

    def _add_plan(self) -> ContactPlan:
        if self._plan is None:
            return ContactPlan((), self._start)
        with self._at("plan"):
            _check_routers(len(self._plan.nodes))
            for name in self._plan.nodes:
                if name not in self._members:
                    self._add(name, None)
        shift = 0.0 if self._plan.start is None else self._plan.start - self._start
        shifted = (
            replace(c, start=c.start + shift, end=c.end + shift) if shift else c for c in self._plan.contacts
        )
        return ContactPlan(tuple(contact for contact in shifted if contact.end > 0), self._start)

    def _settle_areas(self, stated: dict[str, dict[int, Window]]) -> None:
        aggregated = {int(table.id) for table in self._file.area if table.aggregate}
        aggregated |= {next(iter(areas)) for areas in self._strips.values()}
        for name, areas in complete(self._members, stated, self._wiring.pairs, self._strips).items():
            covered = range_area(areas, aggregated)
            self._members[name] = replace(self._members[name], areas=areas, range_area=covered)
        if adrift := [label(area) for area in unjoined(self._members.values())]:
            mend = "put a member of each in an area above it"
            log.warning("%s: area: nothing joins %s to the other areas; %s", self._name, some(adrift), mend)

    def _add_manoeuvre(self, key: str, table: ManoeuvreTable) -> None:
        time = self._start + table.at
        with self._at(f"{key}.router"):
            member = find(self._members, table.router)
            orbit = member.trajectory(time)
            if not isinstance(orbit, Orbit):
                raise InputError(f'"{member.name}" has no orbital elements; name a satellite that has')
        with self._at(f"{key}.delta_v_m_s"):
            course = (*member.course, (time, after_burn(orbit, time, table.delta_v_m_s)))
        self._members[member.name] = replace(member, course=course)
