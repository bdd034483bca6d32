"""Configured neighbors that have no state until their link is about to come up.

In a large shell, a ground station lists thousands of satellites, and few of them are in view in any hour. The
windows of the whole area are derived for routing anyway, and they tell when each of these neighbors is needed.
In any other area, all neighbors get their state as soon as the area's size is known.
"""

import math
from collections.abc import Iterator

from spaceospf.model.arrays import np
from spaceospf.model.schedule import Window, overlap
from spaceospf.model.steps import Steps, finish
from spaceospf.orbit.rays import is_near
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.derived.windows import PERIOD_S, periods
from spaceospf.ospf.events import Events, LsdbChanged
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor, SpaceArea
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

# These two are in nominal seconds.
_QUIET_S = 1.0
_MAX_LOADING_S = 30.0


def activate(ospf: InstanceState, interface: Interface, router: int) -> Neighbor | None:
    """Give a dormant neighbor its state, and schedule the prediction of its link."""
    config: NeighborConfig | None = interface.dormant.pop(router, None)
    if config is None:
        return None
    neighbor = ospf.add_neighbor(interface, config, is_configured=True)
    assert neighbor.link
    neighbor.link.prediction_task.start(ospf.timers.now)
    return neighbor


def coming_passes(
    ospf: InstanceState, area: SpaceArea, ahead_s: float
) -> Iterator[tuple[int, Window, float]]:
    """Yield the router ID, the window and the first delay of each coming pass of a dormant neighbor."""
    causes, now = area.derivation.causes(ospf.cache), ospf.timers.now
    routers = [router for interface in area.interfaces for router in interface.dormant]
    if not routers or (us := causes.index_of(ospf.id)) is None:
        return
    pairs = finish(causes.pairs.result())
    rows = np.flatnonzero((pairs.a == us) | (pairs.b == us))
    geometry = causes.geometry(pairs, rows[np.isin(causes.ids[pairs.a[rows] + pairs.b[rows] - us], routers)])
    line, up, down, _ = finish(geometry.usable_windows(now, now + ahead_s))
    a, b = geometry.a[line], geometry.b[line]
    columns = (a + b - us, up, down, geometry.delays(a, b, up))
    for other, start, end, delay_s in zip(*(column.tolist() for column in columns), strict=True):
        tracked = causes.routers[other].tracked_windows(causes.routers[us])
        for window in [(start, end)] if tracked is None else overlap([(start, end)], tracked):
            yield causes.routers[other].id, window, delay_s


def activate_in_area(ospf: InstanceState, area: SpaceArea, router: int) -> None:
    for interface in area.interfaces:
        activate(ospf, interface, router)


def activate_unlisted(ospf: InstanceState, area: SpaceArea) -> None:
    """Activate the neighbors that our SR-LSA does not list, since their links are not derived."""
    own = area.derivation.own
    for interface in area.interfaces:
        if own and interface.address:
            for router in [router for router in interface.dormant if not own.group_of(router)]:
                activate(ospf, interface, router)
    review_soon(ospf, area)


def read_lsa(ospf: InstanceState, area: SpaceArea, router: int, lsa: SpaceRouterLsa) -> None:
    """Handle the SR-LSA of a dormant neighbor. It stays dormant if the link is derived."""
    ours = ospf.coordinates and ospf.coordinates.trajectory
    theirs = lsa.coordinates and lsa.coordinates.trajectory
    if lsa.causes and lsa.causes.group_of(ospf.id) and ours and theirs and is_near(ours, theirs):
        review_soon(ospf, area)
    else:
        activate_in_area(ospf, area, router)


def start_loading(ospf: InstanceState, area: SpaceArea) -> None:
    derivation = area.derivation
    if derivation.is_loading:
        derivation.router_heard_at = derivation.loading_since = ospf.timers.now
        derivation.dormant_task.start(ospf.timers.now)


def review_soon(ospf: InstanceState, area: SpaceArea) -> None:
    """Look at the dormant neighbors again, because the causes of their links have changed."""
    derivation = area.derivation
    if not derivation.is_loading and any(interface.dormant for interface in area.interfaces):
        derivation.dormant_task.start_by(ospf.timers.now + _QUIET_S * ospf.timers.values.interval_unit_s)
        derivation.dormant_steps = None


def review(ospf: InstanceState, area: SpaceArea) -> Events:
    """Wait for the end of the first flooding, and from then on activate neighbors as their links come near."""
    derivation, now, unit_s = area.derivation, ospf.timers.now, ospf.timers.values.interval_unit_s
    if derivation.is_loading:
        due = min(
            min(derivation.router_heard_at, now) + _QUIET_S * unit_s,
            min(derivation.loading_since, now) + _MAX_LOADING_S * unit_s,
        )
        if now < due:
            derivation.dormant_task.start(due)
            return
        derivation.is_loading = False
        yield LsdbChanged(area.database)
    steps = derivation.dormant_steps = derivation.dormant_steps or _activate_due(ospf, area)
    try:
        next(steps)
        derivation.dormant_task.start(now)
    except StopIteration as stop:
        derivation.dormant_steps = None
        derivation.dormant_task.start(stop.value)


def _activate_due(ospf: InstanceState, area: SpaceArea) -> Steps[float]:
    """Activate the neighbors that are needed now, and return when the next one is."""
    if not any(interface.dormant for interface in area.interfaces):
        return math.inf
    causes = area.derivation.causes(ospf.cache)
    may_be_large = causes.is_large or causes.most_listed > ospf.routing.large_area
    if area.derivation.tuple_readers or not may_be_large or (us := causes.index_of(ospf.id)) is None:
        for interface in area.interfaces:
            for router in list(interface.dormant):
                activate(ospf, interface, router)
        return math.inf
    # A neighbor is expected from one guard time before its window, and its link must be predicted by then.
    lead_s = 2 * (ospf.margins.guard_s + ospf.margins.settle_s)
    numbers = periods(ospf.timers.now, ospf.timers.now + lead_s + 1)
    windows = yield from area.derivation.windows(ospf.cache).during(numbers)
    own = windows.take((windows.a == us) | (windows.b == us))
    now, due = ospf.timers.now, numbers.stop * PERIOD_S - lead_s
    for router, up, down in zip(
        causes.ids[own.a + own.b - us].tolist(), own.up.tolist(), own.down.tolist(), strict=True
    ):
        if up - lead_s <= now < down:
            activate_in_area(ospf, area, router)
        elif now < down and any(router in interface.dormant for interface in area.interfaces):
            due = min(due, up - lead_s)
    return due
