"""Contacts of 1,584 satellites and 100 sites over one orbit, beside skyfield's `find_events` for each pair.

Ours is `contact_plan` in one process with cold caches, from a loaded scenario to every `Contact`, delays
included. skyfield is timed on a random sample of pairs, with its objects made beforehand, and scaled. Rises
and sets are compared on those pairs and on the ones with our shortest passes, which are the hardest.
"""

import gc
import random
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from functools import partial
from pathlib import Path

import numpy as np
from sgp4.api import WGS72, Satrec
from skyfield.api import EarthSatellite, wgs84

from spaceospf.model.contact import ContactPlan
from spaceospf.model.schedule import Window, merge
from spaceospf.orbit import trajectory
from spaceospf.orbit.earth import DAY_S, Array, timescale
from spaceospf.orbit.trajectory import Kepler
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Link, RouterSpec, Scenario
from spaceospf.scenario.plan import contact_plan
from tools.benchmark import _contacts_inputs as inputs
from tools.benchmark.figures import Figure, seconds
from tools.benchmark.standalone.passes import skyfield_passes

_UNIX_EPOCH_JD, _SGP4_EPOCH_JD = 2440587.5, 2433281.5


def run(quick: bool) -> Iterator[Figure]:
    planes, sites = (3, 10) if quick else (72, 100)
    with tempfile.TemporaryDirectory() as name:
        yield from _compare("Walker", inputs.walker(Path(name), planes, sites), quick)
        if inputs.HAS_REAL_DATA:
            yield from _compare("Starlink", inputs.real(Path(name), planes * 22, sites), quick)
        else:
            print("contacts of real objects are skipped: ../shared/data is absent", file=sys.stderr)


def _compare(title: str, path: Path, quick: bool) -> Iterator[Figure]:
    repeats, sample = (1, 30) if quick else (3, 200)
    scenario, chance = load_scenario(path), random.Random(0)
    satellites = _satellites(scenario, path.with_suffix(".tle"))
    ours, theirs, sampled = [], [], []
    for _ in range(repeats):
        trajectory._satrec.cache_clear()
        trajectory._lifetime_s.cache_clear()
        plans: list[ContactPlan] = []
        gc.collect()
        ours.append(seconds(lambda plans=plans: plans.append(contact_plan(scenario))))
        sampled += (links := chance.sample(scenario.links, sample))
        theirs.append(_skyfield_s(scenario, satellites, links) * len(scenario.links) / sample)
    size = f"{title}, {len(satellites):,} satellites and {len(scenario.routers) - len(satellites)} sites"
    work = f"{size}: predict {len(plans[0].contacts):,} contacts"
    yield Figure(work, "s", ours, "skyfield", theirs, at_most=1 / 20)

    command = [sys.executable, "-m", "spaceospf", "contacts", str(path), "--format", "json"]
    whole = partial(subprocess.run, command, stdout=subprocess.DEVNULL, check=True)
    yield Figure(
        f"{title}: the whole `contacts --format json`", "s", [seconds(whole) for _ in range(repeats)]
    )

    passes = _passes(plans[0])
    seen = [link for link in scenario.links if (link.a.name, link.b.name) in passes]
    seen.sort(key=lambda link: min(b - a for a, b in passes[link.a.name, link.b.name]))
    errors, unmatched = [], 0
    for link in (*sampled, *seen[:sample], *chance.sample(seen, sample)):
        satellite, orbit = satellites[link.a.name], link.a.trajectories[0][1]
        if isinstance(orbit, Kepler):
            satellite.model = _KeplerModel(orbit)
        expected = skyfield_passes(satellite, link.b.trajectories[0][1], scenario.start, scenario.duration_s)
        found = passes.get((link.a.name, link.b.name), ())
        for mine, others in ((found, expected), (expected, found)):
            for rise, fall in mine:
                if same := [(a, b) for a, b in others if a - 1 < fall and rise < b + 1]:
                    errors += [abs(rise - same[0][0]), abs(fall - same[0][1])] if mine is found else []
                else:  # A pass that overlaps the span by less than a second may fall outside it for the other side.
                    unmatched += fall > 1 and rise < scenario.duration_s - 1
    yield Figure(
        f"{title}: the worst of {len(errors):,} rises and sets, from skyfield's", "s", [max(errors)], limit=1
    )
    yield Figure(f"{title}: passes that only one of us finds", "", [unmatched], limit=0)


def _skyfield_s(scenario: Scenario, satellites: dict[str, EarthSatellite], links: list[Link]) -> float:
    span = [timescale().from_datetime(datetime.fromtimestamp(t, UTC)) for t in (scenario.start, scenario.end)]
    sites = [link.b.trajectories[0][1] for link in links]
    searches = [
        partial(
            satellites[link.a.name].find_events,
            wgs84.latlon(s.lat_deg, s.lon_deg),
            *span,
            s.min_elevation_deg,
        )
        for link, s in zip(links, sites, strict=True)
    ]
    return seconds(lambda: [search() for search in searches])


def _passes(plan: ContactPlan) -> dict[tuple[str, str], tuple[Window, ...]]:
    segments = defaultdict(list)
    for contact in plan.contacts:
        segments[contact.source, contact.destination].append((contact.start, contact.end))
    return {pair: merge(spans) for pair, spans in segments.items()}


def _satellites(scenario: Scenario, elements: Path) -> dict[str, EarthSatellite]:
    """Load the real elements with skyfield's own reader."""
    if not elements.exists():
        return {
            name: _like(m) for name, m in scenario.routers.items() if isinstance(m.trajectories[0][1], Kepler)
        }
    lines = elements.read_text().splitlines()
    return {
        name.strip(): EarthSatellite(first, second, ts=timescale())
        for name, first, second in zip(lines[::3], lines[1::3], lines[2::3], strict=True)
    }


def _like(member: RouterSpec) -> EarthSatellite:
    """Propagate the same circular elements with SGP4, which is the only model that skyfield can search."""
    orbit, record = member.trajectories[0][1], Satrec()
    tilt, anomaly, node = np.radians([orbit.inclination_deg, orbit.true_anomaly_deg, orbit.raan_deg])
    epoch = orbit.epoch / DAY_S + _UNIX_EPOCH_JD - _SGP4_EPOCH_JD
    record.sgp4init(WGS72, "i", 0, epoch, 0, 0, 0, 0, 0, tilt, anomaly, orbit.mean_motion_rad_s * 60, node)
    return EarthSatellite.from_satrec(record, timescale())


class _KeplerModel:
    """Give skyfield our positions in place of SGP4's, which differ by kilometers. It keeps its frames and search."""

    def __init__(self, orbit: Kepler) -> None:
        self._orbit, self.no_kozai = orbit, orbit.mean_motion_rad_s * 60

    def sgp4_array(self, days: Array, fractions: Array) -> tuple[Array, Array, Array]:
        positions = self._orbit.positions((days - _UNIX_EPOCH_JD + fractions) * DAY_S)
        return np.zeros(days.size, int), positions, 0 * positions
