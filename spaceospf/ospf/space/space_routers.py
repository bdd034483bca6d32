"""Maintaining the Space Routers list, and Coordinate Request and Definition packets (Space OSPF II.D.1, II.E).

Trajectories come from Hellos, and from the SR-LSA in which each router describes itself. If the SR-LSA of a link
names a router whose own SR-LSA has not arrived, we request its coordinates from a neighbor.
"""

from spaceospf.model.ids import dotted
from spaceospf.ospf import transmit
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import (
    Coordinates,
    SpaceLinkLsa,
    SpaceRouterLsa,
    decode_definitions,
    encode_definition,
)
from spaceospf.ospf.wire.packets import CoordinateDefinition, CoordinateRequest

MAX_ROUTERS = 50_000

_MAX_RETRIES = 16
_PURGE_INTERVAL_S = 10.0


def read_lsa(ospf: InstanceState, entry: LsdbEntry, sender: Neighbor) -> None:
    """Learn coordinates from an LSA that has just been installed, or plan a request for those that are missing."""
    known, header, content = ospf.space_routers, entry.lsa.header, entry.content
    if isinstance(content, SpaceRouterLsa) and header.router not in known.learned:
        if known.wanted:
            known.wanted.pop(header.router, None)
        for interface in ospf.interfaces:
            if header.router in interface.neighbors:
                learn(ospf, header.router, content.coordinates)
    elif isinstance(content, SpaceRouterLsa) or (isinstance(content, MembershipLsa) and content.coordinates):
        held, flooded = known.learned.get(header.router), content.coordinates
        # A router describes itself in each of its areas, so an older trajectory can arrive after a newer one.
        if not (held and flooded and flooded.issued < held.issued):
            learn(ospf, header.router, flooded)
    elif isinstance(content, SpaceLinkLsa) and ospf.coordinates:
        for router_id in (header.router, header.id):
            is_unknown = router_id != ospf.id and not known.knows(router_id)
            if is_unknown and len(known.wanted) < MAX_ROUTERS:
                known.wanted[router_id] = (sender, _MAX_RETRIES)
                # The router's own SR-LSA usually follows, so the request waits a moment.
                known.request_timer.start_by(ospf.timers.now + sender.retransmit_s)


def learn(ospf: InstanceState, router_id: int, coordinates: Coordinates | None) -> None:
    """Store a router's coordinates. If its trajectory is new, schedule a new prediction of our links to it."""
    known = ospf.space_routers
    held = known.learned.get(router_id)
    before = held and held.trajectory
    known.wanted.pop(router_id, None)
    if len(known.learned) >= MAX_ROUTERS and router_id not in known.learned and not _purge(ospf, router_id):
        why = f"{MAX_ROUTERS:,} routers are known already"
        ospf.log.drop("almanac_full", f"the trajectory of {dotted(router_id)}: {why}")
        return
    if held and coordinates and held.encoded == coordinates.encoded:
        return  # Keeping the same object keeps the orbit calculations that are cached for it.
    known.learned[router_id] = coordinates
    if known.trajectory(router_id) == before:
        return
    if before is not None:
        ospf.log.info(f"{ospf.name_of(router_id)} has a new trajectory")
    for area in ospf.areas.values():
        link = area.link_to(router_id)
        if link and not (link.remote_trajectory and link.remote_trajectory == known.trajectory(router_id)):
            link.prediction_task.start(ospf.timers.now)


def send_requests(ospf: InstanceState) -> None:
    known = ospf.space_routers
    requests: dict[Neighbor, list[int]] = {}
    for router_id, (neighbor, _) in known.wanted.items():
        if neighbor.is_adjacent:
            requests.setdefault(neighbor, []).append(router_id)
    known.wanted = {
        router_id: (neighbor, retries - 1)
        for router_id, (neighbor, retries) in known.wanted.items()
        if retries and neighbor.is_adjacent
    }
    for neighbor, routers in requests.items():
        transmit.send(
            ospf, neighbor, CoordinateRequest(tuple(routers[: neighbor.interface.max_body_bytes // 4]))
        )
        known.request_timer.start_by(ospf.timers.now + neighbor.retransmit_s)


def receive_request(ospf: InstanceState, neighbor: Neighbor, request: CoordinateRequest) -> None:
    batch = b""
    for router_id in dict.fromkeys(request.routers):
        if (
            coordinates := ospf.coordinates
            if router_id == ospf.id
            else ospf.space_routers.coordinates(router_id)
        ):
            definition = encode_definition(router_id, coordinates)
            if batch and len(batch) + len(definition) > neighbor.interface.max_body_bytes:
                transmit.send(ospf, neighbor, CoordinateDefinition(batch))
                batch = b""
            batch += definition
    if batch:
        transmit.send(ospf, neighbor, CoordinateDefinition(batch))


def receive_definition(ospf: InstanceState, definition: CoordinateDefinition) -> None:
    for router_id, coordinates in decode_definitions(definition.tlvs).items():
        if router_id in ospf.space_routers.wanted:
            learn(ospf, router_id, coordinates)


def _purge(ospf: InstanceState, new_router: int) -> bool:
    """Remove the routers that are neither neighbors nor in an LSDB.

    Returns whether `new_router` can be added. A neighbor always can.
    """
    known, now = ospf.space_routers, ospf.timers.now
    if not 0 <= now - known.purged_at < _PURGE_INTERVAL_S:
        known.purged_at = now
        present = {key.adv_router for database in ospf.databases() for key in database.entries}
        present.update(neighbor.id for neighbor in ospf.neighbors())
        known.learned = {router: value for router, value in known.learned.items() if router in present}
    return len(known.learned) < MAX_ROUTERS or any(new_router in each.neighbors for each in ospf.interfaces)
