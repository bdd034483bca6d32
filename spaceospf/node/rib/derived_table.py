"""The links of a large area as arrays: the derived windows, with the exceptions laid over them."""

from collections.abc import Iterable
from functools import cached_property

from spaceospf.model.arrays import Integers, Mask, np
from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import NEVER, Schedule, Window, overlap
from spaceospf.model.steps import Steps
from spaceospf.orbit.bulk.usable import LinkGeometry
from spaceospf.ospf.derived.windows import PERIOD_S, AreaWindows, Windows, periods
from spaceospf.ospf.wire.lsa import LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa
from spaceospf.routing.arrays.link_table import Floats, Index, LinkWindows

_MAX_SPANS = 4

_Exceptions = frozenset[tuple[LsaKey, SpaceLinkLsa]]


class DerivedTable:
    """A `LinkTable`. The SR-LSA of a link replaces one direction of the derived link, or adds a link."""

    def __init__(self, derived: AreaWindows, exceptions: _Exceptions, cache: ResultCache) -> None:
        self._derived, self._causes = derived, derived.causes
        self._arrays = cache.shared(_RouterArrays, derived.causes, lambda: _RouterArrays(derived))
        self.routers: Integers = self._causes.ids
        self.transit: Mask = self._arrays.transit
        self._flooded: dict[tuple[int, int], list[Schedule | None]] = {}
        """The two directions of each link that has an SR-LSA, by the positions of its ends. The lower is first."""
        position = self._arrays.position
        for key, lsa in exceptions:
            a, b = position.get(key.adv_router), position.get(key.ls_id)
            if a is not None and b is not None and a != b:
                self._flooded.setdefault((min(a, b), max(a, b)), [None, None])[a > b] = lsa.schedule
        self._spans: dict[range, Windows] = {}

    @classmethod
    def of(
        cls, derived: AreaWindows, lsas: Iterable[tuple[LsaKey, SpaceLinkLsa]], cache: ResultCache
    ) -> "DerivedTable":
        exceptions = frozenset(lsas)
        return cache.shared(cls, (derived, exceptions), lambda: cls(derived, exceptions, cache))

    def windows(self, start: float, end: float) -> Steps[LinkWindows]:
        numbers = periods(start, end)
        if (windows := self._spans.get(numbers)) is None:
            derived = yield from self._derived.during(numbers)
            if (windows := self._spans.get(numbers)) is None:
                windows = self._spans[numbers] = self._with_exceptions(derived, numbers)
                if len(self._spans) > _MAX_SPANS:
                    del self._spans[next(iter(self._spans))]
        return LinkWindows(*windows.take((windows.up <= end) & (windows.down >= start)))

    def delays(self, a: Index, b: Index, times: Floats) -> Floats:
        a, b, times = np.broadcast_arrays(a, b, times)
        if not self._planned:
            return self._arrays.geometry.delays(a, b, times)
        is_planned = np.isin(
            np.minimum(a, b) << 32 | np.maximum(a, b), [a << 32 | b for a, b in self._planned]
        )
        delays = np.empty(a.size)
        delays[~is_planned] = self._arrays.geometry.delays(a[~is_planned], b[~is_planned], times[~is_planned])
        for row in np.flatnonzero(is_planned).tolist():
            both = self._flooded[min(a[row], b[row]), max(a[row], b[row])]
            delays[row] = max((schedule or NEVER).delay_at(times[row]) for schedule in both)
        return delays

    @cached_property
    def _planned(self) -> list[tuple[int, int]]:
        """The links that only their tuples describe."""
        routers = self._causes.routers
        return [(a, b) for a, b in self._flooded if not routers[a].has_derived_link(routers[b])]

    def _with_exceptions(self, derived: Windows, numbers: range) -> Windows:
        if not self._flooded:
            return derived
        keys, wanted = derived.a << 32 | derived.b, [a << 32 | b for a, b in self._flooded]
        firsts, stops = keys.searchsorted(wanted).tolist(), keys.searchsorted(wanted, "right").tolist()
        is_kept, rows = np.ones(keys.size, bool), []
        for ((a, b), both), first, stop in zip(self._flooded.items(), firsts, stops, strict=True):
            is_kept[first:stop] = False
            windows: tuple[Window, ...] = ((numbers.start * PERIOD_S, numbers.stop * PERIOD_S),)
            if None in both:
                windows = tuple(
                    zip(derived.up[first:stop].tolist(), derived.down[first:stop].tolist(), strict=True)
                )
            for schedule in filter(None, both):
                windows = overlap(windows, schedule.windows)
            rows += [(a, b, *window) for window in windows]
        return Windows.join(derived.take(is_kept), Windows.of(rows)) if rows else derived.take(is_kept)


class _RouterArrays:
    """What the tables of one state of the causes have in common, so that a failure does not build it again."""

    def __init__(self, derived: AreaWindows) -> None:
        routers, no_links = derived.causes.routers, np.empty(0, np.intp)
        self.position = {router.id: number for number, router in enumerate(routers)}
        self.transit = np.array([router.transit for router in routers])
        self.geometry = LinkGeometry(
            derived.causes.ends, np.zeros(len(routers)), no_links, no_links, no_links, np.empty(0), []
        )
