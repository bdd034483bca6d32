"""What a router keeps about the derived links of one space area."""

import math

from spaceospf.model.cache import ResultCache
from spaceospf.model.steps import Steps
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.derived.area_causes import AreaCauses, SharedCauses
from spaceospf.ospf.derived.windows import AreaWindows
from spaceospf.ospf.state.lsdb import Lsdb
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire.causes_tlv import Causes
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa


class Derivation:
    def __init__(self, factory: TimerFactory, area: object, database: Lsdb) -> None:
        self._database = database
        self.is_synchronized = False
        """Whether a neighbor has been Full since we started."""
        self.has_originated = False
        self.own: Causes | None = None
        self.own_trajectory: Trajectory | None = None
        """What our SR-LSA says."""
        self.plan_due = math.inf
        """When the antenna plan in it must be replaced."""
        self.tuple_readers: set[int] = set()
        """The routers that do not derive links. While there is one, every link is flooded as tuples."""
        self.review_task = factory.task(TimerKind.DERIVATION, area)

        self.is_loading = False
        """True after a start, until the SR-LSAs of other routers have stopped arriving."""
        self.router_heard_at = self.loading_since = -math.inf
        self.dormant_task = factory.task(TimerKind.DORMANT_NEIGHBORS, area)
        self.dormant_steps: Steps[float] | None = None

        self._version = -1
        self._shared: SharedCauses | None = None
        self._windows: AreaWindows | None = None

    def causes(self, cache: ResultCache) -> AreaCauses:
        """Return the causes that the LSDB holds now."""
        if self._shared is None or self._version != self._database.versions[SpaceRouterLsa]:
            self._version = self._database.versions[SpaceRouterLsa]
            self._shared = SharedCauses.of(self._database.contents(SpaceRouterLsa), cache)
        return self._shared.causes

    def windows(self, cache: ResultCache) -> AreaWindows:
        self._windows = AreaWindows.of(self.causes(cache), cache, self._windows)
        return self._windows
