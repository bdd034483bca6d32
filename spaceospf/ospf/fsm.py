"""The neighbor and interface state machines: RFC 2328 10.3 and 9.3, RFC 5340 4.9.1, and Space OSPF's Sleeping (II.C.1).

Sleeping does not fit the RFC's order of states. Test for membership of the groups below, and never compare two
states. The actions are in `neighbor_fsm.py` and `interface_fsm.py`.
"""

from enum import StrEnum


class NeighborState(StrEnum):
    DOWN = "Down"
    INIT = "Init"
    TWO_WAY = "2-Way"
    EXSTART = "ExStart"
    EXCHANGE = "Exchange"
    LOADING = "Loading"
    FULL = "Full"
    SLEEPING = "Sleeping"


class NeighborEvent(StrEnum):
    HELLO_RECEIVED = "HelloReceived"
    TWO_WAY_RECEIVED = "2-WayReceived"
    TWO_WAY_ONLY = "2-WayReceived with no adjacency wanted"
    ADJ_OK = "AdjOK?"
    NEGOTIATION_DONE = "NegotiationDone"
    EXCHANGE_DONE = "ExchangeDone"
    LOADING_DONE = "LoadingDone"
    SEQ_NUMBER_MISMATCH = "SeqNumberMismatch"
    BAD_LS_REQ = "BadLSReq"
    ONE_WAY_RECEIVED = "1-WayReceived"
    INACTIVITY_TIMER = "InactivityTimer"
    KILL_NEIGHBOR = "KillNbr"
    LINK_SET = "LinkSet"
    PUSHED = "Pushed"
    WOKE = "Woke"
    WOKE_PAST_THRESHOLD = "WokePastThreshold"
    NEXT_VIEW_UNKNOWN = "NextViewUnknown"
    WAKE_TIMEOUT = "WakeTimeout"


SYNCHRONIZING = (NeighborState.EXCHANGE, NeighborState.LOADING)
EXCHANGING = (NeighborState.EXSTART, *SYNCHRONIZING)
ADJACENT = (NeighborState.FULL, *SYNCHRONIZING)
"""The states in which a neighbor takes part in flooding."""
TWO_WAY = (*ADJACENT, NeighborState.EXSTART, NeighborState.TWO_WAY)
AWAKE = (*TWO_WAY, NeighborState.INIT)

_RULES: tuple[tuple[tuple[NeighborState, ...], NeighborEvent, NeighborState], ...] = (
    ((NeighborState.DOWN,), NeighborEvent.HELLO_RECEIVED, NeighborState.INIT),
    ((NeighborState.INIT,), NeighborEvent.TWO_WAY_RECEIVED, NeighborState.EXSTART),
    ((NeighborState.INIT,), NeighborEvent.TWO_WAY_ONLY, NeighborState.TWO_WAY),
    ((NeighborState.TWO_WAY,), NeighborEvent.ADJ_OK, NeighborState.EXSTART),
    ((*ADJACENT, NeighborState.EXSTART), NeighborEvent.ADJ_OK, NeighborState.TWO_WAY),
    ((NeighborState.EXSTART,), NeighborEvent.NEGOTIATION_DONE, NeighborState.EXCHANGE),
    ((NeighborState.EXSTART,), NeighborEvent.PUSHED, NeighborState.FULL),
    ((NeighborState.EXCHANGE,), NeighborEvent.EXCHANGE_DONE, NeighborState.LOADING),
    ((NeighborState.LOADING,), NeighborEvent.LOADING_DONE, NeighborState.FULL),
    (ADJACENT, NeighborEvent.SEQ_NUMBER_MISMATCH, NeighborState.EXSTART),
    (ADJACENT, NeighborEvent.BAD_LS_REQ, NeighborState.EXSTART),
    (TWO_WAY, NeighborEvent.ONE_WAY_RECEIVED, NeighborState.INIT),
    (AWAKE, NeighborEvent.INACTIVITY_TIMER, NeighborState.DOWN),
    ((*AWAKE, NeighborState.SLEEPING), NeighborEvent.KILL_NEIGHBOR, NeighborState.DOWN),
    ((NeighborState.FULL,), NeighborEvent.LINK_SET, NeighborState.SLEEPING),
    ((NeighborState.INIT, NeighborState.EXSTART, *SYNCHRONIZING), NeighborEvent.LINK_SET, NeighborState.DOWN),
    ((NeighborState.SLEEPING,), NeighborEvent.WOKE, NeighborState.FULL),
    ((NeighborState.SLEEPING,), NeighborEvent.WOKE_PAST_THRESHOLD, NeighborState.EXSTART),
    ((NeighborState.SLEEPING,), NeighborEvent.NEXT_VIEW_UNKNOWN, NeighborState.DOWN),
    ((NeighborState.SLEEPING,), NeighborEvent.WAKE_TIMEOUT, NeighborState.DOWN),
)

TRANSITIONS = {(state, event): after for states, event, after in _RULES for state in states}
"""An event that is not listed for a state does not change it."""


class InterfaceState(StrEnum):
    DOWN = "Down"
    WAITING = "Waiting"
    POINT_TO_POINT = "Point-to-point"
    DR_OTHER = "DROther"
    BACKUP = "Backup"
    DR = "DR"
    STANDBY = "Standby"


class InterfaceEvent(StrEnum):
    UP_POINT_TO_POINT = "InterfaceUp, not broadcast"
    UP_INELIGIBLE = "InterfaceUp at priority 0"
    UP_ELIGIBLE = "InterfaceUp"
    WAIT_TIMER = "WaitTimer"
    BACKUP_SEEN = "BackupSeen"
    NEIGHBOR_CHANGE = "NeighborChange"
    MULTIPLE_INTERFACES_TO_LINK = "MultipleInterfacesToLink"
    ACTIVE_INTERFACE_DEAD = "ActiveInterfaceDead"
    DOWN = "InterfaceDown"


ELECTED = (InterfaceState.DR_OTHER, InterfaceState.BACKUP, InterfaceState.DR)

INTERFACE_TRANSITIONS: dict[tuple[InterfaceState, InterfaceEvent], InterfaceState | None] = {
    (InterfaceState.DOWN, InterfaceEvent.UP_POINT_TO_POINT): InterfaceState.POINT_TO_POINT,
    (InterfaceState.DOWN, InterfaceEvent.UP_INELIGIBLE): InterfaceState.DR_OTHER,
    (InterfaceState.DOWN, InterfaceEvent.UP_ELIGIBLE): InterfaceState.WAITING,
    (InterfaceState.WAITING, InterfaceEvent.WAIT_TIMER): None,
    (InterfaceState.WAITING, InterfaceEvent.BACKUP_SEEN): None,
    **{(state, InterfaceEvent.NEIGHBOR_CHANGE): None for state in ELECTED},
    **{
        (state, InterfaceEvent.MULTIPLE_INTERFACES_TO_LINK): InterfaceState.STANDBY
        for state in InterfaceState
        if state is not InterfaceState.STANDBY
    },
    (InterfaceState.STANDBY, InterfaceEvent.ACTIVE_INTERFACE_DEAD): InterfaceState.DOWN,
    **{(state, InterfaceEvent.DOWN): InterfaceState.DOWN for state in list(InterfaceState)[1:]},
}
"""None means that the DR election chooses one of the states in `ELECTED`."""
