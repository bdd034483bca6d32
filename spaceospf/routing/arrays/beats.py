"""The beats of one area. They depend only on its link-state database, so all routers agree on them."""

import math
from dataclasses import dataclass

import numpy as np

from spaceospf.model.cache import ResultCache
from spaceospf.model.steps import Steps
from spaceospf.routing.arrays.core import CoreSnapshot, core_snapshots
from spaceospf.routing.arrays.leaves import LeafIntervals, leaf_intervals
from spaceospf.routing.arrays.link_table import LinkTable
from spaceospf.routing.arrays.phases import phases_of
from spaceospf.routing.snapshot.link_phases import Margins

BEAT_S = 12.0
"""The length of a beat, unless that is less than `_GUARDS_PER_BEAT` guard times."""
METRIC_PERIOD_S = 60.0
"""About how long the metrics of the core stay the same."""

_GUARDS_PER_BEAT = 4
_KEPT_BEATS = 4
_MAX_DELAY_S = 5.0
"""A link that is longer than this may start to drain late, because its end is not yet in view."""


@dataclass(frozen=True, slots=True, eq=False)
class Beat:
    number: int
    start: float
    end: float
    core: list[CoreSnapshot]
    leaves: LeafIntervals


class BeatSequence:
    """Calculates the beats of one area on demand, and keeps the latest."""

    def __init__(self, table: LinkTable, margins: Margins) -> None:
        self.table, self._margins = table, margins
        self.beat_s = max(BEAT_S, _GUARDS_PER_BEAT * margins.guard_s)
        self.router_ids: list[int] = table.routers.tolist()
        self.positions = {router: position for position, router in enumerate(self.router_ids)}
        self.core = np.flatnonzero(table.transit)
        self._beats: dict[int, Beat] = {}

    @classmethod
    def of(cls, table: LinkTable, margins: Margins, cache: ResultCache) -> "BeatSequence":
        """Return the sequence for this table that is already in use, or else a new one."""
        key = table, margins
        return cache.shared(cls, key, lambda: cls(*key))

    def number_at(self, time: float) -> int:
        return math.floor(time / self.beat_s)

    def beat(self, number: int) -> Steps[Beat]:
        if (beat := self._beats.get(number)) is None:
            beat = yield from self._calculate(number)
            if len(self._beats) >= _KEPT_BEATS:
                del self._beats[next(iter(self._beats))]
            self._beats[number] = beat
        return beat

    def _calculate(self, number: int) -> Steps[Beat]:
        table, margins = self.table, self._margins
        start, end, guard_s = number * self.beat_s, (number + 1) * self.beat_s, margins.guard_s
        reach_s = 2 * (guard_s + margins.settle_s + _MAX_DELAY_S)
        windows = yield from table.windows(start - reach_s, end + reach_s)
        # The metrics are sampled in the middle of the time for which they apply.
        beats_per_period = max(1, round(METRIC_PERIOD_S / self.beat_s))
        core_time = (number // beats_per_period + 0.5) * beats_per_period * self.beat_s
        times = np.where(table.transit[windows.a] & table.transit[windows.b], core_time, (start + end) / 2)
        delays = np.nan_to_num(
            table.delays(windows.a, windows.b, times), nan=_MAX_DELAY_S, posinf=_MAX_DELAY_S
        )
        phases = phases_of(windows, delays, margins, start, end)

        is_core = table.transit[phases.a] & table.transit[phases.b]
        core = core_snapshots(phases.select(is_core), table.routers.size, start, end, guard_s)
        stubs = phases.select(~is_core).both_ways()
        stubs = stubs.select(~table.transit[stubs.a])
        leaves = leaf_intervals(stubs, np.flatnonzero(~table.transit), start, end, guard_s)
        return Beat(number, start, end, self._reuse_graph(number - 1, core), leaves)

    def _reuse_graph(self, earlier: int, core: list[CoreSnapshot]) -> list[CoreSnapshot]:
        """Give an unchanged graph the identity that it had in the earlier beat, so that routers keep their trees."""
        if earlier in self._beats:
            old, new = self._beats[earlier].core[-1].graph, core[0].graph
            if all(np.array_equal(getattr(old, part), getattr(new, part)) for part in _CSR_PARTS):
                return [core[0]._replace(graph=old), *core[1:]]
        return core


_CSR_PARTS = ("data", "indices", "indptr")
