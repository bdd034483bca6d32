"""The contact windows of all derived links of an area, in arrays.

They are calculated for aligned periods. When an SR-LSA changes, only the links of its router are calculated again.
"""

import math
from typing import NamedTuple

from spaceospf.model.arrays import Mask, np
from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import overlap
from spaceospf.model.steps import Steps
from spaceospf.orbit.bulk.spans import Index
from spaceospf.orbit.earth import Array
from spaceospf.ospf.derived.area_causes import AreaCauses, Pairs, Router, tracked_windows_of
from spaceospf.ospf.derived.shared_job import SharedJob

PERIOD_S = 300.0

_MAX_SPANS = 4


class Windows(NamedTuple):
    """Windows in the order of their links, and then of time. `a` and `b` index the routers of the area."""

    a: Index
    b: Index
    up: Array
    down: Array

    def take(self, rows: Index | Mask) -> "Windows":
        return Windows(self.a[rows], self.b[rows], self.up[rows], self.down[rows])

    @classmethod
    def of(cls, rows: list[tuple[int, int, float, float]]) -> "Windows":
        a, b, up, down = np.array(rows, float).reshape(-1, 4).T
        return cls(a.astype(np.intp), b.astype(np.intp), up, down)

    @classmethod
    def join(cls, *parts: "Windows") -> "Windows":
        """Put windows together. Those of one link must be in time order already."""
        joined = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return joined.take(np.argsort(joined.a << 32 | joined.b, kind="stable"))


def periods(start: float, end: float) -> range:
    """Return the numbers of the periods that cover a span, and a little more on each side."""
    return range(math.ceil(start / PERIOD_S) - 1, math.floor(end / PERIOD_S) + 1)


class AreaWindows:
    """The windows for one state of the causes. The results for the last few spans are kept."""

    def __init__(self, causes: AreaCauses, cache: ResultCache, before: "AreaWindows | None") -> None:
        self.causes, self._cache = causes, cache
        self._periods: dict[int, _Period] = dict(before._periods) if before else {}
        self._in_view: dict[int, SharedJob[Windows]] = {}
        self._spans: dict[range, SharedJob[Windows]] = {}

    @classmethod
    def of(cls, causes: AreaCauses, cache: ResultCache, before: "AreaWindows | None") -> "AreaWindows":
        """`before` is what the router has used so far. Its windows are reused where their causes are the same."""
        return cache.shared(cls, causes, lambda: cls(causes, cache, before))

    def during(self, numbers: range) -> Steps[Windows]:
        """Find the windows in some periods. They are clipped to those periods."""
        if (job := self._spans.get(numbers)) is None:
            job = self._spans[numbers] = SharedJob(self._calculate(numbers))
            if len(self._spans) > _MAX_SPANS:
                del self._spans[next(iter(self._spans))]
            wanted = {number for span in self._spans for number in span}
            self._in_view = {number: each for number, each in self._in_view.items() if number in wanted}
            self._periods = {
                number: each
                for number, each in self._periods.items()
                if number in wanted or abs(number - numbers.start) <= _MAX_SPANS
            }
        return job.result()

    def _calculate(self, numbers: range) -> Steps[Windows]:
        pairs = yield from self.causes.pairs.result()
        parts = []
        for number in numbers:
            if (job := self._in_view.get(number)) is None:
                period = self._periods[number] = self._cache.table(_Period).setdefault(
                    number, _Period(number)
                )
                job = self._in_view[number] = SharedJob(period.in_view(self.causes, pairs))
            parts.append((yield from job.result()))
        yield
        return _limited(self.causes, pairs, _merged(Windows.join(*parts)))


class _Period:
    """The usable windows in one period, before start times and antenna plans, for the last causes that were used."""

    def __init__(self, number: int) -> None:
        self._span = number * PERIOD_S, (number + 1) * PERIOD_S
        self._routers: tuple[Router, ...] = ()
        self._windows = Windows.of([])

    def in_view(self, causes: AreaCauses, pairs: Pairs) -> Steps[Windows]:
        # The position of each earlier router among the present ones, or -1 if its geometry has changed.
        present = {router.id: number for number, router in enumerate(causes.routers)}
        moved_to = np.full(len(self._routers), -1)
        for number, old in enumerate(self._routers):
            if (new := present.get(old.id)) is not None and _has_same_geometry(old, causes.routers[new]):
                moved_to[number] = new
        kept = self._windows._replace(a=moved_to[self._windows.a], b=moved_to[self._windows.b])
        windows = kept.take((kept.a >= 0) & (kept.b >= 0))
        is_new = np.ones(len(causes.routers), bool)
        is_new[moved_to[moved_to >= 0]] = False
        if (rows := np.flatnonzero(is_new[pairs.a] | is_new[pairs.b])).size:
            yield
            geometry = causes.geometry(pairs, rows)
            yield
            line, up, down, _ = yield from geometry.usable_windows(*self._span)
            windows = Windows.join(windows, Windows(geometry.a[line], geometry.b[line], up, down))
        # A router that has only just started knows few others, and must not displace the larger result.
        if len(causes.routers) >= 0.9 * len(self._routers):
            self._routers, self._windows = causes.routers, windows
        return windows


def _has_same_geometry(old: Router, new: Router) -> bool:
    if (old.id, old.trajectory, old.uncertainty_km) != (new.id, new.trajectory, new.uncertainty_km):
        return False
    if old.causes is new.causes or not (old.causes and new.causes):
        return old.causes is new.causes
    one, other = ([(group.terms, group.runs) for group in each.groups] for each in (old.causes, new.causes))
    return one == other


def _merged(windows: Windows) -> Windows:
    """Join the windows of a link that meet at the boundary between two periods."""
    a, b, up, down = windows
    is_first = np.ones(a.size, bool)
    is_first[1:] = (a[1:] != a[:-1]) | (b[1:] != b[:-1]) | (up[1:] > down[:-1])
    return windows.take(is_first)._replace(down=down[np.roll(is_first, -1)])


def _limited(causes: AreaCauses, pairs: Pairs, windows: Windows) -> Windows:
    """Cut the windows to the times between which both ends list each other, and to the antenna plans."""
    if not windows.a.size:
        return windows
    link = (pairs.a << 32 | pairs.b).searchsorted(windows.a << 32 | windows.b)
    since, until = np.array([(group.since, group.until) for group in pairs.groups]).T
    ends = np.stack([pairs.group_a[link], pairs.group_b[link]])
    windows = windows._replace(
        up=np.maximum(windows.up, since[ends].max(axis=0)),
        down=np.minimum(windows.down, until[ends].min(axis=0)),
    )
    windows, routers = windows.take(windows.up < windows.down), causes.routers
    has_plan = np.array([bool(router.causes and router.causes.tracks is not None) for router in routers])
    is_planned = has_plan[windows.a] | has_plan[windows.b]
    if not is_planned.any():
        return windows
    rows = []
    for a, b, up, down in zip(*(column.tolist() for column in windows.take(is_planned)), strict=True):
        tracked = tracked_windows_of(routers[a], routers[b])
        rows += [
            (a, b, *each) for each in ([(up, down)] if tracked is None else overlap([(up, down)], tracked))
        ]
    return Windows.join(windows.take(~is_planned), Windows.of(rows))
