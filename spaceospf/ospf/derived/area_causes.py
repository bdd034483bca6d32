"""The routers of an area with the causes of their links, and the pairs of routers that list each other."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

from spaceospf.model.arrays import np
from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Window
from spaceospf.model.steps import Steps
from spaceospf.orbit.bulk.spans import Index, batches, expand_ranges
from spaceospf.orbit.bulk.usable import LinkGeometry, near_bodies
from spaceospf.orbit.rays import is_near
from spaceospf.orbit.tracking import needs_antenna
from spaceospf.orbit.trajectory import Site, Trajectory
from spaceospf.ospf.derived.shared_job import SharedJob
from spaceospf.ospf.wire.causes_tlv import Causes, LinkTerms, NeighborGroup
from spaceospf.ospf.wire.lsa import LsaKey
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

MAX_LINKS = 2_000_000
"""Pairs beyond this number, in the order of their router IDs, have no derived link."""

_PAIRS_PER_STEP, _ROUTERS_PER_STEP = 100_000, 1000
_NOWHERE = Site(lat_deg=0.0, lon_deg=0.0)


class Router(NamedTuple):
    """The part of an SR-LSA that links depend on. A renewal leaves it unchanged."""

    id: int
    trajectory: Trajectory | None
    uncertainty_km: float
    transit: bool
    causes: Causes | None

    @classmethod
    def of(cls, router_id: int, lsa: SpaceRouterLsa) -> "Router":
        trajectory = lsa.coordinates.trajectory if lsa.coordinates else None
        return cls(router_id, trajectory, lsa.uncertainty_km or 0.0, lsa.transit, lsa.causes)

    def has_derived_link(self, other: "Router") -> bool:
        if not (self.causes and other.causes and self.trajectory and other.trajectory):
            return False
        list_each_other = self.causes.group_of(other.id) and other.causes.group_of(self.id)
        return bool(list_each_other) and is_near(self.trajectory, other.trajectory)

    def tracked_windows(self, other: "Router") -> tuple[Window, ...] | None:
        """Return when an antenna of this router tracks the other, or None if their link takes no antenna."""
        if not (self.causes and self.causes.tracks is not None and isinstance(self.trajectory, Site)):
            return None
        if other.trajectory and needs_antenna(self.trajectory, other.trajectory):
            return self.causes.tracked_windows.get(other.id, ())
        return None


def tracked_windows_of(a: Router, b: Router) -> tuple[Window, ...] | None:
    """Return when an antenna at either end tracks the other end, or None if their link takes no antenna."""
    tracked = a.tracked_windows(b)
    return b.tracked_windows(a) if tracked is None else tracked


class Pairs(NamedTuple):
    """The derived links in ascending order. `a` and `b` index the routers, with `a` less than `b`.

    `group_a` and `group_b` index `groups`, and give the group in which each end lists the other.
    """

    a: Index
    b: Index
    group_a: Index
    group_b: Index
    groups: list[NeighborGroup]


class AreaCauses:
    """The causes in one state of an area's LSDB. It never changes, and it calculates nothing until it is asked."""

    def __init__(self, routers: tuple[Router, ...]) -> None:
        self.routers = routers
        self.ids = np.array([router.id for router in routers], np.int64)
        self.pairs = SharedJob(_find_pairs(routers, self.ids))

    @cached_property
    def is_large(self) -> bool:
        """Whether the area is routed with arrays. It must be alone, and all its routers must derive links."""
        count = len(self.routers)
        return bool(count) and all(
            causes and count > causes.large_area and not causes.is_in_other_areas
            for *_, causes in self.routers
        )

    @cached_property
    def most_listed(self) -> int:
        return max((causes.listed_count for *_, causes in self.routers if causes), default=0)

    @cached_property
    def ends(self) -> list[Trajectory]:
        """The trajectory of each router. One that has none gets a placeholder, which no derived link uses."""
        return [router.trajectory or _NOWHERE for router in self.routers]

    def index_of(self, router_id: int) -> int | None:
        index = int(self.ids.searchsorted(router_id))
        return index if index < len(self.routers) and self.routers[index].id == router_id else None

    def geometry(self, pairs: Pairs, rows: Index) -> LinkGeometry:
        """Return the geometry of some of the links, each with the terms that both its ends allow."""
        distinct: dict[LinkTerms, int] = {}
        kinds = np.array([distinct.setdefault(group.terms, len(distinct)) for group in pairs.groups], np.intp)
        known, count = list(distinct), len(distinct)
        both = kinds[pairs.group_a[rows]] * count + kinds[pairs.group_b[rows]]
        used = np.unique(both)
        terms = [known[number // count].combined(known[number % count]) for number in used.tolist()]
        rule = used.searchsorted(both)
        return LinkGeometry(
            self.ends,
            np.array([router.uncertainty_km for router in self.routers]),
            pairs.a[rows],
            pairs.b[rows],
            rule,
            np.array([each.acquisition_s for each in terms])[rule],
            [each.rule for each in terms],
        )


class SharedCauses:
    """The causes of some instances of the SR-LSAs. Comparing instances is much faster than comparing causes."""

    __slots__ = ("__weakref__", "causes")

    def __init__(self, causes: AreaCauses) -> None:
        self.causes = causes

    @classmethod
    def of(cls, lsas: Iterable[tuple[LsaKey, SpaceRouterLsa]], cache: ResultCache) -> "SharedCauses":
        instances = frozenset(lsas)

        def create() -> "SharedCauses":
            routers = tuple(sorted(Router.of(key.adv_router, lsa) for key, lsa in instances))
            return cls(cache.shared(AreaCauses, routers, lambda: AreaCauses(routers)))

        return cache.shared(cls, instances, create)


def _find_pairs(routers: tuple[Router, ...], ids: Index) -> Steps[Pairs]:
    groups: list[NeighborGroup] = []
    runs: list[tuple[int, int, int, int]] = []
    for number, router in enumerate(routers):
        for group in router.causes.groups if router.causes and router.trajectory else ():
            runs += [(number, first, last, len(groups)) for first, last in group.runs]
            groups.append(group)
        if number % _ROUTERS_PER_STEP == _ROUTERS_PER_STEP - 1:
            yield
    body = near_bodies([router.trajectory or _NOWHERE for router in routers])
    owner, first, last, group_of_run = np.array(sorted(runs), np.intp).reshape(-1, 4).T
    # From here on, a run is a range of positions in `routers`.
    first, stop = ids.searchsorted(first), ids.searchsorted(last, "right")
    owner, first, stop, group_of_run = (each[first < stop] for each in (owner, first, stop, group_of_run))
    run_keys, above = owner * len(routers) + first, np.maximum(first, owner + 1)
    counts = np.maximum(stop - above, 0)
    parts, total = [np.empty((4, 0), np.intp)], 0
    for batch in batches(counts, _PAIRS_PER_STEP):
        yield
        run, b = expand_ranges(above[batch], counts[batch])
        a = owner[batch][run]
        back = run_keys.searchsorted(b * len(routers) + a, "right") - 1
        is_link = (back >= 0) & (owner[back] == b) & (a < stop[back]) & (body[a] == body[b]) & (body[a] >= 0)
        parts.append(np.stack([a, b, group_of_run[batch][run], group_of_run[back]])[:, is_link])
        total += parts[-1].shape[1]
        if total >= MAX_LINKS:
            break
    a, b, group_a, group_b = np.concatenate(parts, axis=1)[:, :MAX_LINKS]
    return Pairs(a, b, group_a, group_b, groups)
