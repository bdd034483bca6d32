"""Checks that element sets and tables of state vectors are valid for the whole run."""

import logging
import math
from collections.abc import Mapping

import numpy as np

from spaceospf.model.errors import InputError
from spaceospf.model.time import format_duration, format_instant
from spaceospf.orbit.trajectory import STALE_S, Sgp4, States
from spaceospf.scenario.names import format_names
from spaceospf.scenario.schema import ScenarioFile

log = logging.getLogger(__name__)

_FRACTIONS = np.linspace(0, 1, 16)


def without_decayed(location: str, orbits: Mapping[str, Sgp4], start: float, end: float) -> dict[str, Sgp4]:
    """Return the orbits that have not decayed by `end`. A warning that begins with `location` names the others."""
    decayed = {name for name, orbit in orbits.items() if _has_decayed(orbit, start, end)}
    early = {name for name in decayed if _has_decayed(orbits[name], start)}
    for when, names in (("by the start", early), ("during the run", decayed - early)):
        if names:
            log.warning("%s: left out as decayed %s: %s", location, when, format_names(sorted(names)))
    kept = {name: orbit for name, orbit in orbits.items() if name not in decayed}
    for edge, time in (("start", start), ("end", end)):
        if (age_s := max((abs(orbit.epoch - time) for orbit in kept.values()), default=0)) > STALE_S:
            message = "%s: elements are up to %s from the %s, so positions may be far off"
            log.warning(message, location, format_duration(age_s), edge)
            break
    return kept


def check_decayed_unused(name: str, file: ScenarioFile, decayed: set[str], is_all: bool) -> None:
    """Reject tables that name a decayed satellite. Links and areas simply omit it, but these tables cannot."""
    named: dict[str, list[tuple[object, ...]]] = {
        "flow": [(table.source, table.destination) for table in file.flow],
        "fault": [table.link or (table.router,) for table in file.fault],
        "manoeuvre": [(table.router,) for table in file.manoeuvre],
        "satellite": [(table.name,) for table in file.satellite if is_all],
    }
    for key, tables in named.items():
        for index, names in enumerate(tables):
            if missing := decayed.intersection(map(str, names)):
                problem = "has decayed by the run's end; name another, or set `start` near its epoch"
                raise InputError(f'{name}: {key}[{index}]: "{min(missing)}" {problem}')


def check_covers(location: str, states: States, start: float, end: float) -> None:
    """Warn if a table of state vectors has no state within the run, or begins or ends during it."""
    first, last = states.span
    if not any(segment[0][0] < end and start < segment[-1][0] for segment in states.segments):
        message = (
            "%s: has no state within the run, so the satellite has no links; it has states from %s to %s"
        )
        log.warning(message, location, format_instant(first), format_instant(last))
        return
    if first > start + 1:
        log.warning(
            "%s: begins at %s, and the satellite has no links before that", location, format_instant(first)
        )
    if last < end - 1:
        log.warning(
            "%s: ends at %s, and the satellite has no links after that", location, format_instant(last)
        )


def _has_decayed(orbit: Sgp4, *times: float) -> bool:
    """Return whether SGP4 fails anywhere between the epoch and the given times.

    SGP4 models drag with a polynomial, which takes an orbit below the surface and later above it again, so
    the whole interval from the epoch is sampled. It fails first at perigee, so the last revolution is sampled
    too.
    """
    revolution_s = min(2 * math.pi / orbit.mean_motion_rad_s, abs(times[-1] - orbit.epoch))
    last_revolution = times[-1] - math.copysign(revolution_s, times[-1] - orbit.epoch) * _FRACTIONS
    samples = (orbit.epoch + (time - orbit.epoch) * _FRACTIONS for time in times)
    return not np.isfinite(orbit.positions(np.concatenate([*samples, last_revolution]))).all()
