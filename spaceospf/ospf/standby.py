"""Several interfaces to one link, of which one is active and the others are in state Standby (RFC 5340 4.9).

Neighbors know a router by its ID, so Hellos from two of its interfaces would keep resetting the adjacency.
"""

from spaceospf.ospf import origination
from spaceospf.ospf.events import Events, InterfaceFsmEvent, NeighborFsmEvent
from spaceospf.ospf.fsm import InterfaceEvent, NeighborEvent
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface
from spaceospf.ospf.wire.packets import Body, Hello


def own_sender(ospf: InstanceState, body: Body, source: str) -> Interface | None:
    """The interface of ours that sent a packet with our router ID, or None if another router sent it."""
    for interface in ospf.interfaces:
        has_id = not isinstance(body, Hello) or body.interface_id == interface.id
        if has_id and source in (interface.address, interface.last_address):
            return interface
    return None


def can_share_link(interface: Interface, other: Interface) -> bool:
    """Space interfaces are left out, because each has its own scheduled neighbors, even on a common switch."""
    return interface is not other and interface.area is other.area and not interface.config.is_space


def receive_own_hello(ospf: InstanceState, interface: Interface, sender: Interface) -> Events:
    """Only the interface that hears the other becomes Standby, because it must go on hearing it."""
    if not sender.is_active:
        return
    for one, other in ((interface, sender), (sender, interface)):
        if other not in one.on_same_link:
            one.on_same_link.append(other)
    if interface.is_standby or _preference(ospf, sender) > _preference(ospf, interface):
        yield from stand_by(ospf, interface, sender)
    else:
        interface.hello.send_soon()


def stand_by(ospf: InstanceState, interface: Interface, active: Interface) -> Events:
    """Enter state Standby, or stay in it for another dead interval."""
    interface.active_interface_timer.set(ospf.timers.now + active.hello.dead_s)
    if interface.is_standby:
        return
    ospf.log.info(f"interface {interface} is on the same link as {active}, and is now Standby")
    yield InterfaceFsmEvent(interface, InterfaceEvent.MULTIPLE_INTERFACES_TO_LINK)
    for neighbor in list(interface.neighbors.values()):
        yield NeighborFsmEvent(neighbor, NeighborEvent.KILL_NEIGHBOR, "the interface is Standby")
    origination.advertise_router(ospf, interface.area)


def active_interface_dead(ospf: InstanceState, interface: Interface) -> Events:
    if interface.is_standby:
        ospf.log.warning(
            f"interface {interface} takes over, because the active interface on its link is lost"
        )
        yield InterfaceFsmEvent(interface, InterfaceEvent.ACTIVE_INTERFACE_DEAD)


def interface_failed(ospf: InstanceState, failed: Interface) -> Events:
    """Let one Standby interface take over at once. Any others will hear its Hellos."""
    standbys = [each for each in failed.on_same_link if each.is_standby]
    if standbys:
        yield from active_interface_dead(ospf, max(standbys, key=lambda each: _preference(ospf, each)))


def _preference(ospf: InstanceState, interface: Interface) -> tuple[bool, bool, int, int]:
    """The interface that has adjacencies stays active, also across a graceful restart. Then the lowest cost wins."""
    previous = ospf.restart.previous if ospf.restart.in_progress else None
    has_helper = previous is not None and any(helper[0] == interface.name for helper in previous.neighbors)
    is_adjacent = any(neighbor.is_full for neighbor in interface.neighbors.values())
    return has_helper, is_adjacent, -interface.config.cost, -interface.id
