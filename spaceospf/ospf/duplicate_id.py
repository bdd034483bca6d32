"""Recognizing two routers that have the same router ID.

A restart or a healed partition also brings LSAs with our ID that we did not issue, and a neighbor may change its
address or its trajectory. A warning therefore needs evidence that repeats.
"""

from spaceospf.model.ids import dotted
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.lsdb import Lsdb
from spaceospf.ospf.wire.lls import LlsBlock
from spaceospf.ospf.wire.lsa import Header

_REPEATS = 3


def warn(ospf: InstanceState, router_id: int, evidence: str) -> None:
    ospf.log.count_and_warn(
        "duplicate_router_ids",
        f"duplicate router ID {dotted(router_id)}: {evidence}; give each router its own router_id",
    )


def read_own_lsa(ospf: InstanceState, database: Lsdb, header: Header, sender: Neighbor) -> None:
    """Look at a newer instance of one of our LSAs, before we supersede it (RFC 2328 13.4).

    An instance from an earlier run goes away once it is superseded. A router with our ID answers: it flushes our
    instance, or issues the very next one.
    """
    own = database.originator.lsas.get(header.key)
    if own is None or own.issued is None:
        return
    ours = own.issued.header.sequence
    if own.superseded is not None and ours == own.superseded + 1 == own.sequence:
        is_answer = header.sequence == ours + (not header.is_max_age)
        own.answers = own.answers + 1 if is_answer else own.answers
    elif own.superseded is not None and ours > own.superseded + _REPEATS:
        own.answers = 0  # Several of our instances have passed without a challenge.
    own.superseded = header.sequence
    if own.answers >= _REPEATS:
        warn(
            ospf,
            ospf.id,
            f"another router keeps replacing our LSAs, last by way of {sender} on {sender.interface.name}",
        )


def read_source(ospf: InstanceState, neighbor: Neighbor, source: str) -> None:
    """Look for Hellos with one router ID that alternate between two addresses."""
    if source == neighbor.address:
        return
    is_recent = ospf.timers.now < neighbor.address_changed_at + neighbor.hello.dead_s
    is_back = is_recent and source == neighbor.other_address
    neighbor.id_conflicts = neighbor.id_conflicts + 1 if is_back else 0
    neighbor.other_address, neighbor.address_changed_at = neighbor.address, ospf.timers.now
    if neighbor.id_conflicts > _REPEATS:
        warn(ospf, neighbor.id, f"both {neighbor.address} and {source} use it on {neighbor.interface.name}")


def read_refused_hello(
    ospf: InstanceState, interface: Interface, router_id: int, lls: LlsBlock | None
) -> None:
    """Look for a space router that has the ID of a neighbor on another interface, but not its trajectory."""
    link = interface.area.link_to(router_id)
    if link and link.neighbor.state is NeighborState.FULL and lls and lls.coordinates:
        neighbor, known = link.neighbor, ospf.space_routers.trajectory(router_id)
        neighbor.id_conflicts = neighbor.id_conflicts + 1 if lls.coordinates.trajectory != known else 0
        if neighbor.id_conflicts > _REPEATS:
            where = f"{neighbor.interface.name} and {interface.name}"
            warn(ospf, router_id, f"routers with different trajectories use it on {where}")
