"""The phases of `routing/snapshot/link_phases.py`, for all the links of an area at once."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spaceospf.routing.arrays.link_table import Floats, Index, LinkWindows
from spaceospf.routing.snapshot.link_phases import COMING_UP, DRAINING, SETTLING, STABLE, Margins

PENALTY_UNIT_S = 100.0
"""What one unit of penalty adds to a metric. It is far more than the delay of any path around a planet."""
HOP_S = 1e-6
"""What each link adds to its delay, so that the path with fewer hops wins a tie."""


class Phases(NamedTuple):
    """For each element, a time `[start, end)` in which the link from `a` to `b` has one phase.

    `metric` is in seconds, and includes the penalty.
    """

    a: Index
    b: Index
    start: Floats
    end: Floats
    penalty: Index
    metric: Floats

    def select(self, chosen: Index | NDArray[np.bool_]) -> "Phases":
        return Phases(*(column[chosen] for column in self))  # type: ignore[arg-type]

    def both_ways(self) -> "Phases":
        reverse = self._replace(a=self.b, b=self.a)
        return Phases(*map(np.concatenate, zip(self, reverse, strict=True)))  # type: ignore[arg-type]


def phases_of(windows: LinkWindows, delays: Floats, margins: Margins, start: float, end: float) -> Phases:
    """Return the phases that touch the beat from `start` to `end`, including those that end as it starts."""
    (a, b, up, down), (guard_s, settle_s), grain_s = windows, margins, margins.grain_s
    stable_until = np.maximum(up, np.floor((down - guard_s - delays) / grain_s) * grain_s)
    stable_from = np.minimum(stable_until, np.ceil((up + settle_s + 2 * delays) / grain_s) * grain_s)
    edges = np.stack([up - guard_s, up, stable_from, stable_until, down])
    phase, window = ((edges[:-1] < edges[1:]) & (edges[:-1] < end) & (edges[1:] >= start)).nonzero()
    penalty = np.array([COMING_UP, SETTLING, STABLE, DRAINING])[phase]
    ends = edges[phase + 1, window]
    # Of two draining links the one that lasts longer is better, and so is the first of two that are coming up.
    lateness = np.clip((ends - start) / (end - start + 2 * guard_s), 0, 1)
    extra = DRAINING * np.where(penalty == DRAINING, 1 - lateness, lateness * (penalty == COMING_UP))
    metric = delays[window] + HOP_S + (penalty + extra) * PENALTY_UNIT_S
    return Phases(a[window], b[window], edges[phase, window], ends, penalty, metric)
