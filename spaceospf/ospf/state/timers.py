"""The kinds of OSPF timer. `ospf/instance.py` lists the procedure that runs when each kind expires."""

from collections.abc import Callable
from enum import IntEnum, auto
from functools import partial

from spaceospf.model.timers import IntervalTimer, SlicedTask, Timer, Timers


class TimerKind(IntEnum):
    HELLO = auto()
    INACTIVITY = auto()
    WAIT = auto()
    NEIGHBOR_CHANGE = auto()
    ACTIVE_INTERFACE = auto()
    DESCRIPTION_RETRANSMIT = auto()
    MASTER_TIMEOUT = auto()
    REQUEST = auto()
    UPDATE = auto()
    UPDATE_RETRANSMIT = auto()
    ACK = auto()
    FLOODING_REVIEW = auto()
    OFFER = auto()
    REPLY_TIMEOUT = auto()
    BROADCAST_UPDATE = auto()
    BROADCAST_ACK = auto()
    PACING = auto()
    AGING = auto()
    ORIGINATION = auto()
    COLONY_LSAS = auto()
    SPACE_ROUTER_LSA = auto()
    PARAMETER_REVIEW = auto()
    PREFIX_LSAS = auto()
    CONTACT_WINDOW = auto()
    LINK_RENEWAL = auto()
    LINK_PREDICTION = auto()
    ANTENNA_PLAN = auto()
    DERIVATION = auto()
    DORMANT_NEIGHBORS = auto()
    UNCERTAINTY_REVIEW = auto()
    COORDINATE_REQUEST = auto()
    RESTART_CHECK = auto()
    RESUME_ORIGINATION = auto()
    GRACE_PERIOD = auto()
    SHUTDOWN = auto()


class TimerFactory:
    """Makes timers that report to the instance when they expire.

    The report gives the timer's kind and its subjects: the neighbor, interface or other state that it is for.
    """

    def __init__(self, timers: Timers, expired: Callable[[TimerKind, tuple[object, ...]], None]) -> None:
        self.timers, self._expired = timers, expired

    def timer(self, kind: TimerKind, *subjects: object) -> Timer:
        return Timer(self.timers, partial(self._expired, kind, subjects))

    def interval_timer(self, kind: TimerKind, *subjects: object) -> IntervalTimer:
        return IntervalTimer(self.timers, partial(self._expired, kind, subjects))

    def task(self, kind: TimerKind, *subjects: object) -> SlicedTask:
        return SlicedTask(self.timers, partial(self._expired, kind, subjects))
