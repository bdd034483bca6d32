"""The SR-LSA with Link State ID 0, in which a router describes itself and lists its neighbors."""

import math

from spaceospf.ospf.config import MAX_HORIZON_S
from spaceospf.ospf.space import am_lsa, causes
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa

_LASTING_HORIZONS = 6
"""How much less often an SR-LSA is renewed if it lists neighbors. Nothing else is flooded for such a router."""
_FIRST_CHECK_S = 0.25


def originate(ospf: InstanceState, area: SpaceArea) -> None:
    """Update our SR-LSA and AM-LSA, and schedule their renewal."""
    now, derivation = ospf.timers.now, area.derivation
    if not derivation.has_originated and now < causes.first_origination_at(ospf, area):
        area.renewal_timer.start(now + _FIRST_CHECK_S * ospf.timers.values.interval_unit_s)
        return
    _update_causes(ospf, area)
    is_lasting = ospf.can_list_neighbors and not any(
        interface.config.member_from or interface.config.member_until for interface in ospf.interfaces
    )
    period_s = min(ospf.horizon_s * (_LASTING_HORIZONS if is_lasting else 1), MAX_HORIZON_S)
    renewal_s = period_s * ospf.renewal_fraction
    if not area.router_lsa_issued <= now < area.router_lsa_issued + renewal_s:
        area.router_lsa_issued = now
    # It must stay valid for longer than the SR-LSAs of the links, which are renewed at other times.
    valid_until = area.router_lsa_issued + period_s + ospf.horizon_s
    prefixes = tuple(ospf.prefix_entries())
    uncertainty_km = ospf.orbit_error.uncertainty_km if ospf.coordinates else None
    body = SpaceRouterLsa(
        valid_until,
        ospf.name,
        ospf.coordinates,
        prefixes,
        ospf.do_not_advertise,
        ospf.bundle_agent,
        uncertainty_km,
        ospf.parameters,
        transit=ospf.transit,
        honors_transit=True,
        routes_ipv4=True,
        causes=derivation.own,
    )
    area.database.originator.originate(SPACE_ROUTER, 0, body.encode())
    am_lsa.originate(ospf, valid_until)
    plan_due = derivation.plan_due if derivation.plan_due > now else math.inf
    area.renewal_timer.start(min(area.router_lsa_issued + renewal_s, plan_due))


def _update_causes(ospf: InstanceState, area: SpaceArea) -> None:
    derivation, now = area.derivation, ospf.timers.now
    before = derivation.own and derivation.own.groups, derivation.own_trajectory, derivation.has_originated
    derivation.own, derivation.has_originated = causes.own_causes(ospf, area), True
    derivation.own_trajectory = ospf.coordinates.trajectory if ospf.coordinates else None
    if derivation.own and before != (derivation.own.groups, derivation.own_trajectory, True):
        derivation.review_task.start(now)
