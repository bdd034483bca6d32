"""Which element sets and tables of states can be trusted for the length of a run."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from spaceospf.model.errors import InputError
from spaceospf.model.time import format_duration, format_instant
from spaceospf.orbit.trajectory import STALE_S, Sgp4, States
from spaceospf.scenario.names import some
from spaceospf.scenario.schema import ScenarioFile

log = logging.getLogger(__name__)

_FRACTIONS = np.linspace(0, 1, 16)


def flying(place: str, orbits: Mapping[str, Sgp4], start: float, end: float) -> dict[str, Sgp4]:
    """Those that have not decayed by `end`. A warning names the others, and `place`."""
    gone = {name for name, orbit in orbits.items() if _has_decayed(orbit, start, end)}
    early = {name for name in gone if _has_decayed(orbits[name], start)}
    for when, names in (("by the start", early), ("during the run", gone - early)):
        if names:
            log.warning("%s: left out as decayed %s: %s", place, when, some(sorted(names)))
    kept = {name: orbit for name, orbit in orbits.items() if name not in gone}
    for edge, time in (("start", start), ("end", end)):
        if (age_s := max((abs(orbit.epoch - time) for orbit in kept.values()), default=0)) > STALE_S:
            message = "%s: elements are up to %s from the %s, so positions may be far off"
            log.warning(message, place, format_duration(age_s), edge)
            break
    return kept


def check_unneeded(name: str, file: ScenarioFile, gone: set[str], is_all: bool) -> None:
    """Links and areas do without a satellite that has decayed, but these tables cannot."""
    named: dict[str, list[tuple[object, ...]]] = {
        "flow": [(table.source, table.destination) for table in file.flow],
        "fault": [table.link or (table.router,) for table in file.fault],
        "manoeuvre": [(table.router,) for table in file.manoeuvre],
        "satellite": [(table.name,) for table in file.satellite if is_all],
    }
    for key, tables in named.items():
        for index, names in enumerate(tables):
            if lost := gone.intersection(map(str, names)):
                problem = "has decayed by the run's end; name another, or set `start` near its epoch"
                raise InputError(f'{name}: {key}[{index}]: "{min(lost)}" {problem}')


def check_covers(place: str, states: States, start: float, end: float) -> None:
    if not any(segment[0][0] < end and start < segment[-1][0] for segment in states.segments):
        message = "%s: has no state within the run, and so no links; its first is at %s"
        log.warning(message, place, format_instant(states.segments[0][0][0]))


def _has_decayed(orbit: Sgp4, *times: float) -> bool:
    """SGP4's drag is a polynomial, which takes an orbit into the Earth and later out again, so look all the way
    from the epoch. It first fails at perigee, so look round the whole of the last turn too."""
    turn_s = min(2 * math.pi / orbit.mean_motion_rad_s, abs(times[-1] - orbit.epoch))
    last_turn = times[-1] - math.copysign(turn_s, times[-1] - orbit.epoch) * _FRACTIONS
    ways = (orbit.epoch + (time - orbit.epoch) * _FRACTIONS for time in times)
    return not np.isfinite(orbit.positions(np.concatenate([*ways, last_turn]))).all()
