"""The neighbour and interface state machines: RFC 2328 10.3 and 9.3, with Space OSPF's Sleeping (II.C.1).

Sleeping has no place in the RFC's order of states; ask a set below, and never compare two states.
"""

from enum import StrEnum


class State(StrEnum):
    DOWN = "Down"
    INIT = "Init"
    TWO_WAY = "2-Way"
    EXSTART = "ExStart"
    EXCHANGE = "Exchange"
    LOADING = "Loading"
    FULL = "Full"
    SLEEPING = "Sleeping"


class Event(StrEnum):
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


SYNCHRONISING = (State.EXCHANGE, State.LOADING)
ADJACENT = (State.FULL, *SYNCHRONISING)
"""Takes part in flooding."""
TWO_WAY = (*ADJACENT, State.EXSTART, State.TWO_WAY)
AWAKE = (*TWO_WAY, State.INIT)

_RULES: tuple[tuple[tuple[State, ...], Event, State], ...] = (
    ((State.DOWN,), Event.HELLO_RECEIVED, State.INIT),
    ((State.INIT,), Event.TWO_WAY_RECEIVED, State.EXSTART),
    ((State.INIT,), Event.TWO_WAY_ONLY, State.TWO_WAY),
    ((State.TWO_WAY,), Event.ADJ_OK, State.EXSTART),
    ((*ADJACENT, State.EXSTART), Event.ADJ_OK, State.TWO_WAY),
    ((State.EXSTART,), Event.NEGOTIATION_DONE, State.EXCHANGE),
    ((State.EXSTART,), Event.PUSHED, State.FULL),
    ((State.EXCHANGE,), Event.EXCHANGE_DONE, State.LOADING),
    ((State.LOADING,), Event.LOADING_DONE, State.FULL),
    (ADJACENT, Event.SEQ_NUMBER_MISMATCH, State.EXSTART),
    (ADJACENT, Event.BAD_LS_REQ, State.EXSTART),
    (TWO_WAY, Event.ONE_WAY_RECEIVED, State.INIT),
    (AWAKE, Event.INACTIVITY_TIMER, State.DOWN),
    ((*AWAKE, State.SLEEPING), Event.KILL_NEIGHBOR, State.DOWN),
    ((State.FULL,), Event.LINK_SET, State.SLEEPING),
    ((State.INIT, State.EXSTART, *SYNCHRONISING), Event.LINK_SET, State.DOWN),
    ((State.SLEEPING,), Event.WOKE, State.FULL),
    ((State.SLEEPING,), Event.WOKE_PAST_THRESHOLD, State.EXSTART),
    ((State.SLEEPING,), Event.NEXT_VIEW_UNKNOWN, State.DOWN),
    ((State.SLEEPING,), Event.WAKE_TIMEOUT, State.DOWN),
)

TRANSITIONS = {(state, event): after for states, event, after in _RULES for state in states}
"""An event that is not listed for a state leaves it as it is."""


class InterfaceState(StrEnum):
    DOWN = "Down"
    WAITING = "Waiting"
    POINT_TO_POINT = "Point-to-point"
    DR_OTHER = "DROther"
    BACKUP = "Backup"
    DR = "DR"


class InterfaceEvent(StrEnum):
    UP_POINT_TO_POINT = "InterfaceUp, not broadcast"
    UP_INELIGIBLE = "InterfaceUp at priority 0"
    UP_ELIGIBLE = "InterfaceUp"
    WAIT_TIMER = "WaitTimer"
    BACKUP_SEEN = "BackupSeen"
    NEIGHBOR_CHANGE = "NeighborChange"
    DOWN = "InterfaceDown"


ELECTED = (InterfaceState.DR_OTHER, InterfaceState.BACKUP, InterfaceState.DR)

INTERFACE_TRANSITIONS: dict[tuple[InterfaceState, InterfaceEvent], InterfaceState | None] = {
    (InterfaceState.DOWN, InterfaceEvent.UP_POINT_TO_POINT): InterfaceState.POINT_TO_POINT,
    (InterfaceState.DOWN, InterfaceEvent.UP_INELIGIBLE): InterfaceState.DR_OTHER,
    (InterfaceState.DOWN, InterfaceEvent.UP_ELIGIBLE): InterfaceState.WAITING,
    (InterfaceState.WAITING, InterfaceEvent.WAIT_TIMER): None,
    (InterfaceState.WAITING, InterfaceEvent.BACKUP_SEEN): None,
    **{(state, InterfaceEvent.NEIGHBOR_CHANGE): None for state in ELECTED},
    **{(state, InterfaceEvent.DOWN): InterfaceState.DOWN for state in list(InterfaceState)[1:]},
}
"""None leads to whichever of `ELECTED` the election gives."""
