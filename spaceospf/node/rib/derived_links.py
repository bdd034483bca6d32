"""The derived schedules of one area for some time ahead. They are extended as time passes, with no LSA."""

import math
from collections.abc import Iterator, Mapping

from spaceospf.model.schedule import Schedule, Window
from spaceospf.model.steps import Steps, finish
from spaceospf.model.timers import SlicedTask
from spaceospf.ospf.derived.area_causes import AreaCauses
from spaceospf.ospf.derived.schedules import AreaSchedules
from spaceospf.ospf.events import LsdbChanged
from spaceospf.ospf.instance import OspfInstance
from spaceospf.ospf.state.interfaces import SpaceArea

Pairs = Mapping[tuple[int, int], tuple[Schedule, Schedule]]
"""The two directions of each link, by the router IDs of its ends. The lower ID is first."""

NO_PAIRS: Pairs = {}


class DerivedLinks:
    """Keeps schedules that reach at least `ahead_s` into the future. Nothing is derived before it is asked for.

    The span moves in steps of `step_s`, which all routers take at the same multiples. A router takes each step at
    its own time within the first half of it, so that routers that share a processor take turns.
    """

    def __init__(self, ospf: OspfInstance, area: SpaceArea, step_s: float, ahead_s: float) -> None:
        self._ospf, self._area, self._step_s, self._ahead_s = ospf, area, step_s, ahead_s
        self._step = math.floor(ospf.timers.now / step_s)
        self._schedules: AreaSchedules | None = None
        self._extension_task = SlicedTask(ospf.timers, self._extend)

    def pairs(self) -> Pairs:
        """Return the schedules. It is the same object until they change."""
        return finish(self.derive())

    def derive(self) -> Steps[Pairs]:
        ospf, derivation = self._ospf, self._area.derivation
        if not ospf.routing.derive:
            return NO_PAIRS
        causes = derivation.causes(ospf.cache)
        # The first few routers of a large area would be a costly small area, for a fraction of a second.
        is_partial = (
            derivation.is_loading and len(causes.routers) <= ospf.routing.large_area < causes.most_listed
        )
        if not causes.most_listed or (is_partial and not ospf.restart.previous):
            return NO_PAIRS
        if not self._step <= ospf.timers.now / self._step_s < self._step + 1.5:
            self._step = math.floor(ospf.timers.now / self._step_s)
        self._extension_task.start(self._next_step_at)
        schedules, span = self._schedules, self._span(self._step)
        if schedules is None or (schedules.causes, schedules.span) != (causes, span):
            schedules = self._for(causes, self._step)
        pairs = yield from schedules.by_pair.result()
        self._schedules = schedules  # The old ones were kept until now, so that their links could be reused.
        return pairs

    @property
    def _next_step_at(self) -> float:
        return (self._step + 1 + 0.45 * self._ospf.spread) * self._step_s

    def _span(self, step: int) -> Window:
        start = math.floor(step * self._step_s - self._ospf.history_s)
        return start, (step + 1.5) * self._step_s + self._ahead_s

    def _for(self, causes: AreaCauses, step: int) -> AreaSchedules:
        return AreaSchedules.of(causes, self._span(step), self._ospf.cache)

    def _extend(self) -> Iterator[None]:
        ospf = self._ospf
        if ospf.timers.now < self._next_step_at:
            self._extension_task.start(self._next_step_at)
            return
        step, causes = math.floor(ospf.timers.now / self._step_s), self._area.derivation.causes(ospf.cache)
        schedules = self._for(causes, step)
        if not causes.is_large:  # Otherwise they may never be asked for again.
            yield from schedules.by_pair.result()
        self._step, self._schedules = step, schedules
        ospf.run([LsdbChanged(self._area.database)])
