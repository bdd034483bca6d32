"""AM-LSAs: which areas a router is in and when, and the neighbors that follow from that (Space OSPF II.G.2).

They flood through every space area. A router originates one if it joins areas together or if any of its
memberships is timed, unless it is not to be advertised.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from spaceospf.model.areas import label
from spaceospf.model.ids import LinkLocal, RouterId
from spaceospf.ospf.config import NeighborConfig
from spaceospf.ospf.wire.lsa import AREA_MEMBERSHIP
from spaceospf.ospf.wire.lsa_area import Membership, MembershipLsa, Peer

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.interface import Interface


def announce(router: OspfInstance, valid_until: float) -> None:
    interfaces = [interface for interface in router.interfaces if interface.config.is_space]
    memberships = tuple(dict.fromkeys(map(_membership, interfaces)))
    is_timed = any(membership.is_timed for membership in memberships)
    if not router.do_not_advertise and (is_timed or len({membership.area for membership in memberships}) > 1):
        lsa = MembershipLsa(valid_until, router.name, router.coordinates if is_timed else None, memberships)
        router.space_database.own.say(AREA_MEMBERSHIP, 0, lsa.encode())


def _membership(interface: Interface) -> Membership:
    config = interface.config
    plain = Membership(interface.area.id, *config.membership)
    if not plain.is_timed or config.listen or not interface.address:
        return plain
    peers = tuple(Peer(int(n.router_id), n.directed, n.max_range_km) for n in config.neighbor)
    return plain._replace(address=interface.address, peers=peers)


def follow(router: OspfInstance, origin: int, lsa: MembershipLsa) -> None:
    """Take up the originator as a neighbor where it asks for that, and keep its links within its memberships."""
    for membership in lsa.memberships:
        peer = next((peer for peer in membership.peers if peer.router == router.id), None)
        area = router.areas.get(membership.area)
        if area is None or not area.database.interfaces[0].config.is_space:
            continue
        link = area.links().get(origin)
        if link is None and peer:
            config = NeighborConfig(
                router_id=RouterId(origin),
                name=lsa.name[:64] or None,
                directed=peer.is_directed,
                link_local=LinkLocal(membership.address),
                max_range_km=peer.max_range_km,
            )
            interface = next((i for i in area.database.interfaces if not i.config.listen), None)
            neighbor = interface and interface.learn(config)
            if neighbor:
                router.log.info(
                    f"{neighbor} has announced that it joins area {label(area.id)}, and is now a neighbor"
                )
        elif link and link.their_membership != (membership.start, membership.end):
            link.their_membership = (membership.start, membership.end)
            link.predict_anew()
