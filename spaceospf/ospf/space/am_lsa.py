"""Area Membership LSAs (AM-LSAs), which state the areas that a router is in, and when (Space OSPF II.G.2).

They are flooded through every space area. A router originates one if it is in several space areas or if any of its
memberships is timed, unless it is configured with `do_not_advertise`.
"""

from spaceospf.model.areas import label
from spaceospf.model.ids import LinkLocal, RouterId
from spaceospf.ospf import neighbor_list
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.events import Events
from spaceospf.ospf.space import dormant, scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, SpaceArea
from spaceospf.ospf.wire.lsa import AREA_MEMBERSHIP
from spaceospf.ospf.wire.lsa_area import Membership, MembershipLsa, Peer


def originate(ospf: InstanceState, valid_until: float) -> None:
    interfaces = [interface for interface in ospf.interfaces if interface.config.is_space]
    memberships = tuple(dict.fromkeys(map(_membership, interfaces)))
    is_timed = any(membership.is_timed for membership in memberships)
    if not ospf.do_not_advertise and (is_timed or len({membership.area for membership in memberships}) > 1):
        lsa = MembershipLsa(valid_until, ospf.name, ospf.coordinates if is_timed else None, memberships)
        ospf.space_database.originator.originate(AREA_MEMBERSHIP, 0, lsa.encode())


def _membership(interface: Interface) -> Membership:
    config = interface.config
    membership = Membership(interface.area.id, *config.membership)
    if not membership.is_timed or config.listen or not interface.address:
        return membership
    peers = tuple(Peer(int(n.router_id), n.directed, n.max_range_km) for n in config.neighbor)
    return membership._replace(address=interface.address, peers=peers)


def receive(ospf: InstanceState, adv_router: int, lsa: MembershipLsa) -> Events:
    """Add the originator as a neighbor where it names us as a peer, and limit its links to its memberships."""
    for membership in lsa.memberships:
        peer = next((peer for peer in membership.peers if peer.router == ospf.id), None)
        area = ospf.areas.get(membership.area)
        if not isinstance(area, SpaceArea):
            continue
        link = area.link_to(adv_router)
        if link is None and peer:
            config = NeighborConfig(
                router_id=RouterId(adv_router),
                name=lsa.name[:64] or None,
                directed=peer.is_directed,
                link_local=LinkLocal(membership.address),
                max_range_km=peer.max_range_km,
            )
            interface = next((each for each in area.interfaces if not each.config.listen), None)
            if interface and (
                neighbor := dormant.activate(ospf, interface, config.router_id)
                or neighbor_list.learn(ospf, interface, config)
            ):
                if neighbor.link:
                    yield from scheduled_link.restart_prediction(ospf, neighbor.link)
                ospf.log.info(
                    f"{neighbor} has announced that it joins area {label(area.id)}, and is now a neighbor"
                )
        elif link and link.remote_membership != (membership.start, membership.end):
            link.remote_membership = (membership.start, membership.end)
            yield from scheduled_link.restart_prediction(ospf, link)
