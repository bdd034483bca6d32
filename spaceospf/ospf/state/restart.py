"""The state of a graceful restart (RFC 3623, RFC 5187)."""

import math
from typing import NamedTuple

from spaceospf.model.schedule import Window
from spaceospf.ospf.state.timers import TimerFactory, TimerKind

SENT = ""


class CryptoSequence(NamedTuple):
    """The last cryptographic sequence number received from one router for one packet type.

    The order of the fields is part of the format of the restart file.
    """

    device: str
    area: int
    router_id: int
    packet_type: int
    sequence: int


class RestartState(NamedTuple):
    """What one run saves for the next. The order of the fields is part of the format of the restart file."""

    until: float
    """The end of the grace period."""
    neighbors: list[tuple[str, int, int]]
    """The device, area and router ID of each helper."""
    outages: dict[int, tuple[Window, ...]]
    """The planned outages, by the router ID of the neighbor."""
    crypto_sequences: tuple[CryptoSequence, ...] = ()
    """An entry whose device is `SENT` holds the last number that we sent."""

    def next_crypto_sequence(self, proposed: int) -> int:
        """Raise each half of `proposed` to that of the last number sent. FRR 8 compares the halves separately."""
        sent = next((each.sequence for each in self.crypto_sequences if each.device == SENT), 0)
        return max(proposed >> 32, sent >> 32) << 32 | max(proposed % 2**32, sent % 2**32)


class Restarter:
    """This router's own graceful restart, both before it stops and after it starts again."""

    def __init__(self, factory: TimerFactory, previous: RestartState | None, longest_s: float) -> None:
        now = factory.timers.now
        self.previous = previous
        """What the previous run saved, if it stopped for a graceful restart."""
        self.ends_at = min(previous.until, now + longest_s) if previous else -math.inf
        """The end of the grace period. It is limited, because the clock may have stepped back between the runs."""
        self.in_progress = now < self.ends_at
        """While this is true, the router changes no route."""
        self.suppresses_origination = self.in_progress
        """Lasts a little longer, so that the LSAs that depend on routes are refreshed and not flushed."""
        self.pending: RestartState | None = None
        """Set while the router waits for its Grace-LSAs to be acknowledged, until `stop_by` at the latest."""
        self.stop_by = math.inf
        self.saved: RestartState | None = None
        """What the next run needs. It is set when the router stops."""
        self.resume_timer = factory.interval_timer(TimerKind.RESUME_ORIGINATION)
        self.check_timer = factory.timer(TimerKind.RESTART_CHECK)
        self.check_timer.start(now if self.in_progress else math.inf)


class Helper:
    """Helper mode for one neighbor. While it is active, the neighbor counts as Full, whatever its state.

    A topology change elsewhere does not end helper mode.
    """

    def __init__(self, factory: TimerFactory, neighbor: object) -> None:
        self.is_active = False
        self.grace_timer = factory.interval_timer(TimerKind.GRACE_PERIOD, neighbor)
