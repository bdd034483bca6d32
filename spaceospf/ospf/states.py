"""The neighbour state machine: RFC 2328 10.3, with Space OSPF's Sleeping (II.C.1).

Without broadcast networks every two-way neighbour becomes adjacent, so none rests in 2-Way. Sleeping has no
place in the RFC's order of states; ask a set below, and never compare two states.
"""

from enum import StrEnum


class State(StrEnum):
    DOWN = "Down"
    INIT = "Init"
    EXSTART = "ExStart"
    EXCHANGE = "Exchange"
    LOADING = "Loading"
    FULL = "Full"
    SLEEPING = "Sleeping"


class Event(StrEnum):
    HELLO_RECEIVED = "HelloReceived"
    TWO_WAY_RECEIVED = "2-WayReceived"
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
TWO_WAY = (*ADJACENT, State.EXSTART)
AWAKE = (*TWO_WAY, State.INIT)

_RULES: tuple[tuple[tuple[State, ...], Event, State], ...] = (
    ((State.DOWN,), Event.HELLO_RECEIVED, State.INIT),
    ((State.INIT,), Event.TWO_WAY_RECEIVED, State.EXSTART),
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
