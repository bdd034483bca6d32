"""The comparison of an area's links before and after a change, which routers that share a cache make only once."""

import math
from functools import cached_property

from spaceospf.model.cache import ResultCache
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import same_until


class LinkComparison:
    """Keeps the result of `same_until` for two sets of links, which holds until the time that it names."""

    def __init__(
        self,
        old: tuple[TwoWayLink, ...],
        new: tuple[TwoWayLink, ...],
        margins: Margins,
        policy: SnapshotPolicy,
    ) -> None:
        self._old, self._new, self._margins, self._policy = old, new, margins, policy
        self._compared_at = self._until = math.inf

    @classmethod
    def of(
        cls,
        old: tuple[TwoWayLink, ...],
        new: tuple[TwoWayLink, ...],
        margins: Margins,
        policy: SnapshotPolicy,
        cache: ResultCache,
    ) -> "LinkComparison":
        """Return the comparison of these links that is already in use, or else a new one."""
        key = old, new, margins, policy
        return cache.shared(cls, key, lambda: cls(*key))

    def same_until(self, now: float) -> float:
        if not (self._compared_at <= now < self._until and self._are_short):
            self._compared_at = now
            self._until = same_until(self._old, self._new, now, self._margins, self._policy)
        return self._until

    @cached_property
    def _are_short(self) -> bool:
        """Whether no link that differs is ever a long link, for which the result depends on the present delay."""
        schedules = (each for link in {*self._old} ^ {*self._new} for each in (link.a_to_b, link.b_to_a))
        return all(segment[2] <= self._margins.guard_s for each in schedules for segment in each.segments)
