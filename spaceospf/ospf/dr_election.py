"""Election of the designated router (DR) and its backup (BDR) on a broadcast network (RFC 2328 9.4)."""

from collections.abc import Iterable

from spaceospf.ospf.events import Events, InterfaceFsmEvent
from spaceospf.ospf.fsm import TWO_WAY, InterfaceEvent, InterfaceState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Interface, Neighbor
from spaceospf.ospf.state.procedures import DrDeclaration


def receive_declaration(ospf: InstanceState, neighbor: Neighbor, declaration: DrDeclaration) -> Events:
    """Process the priority, DR and BDR in a Hello from a two-way neighbor (RFC 2328 10.5)."""
    interface, election = neighbor.interface, neighbor.interface.election
    if neighbor.helper.is_active:
        return
    previous, neighbor.declaration = neighbor.declaration, declaration
    if not interface.config.is_broadcast:
        return
    designated, backup = declaration.elected
    if election.state is InterfaceState.WAITING:
        # After a graceful restart we take our role back (RFC 3623 2). As BDR we wait for the DR's own Hello,
        # because we would otherwise elect ourselves in its place.
        had_role = designated == ospf.id or (designated, backup) == (neighbor.id, ospf.id)
        if ospf.restart.in_progress and had_role:
            election.declaration = election.declaration._replace(designated=designated, backup=backup)
            yield InterfaceFsmEvent(interface, InterfaceEvent.BACKUP_SEEN)
        elif backup == neighbor.id or (designated == neighbor.id and not backup):
            yield InterfaceFsmEvent(interface, InterfaceEvent.BACKUP_SEEN)
    elif declaration != previous:
        schedule_neighbor_change(ospf, interface)


def schedule_neighbor_change(ospf: InstanceState, interface: Interface) -> None:
    if interface.config.is_broadcast:
        interface.election.neighbor_change_timer.start_by(ospf.timers.now)


def elect(ospf: InstanceState, interface: Interface) -> InterfaceState:
    """Run the election, update our declaration, and return the new state of the interface."""
    election = interface.election
    declarations = {
        neighbor.id: neighbor.declaration
        for neighbor in interface.neighbors.values()
        if neighbor.state in TWO_WAY or neighbor.helper.is_active
    }
    for _ in range(2):  # Step 4: repeat if our own role has changed.
        ours = election.declaration
        elected = _choose(declarations | {ospf.id: ours})
        election.declaration = DrDeclaration(ours.priority, *elected)
        if [router == ospf.id for router in ours.elected] == [router == ospf.id for router in elected]:
            break
    if election.declaration.designated == ospf.id:
        return InterfaceState.DR
    return InterfaceState.BACKUP if election.declaration.backup == ospf.id else InterfaceState.DR_OTHER


def _choose(declarations: dict[int, DrDeclaration]) -> tuple[int, int]:
    """Steps 2 and 3: the router IDs of the DR and the BDR, or 0 where there is none."""

    def best(routers: Iterable[int]) -> int:
        return max(routers, key=lambda router: (declarations[router].priority, router), default=0)

    eligible = [router for router, declaration in declarations.items() if declaration.priority]
    others = [router for router in eligible if declarations[router].designated != router]
    backup = best(router for router in others if declarations[router].backup == router) or best(others)
    return best(router for router in eligible if declarations[router].designated == router) or backup, backup
