"""Builds the routers of a scenario, and the links that constellations and ground stations imply."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from msgspec import structs

from spaceospf.formats.elements import read_elements
from spaceospf.formats.ephemerides import read_ephemeris
from spaceospf.formats.limits import MAX_ROUTERS
from spaceospf.formats.sites import read_sites
from spaceospf.formats.state_table import StateTable
from spaceospf.formats.tle import parse_tle
from spaceospf.formats.toml import convert
from spaceospf.model.areas import is_below
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.schedule import Window
from spaceospf.model.time import Instant
from spaceospf.orbit.crosslinks import Crosslinks
from spaceospf.orbit.grid import Grid
from spaceospf.orbit.maneuver import after_burn
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Orbit, Sgp4, Site, Trajectory
from spaceospf.scenario.builders.areas import BODY_AREAS, FIRST_STRIP, found_strips, strips
from spaceospf.scenario.builders.crosslinks import between_planes, listed_crosslinks
from spaceospf.scenario.builders.decay import check_covers, without_decayed
from spaceospf.scenario.builders.links import LinkBuilder
from spaceospf.scenario.builders.shells import choose_shells, warn_of_shells
from spaceospf.scenario.model import FoundShells, RouterSpec
from spaceospf.scenario.names import check_new, find
from spaceospf.scenario.schema import ConstellationTable, SatelliteTable, ScenarioFile, SiteTable, Unstated


def _check_routers(count: int) -> None:
    if count > MAX_ROUTERS:
        raise InputError(f"there would be over {MAX_ROUTERS:,} routers; use fewer")


class RouterBuilder:
    """Collects the routers of a scenario.

    The constructor reads the element sets, because their `epochs` may determine the start of the run.
    `strips` holds the areas of each satellite whose constellation is divided into areas.
    """

    def __init__(self, name: str, folder: Path, file: ScenarioFile, link_builder: LinkBuilder) -> None:
        self._name, self._folder, self._file, self._link_builder = name, folder, file, link_builder
        self.routers: dict[str, RouterSpec] = {}
        self.strips: dict[str, dict[int, Window]] = {}
        self.decayed: set[str] = set()
        self._constellations: dict[str, list[str]] = {}
        self._elements: dict[int, dict[str, Sgp4]] = {}
        for index, table in enumerate(file.constellation):
            with self.at(f"constellation[{index}].elements"):
                if table.elements:
                    self._elements[index] = read_elements(folder / table.elements, file.start)
                    _check_routers(sum(map(len, self._elements.values())))
        self._tles: dict[int, Sgp4] = {}
        self.state_tables: dict[int, StateTable] = {}
        for index, satellite in enumerate(file.satellite):
            if satellite.oem:
                with self.at(f"satellite[{index}]"):
                    self.state_tables[index] = read_ephemeris(folder / satellite.oem)
            if lines := satellite.tle:
                with self.at(f"satellite[{index}]"):
                    self._tles[index] = parse_tle(lines[0].strip(), lines[1].strip(), "tle")

    @property
    def epochs(self) -> list[float]:
        shells = (orbit for orbits in self._elements.values() for orbit in orbits.values())
        return [orbit.epoch for orbit in (*self._tles.values(), *shells)]

    def at(self, key: str) -> AbstractContextManager[None]:
        """Return a context that puts the file's name and `key` in front of an `InputError`."""
        return error_context(f"{self._name}: {key}")

    def group(self, name: str | int) -> list[str]:
        """Expand the name of a router or of a constellation into a list of router names."""
        if str(name) in self.decayed and str(name) not in self.routers:
            return []
        if str(name) in self._constellations and str(name) not in self.routers:
            return self._constellations[str(name)]
        return [find(self.routers, name).name]

    def add_routers(self, run: Window) -> None:
        shells = (table.walker for table in self._file.constellation)
        with self.at("constellation"):
            _check_routers(sum(shell.planes * shell.per_plane for shell in shells if shell))
        for index, constellation in enumerate(self._file.constellation):
            self._add_constellation(index, constellation, run)
        for index, satellite in enumerate(self._file.satellite):
            key = f"satellite[{index}]"
            if index in self._tles and not self._without_decayed(
                key, {satellite.name: self._tles[index]}, run
            ):
                continue
            with self.at(key):
                states = self.state_tables[index].trajectory(run) if satellite.oem else None
                self._add(satellite.name, states or self._tles.get(index) or satellite.kepler)
            self._set_orbit_error([satellite.name], satellite)
            if states:
                check_covers(f"{self._name}: {key}.oem", states, *run)
        self._add_sites()

    def add_unplaced(self, names: tuple[str, ...]) -> None:
        """Add the routers that appear only in the contact plan, and therefore have no position."""
        with self.at("plan"):
            _check_routers(len(names))
            for name in names:
                if name not in self.routers:
                    self._add(name, None)

    def add_maneuvers(self, start: float) -> None:
        for index, table in sorted(enumerate(self._file.manoeuvre), key=lambda item: item[1].at):
            time = start + table.at
            with self.at(f"manoeuvre[{index}].router"):
                spec = find(self.routers, table.router)
                orbit = spec.trajectory(time)
                if orbit is None or isinstance(orbit, Site):
                    raise InputError(f'"{spec.name}" has no orbital elements or ephemeris; name a satellite')
            if not any(table.delta_v_m_s):
                continue
            with self.at(f"manoeuvre[{index}].delta_v_m_s"):
                trajectories = (*spec.trajectories, (time, after_burn(orbit, time, table.delta_v_m_s)))
            self.routers[spec.name] = replace(spec, trajectories=trajectories)

    def _add(self, name: str, trajectory: Trajectory | None) -> None:
        check_new(name, self.routers)
        _check_routers(len(self.routers) + 1)
        trajectories = ((-math.inf, trajectory),) if trajectory else ()
        self.routers[name] = RouterSpec(name, len(self.routers) + 1, trajectories)

    def _set_orbit_error(self, names: Iterable[str], table: ConstellationTable | SatelliteTable) -> None:
        told_km = table.orbit_error_km if table.uncertainty_km is None else table.uncertainty_km
        for name in names if table.orbit_error_km or told_km else ():
            self.routers[name] = replace(
                self.routers[name], orbit_error_km=table.orbit_error_km, uncertainty_km=told_km
            )

    def _add_sites(self) -> None:
        overhead: dict[str, list[str]] = defaultdict(list)
        for name, spec in self.routers.items():
            overhead[spec.trajectories[0][1].body].append(name)
        sites = []
        for key, site in self._sites():
            with self.at(key):
                assert site.name and site.lat_deg is not None and site.lon_deg is not None
                place = Site(site.lat_deg, site.lon_deg, site.altitude_km, site.min_elevation_deg, site.body)
                self._add(site.name, place)
                self.routers[site.name] = replace(
                    self.routers[site.name],
                    antennas=site.antennas,
                    handover=site.handover,
                    transit=site.transit,
                )
                self._link_builder.reserve(len(overhead[site.body]))
                sites.append((site.name, site))
        for name, site in sites:
            pairs = ((name, other) for other in overhead[site.body])
            self._link_builder.connect(
                pairs, LinkRule(None, site.max_range_km, acquisition_s=site.acquisition), site
            )

    def _sites(self) -> Iterator[tuple[str, SiteTable]]:
        """Yield each ground station with its location in the input. A CSV file yields one for each row."""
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
            if isinstance(table.rate_bps, Unstated):
                del defaults["rate_bps"]
            with self.at(key):
                rows = [
                    (place, convert(f"{path}: {place}", defaults | row, SiteTable))
                    for place, row in read_sites(path, {*self.routers, *(t.name for t in tables.values())})
                ]
            yield from ((f"{key}: {path}: {place}", site) for place, site in rows)

    def _add_constellation(self, index: int, table: ConstellationTable, run: Window) -> None:
        key = f"constellation[{index}]"
        orbits: dict[str, Orbit] = {}
        grid: Grid | None = None
        found: FoundShells | None = None
        if table.walker:
            shell, grid = table.walker.shell(table.name, Instant(run[0]), table.body, table.slot_offset)
            orbits.update(shell)
        else:
            orbits.update(self._without_decayed(key, self._elements[index], run))
            if not orbits:
                problem = "every object has decayed by the run's end; set `start` near their epoch"
                raise InputError(f"{self._name}: {key}.elements: {problem}")
            if table.shells or (table.crosslinks == "grid" and not table.crosslinks_file):
                with self.at(f"{key}.shells"):
                    found, orbits = choose_shells(table, orbits, run[0])
        with self.at(f"{key}.name" if table.walker else f"{key}.elements"):
            for name, orbit in orbits.items():
                self._add(name, orbit)
                if found:
                    self.routers[name] = replace(self.routers[name], found=found)

        self._constellations[table.name] = list(orbits)
        self._set_orbit_error(orbits, table)
        rule = LinkRule(None, table.max_range_km, acquisition_s=table.acquisition)
        polar_rule = replace(rule, polar_cutoff_deg=float(table.polar_cutoff_deg))
        if table.crosslinks_file:
            with self.at(f"{key}.crosslinks_file"):
                names = list(self._elements.get(index, orbits))
                pairs = listed_crosslinks(self._folder / table.crosslinks_file, names, orbits)
                self._link_builder.reserve(len(pairs))
            self._link_builder.connect(pairs, rule, table)
            if not isinstance(table.polar_cutoff_deg, Unstated):
                self._link_builder.connect(between_planes(pairs, orbits, run[0]), polar_rule, table)
            return
        if table.crosslinks == "visible":
            with self.at(f"{key}.crosslinks"):
                self._link_builder.reserve(math.comb(len(orbits), 2))
            self._link_builder.connect(combinations(orbits, 2), rule, table)
        if table.crosslinks != "grid":
            return
        if grid:
            in_plane, cross_plane = list(grid.in_plane_links()), list(grid.cross_plane_links())
        else:
            assert found
            warn_of_shells(f"{self._name}: {key}", found)
            links = Crosslinks(found.shells, orbits, run[0], table.max_range_km, table.slot_offset)
            in_plane, cross_plane = links.in_plane, links.cross_plane
        self._link_builder.connect(in_plane, rule, table)
        self._link_builder.connect(cross_plane, polar_rule, table)

        if table.planes_per_area:
            parent = BODY_AREAS[table.body]
            taken = {area for areas in self.strips.values() for area in areas if is_below(area, parent)}
            numbering = table.planes_per_area, parent, FIRST_STRIP + len(taken)
            with self.at(f"{key}.planes_per_area"):
                if grid:
                    self.strips |= strips(grid, *numbering)
                elif found:
                    self.strips |= found_strips(found, in_plane + cross_plane, *numbering)

    def _without_decayed(self, key: str, orbits: dict[str, Sgp4], run: Window) -> dict[str, Sgp4]:
        kept = without_decayed(f"{self._name}: {key}", orbits, *run)
        self.decayed |= orbits.keys() - kept.keys()
        return kept
