"""The actions of the interface state machine (RFC 2328 9.3). Its transitions are in `fsm.py`."""

from spaceospf.model.ids import dotted
from spaceospf.ospf import db_exchange, dr_election, hello, origination, standby
from spaceospf.ospf.events import Events, InterfaceFsmEvent, NeighborFsmEvent
from spaceospf.ospf.fsm import (
    INTERFACE_TRANSITIONS,
    TWO_WAY,
    InterfaceEvent,
    InterfaceState,
    NeighborEvent,
    NeighborState,
)
from spaceospf.ospf.space import scheduled_link
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, LinkStatus
from spaceospf.ospf.state.procedures import DrDeclaration


def handle(ospf: InstanceState, interface: Interface, event: InterfaceEvent) -> Events:
    election = interface.election
    before, declared = election.state, election.declaration
    if (before, event) not in INTERFACE_TRANSITIONS:
        return
    election.state = INTERFACE_TRANSITIONS[before, event] or dr_election.elect(ospf, interface)
    if election.state in (InterfaceState.DOWN, InterfaceState.STANDBY):
        election.declaration = DrDeclaration(declared.priority)
    if event is InterfaceEvent.ACTIVE_INTERFACE_DEAD:
        yield from _start(ospf, interface)
        return
    if not interface.config.is_broadcast or (before, declared) == (election.state, election.declaration):
        return

    roles = "the designated router is {}, and its backup {}".format(
        *map(dotted, election.declaration.elected)
    )
    ospf.log.info(f"interface {interface}: {before} -> {election.state} ({event}): {roles}")
    # A neighbor would ignore a Database Description that came before the Hello with the new roles.
    yield from hello.send(ospf, interface.hello)
    for neighbor in list(interface.not_down.values()):
        if neighbor.state in TWO_WAY and neighbor.should_be_adjacent == (
            neighbor.state is NeighborState.TWO_WAY
        ):
            yield NeighborFsmEvent(neighbor, NeighborEvent.ADJ_OK, "the designated routers have changed")
    origination.advertise_router(ospf, interface.area)


def wait_timer_expired(ospf: InstanceState, interface: Interface) -> Events:
    yield InterfaceFsmEvent(interface, InterfaceEvent.WAIT_TIMER)


def neighbor_change_due(ospf: InstanceState, interface: Interface) -> Events:
    yield InterfaceFsmEvent(interface, InterfaceEvent.NEIGHBOR_CHANGE)


def up(
    ospf: InstanceState,
    interface: Interface,
    address: str,
    mtu: int,
    prefixes: tuple[str, ...],
    addresses: tuple[str, ...],
) -> Events:
    """Bring an interface up, or apply a new address, MTU or set of prefixes to one that is up."""
    if interface.address not in (None, address):
        yield from down(ospf, interface, "its address changed")
    was_down, old_mtu = interface.address is None, interface.mtu
    interface.address, interface.mtu = address, min(max(mtu, 1280), 65535)
    interface.prefixes, interface.addresses = prefixes, addresses
    if was_down:
        ospf.log.info(f"interface {interface} is up, at {address} with MTU {mtu}")
        if active := next((each for each in interface.on_same_link if each.is_active), None):
            # It is probably still on that link, where its first Hello would reset every adjacency.
            yield from standby.stand_by(ospf, interface, active)
        else:
            yield from _start(ospf, interface)
        for neighbor in interface.neighbors.values():
            if neighbor.link:
                neighbor.link.status = LinkStatus.UNCONFIRMED
                yield from scheduled_link.restart_prediction(ospf, neighbor.link)
    elif interface.mtu != old_mtu:
        why = f"our MTU has changed from {old_mtu} to {interface.mtu}"
        ospf.log.warning(f"interface {interface}: {why}")
        ospf.log.counters["mtu_changes"] += 1
        for neighbor in list(interface.not_down.values()):
            yield from db_exchange.resynchronize(neighbor, why)  # Only an exchange compares the two MTUs.
    _advertise(ospf, interface)


def _start(ospf: InstanceState, interface: Interface) -> Events:
    if not interface.config.is_broadcast:
        yield InterfaceFsmEvent(interface, InterfaceEvent.UP_POINT_TO_POINT)
    elif not interface.config.priority:
        yield InterfaceFsmEvent(interface, InterfaceEvent.UP_INELIGIBLE)
    else:
        yield InterfaceFsmEvent(interface, InterfaceEvent.UP_ELIGIBLE)
        interface.election.wait_timer.set(ospf.timers.now + interface.hello.dead_s)
    interface.hello.send_soon()


def down(ospf: InstanceState, interface: Interface, reason: str) -> Events:
    if interface.address is None:
        return
    was_active, interface.last_address, interface.address = interface.is_active, interface.address, None
    ospf.log.warning(f"interface {interface} is down: {reason}")
    for neighbor in interface.neighbors.values():
        yield NeighborFsmEvent(neighbor, NeighborEvent.KILL_NEIGHBOR, "the interface is down")
        if neighbor.link:
            yield from scheduled_link.withdraw(ospf, neighbor.link, "the interface is down")
    yield InterfaceFsmEvent(interface, InterfaceEvent.DOWN)
    if was_active:
        yield from standby.interface_failed(ospf, interface)
    _advertise(ospf, interface)


def _advertise(ospf: InstanceState, interface: Interface) -> None:
    """Update our LSAs. A colony interface affects every colony area, because it can change our role as an ABR."""
    for area in ospf.areas.values():
        if area is interface.area or area.KIND == interface.area.KIND == "colony":
            origination.advertise_router(ospf, area)
