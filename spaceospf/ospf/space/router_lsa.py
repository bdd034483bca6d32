"""The SR-LSA with Link State ID 0, in which a router describes itself. Each link has an SR-LSA of its own."""

from spaceospf.ospf.space import am_lsa, parameter_check
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.wire.lsa import SPACE_ROUTER
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa


def originate(ospf: InstanceState, area: SpaceArea) -> None:
    """Update our SR-LSA and AM-LSA, and schedule their renewal."""
    now, renewal_s = ospf.timers.now, ospf.horizon_s * ospf.renewal_fraction
    if not area.router_lsa_issued <= now < area.router_lsa_issued + renewal_s:
        area.router_lsa_issued = now
    # It must stay valid for longer than the SR-LSAs of the links, which are renewed at other times.
    valid_until = area.router_lsa_issued + 2 * ospf.horizon_s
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
        parameter_check.own_parameters(ospf),
        transit=ospf.transit,
        honors_transit=True,
    )
    area.database.originator.originate(SPACE_ROUTER, 0, body.encode())
    am_lsa.originate(ospf, valid_until)
    area.renewal_timer.start(area.router_lsa_issued + renewal_s)
