"""The interfaces between the convergence-layer adapters (CLAs) and the rest of the agent."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from spaceospf.dtn.contact_plan import Peer
from spaceospf.dtn.wire.stored import Data, Unreadable
from spaceospf.model.contact import Contact

DATAGRAM_BYTES = 1232
"""The largest UDP payload that fits in the minimum IPv6 MTU, so that IP does not fragment it (RFC 7122 3.1)."""
KEEPALIVE_DATAGRAM = bytes(4)
"""A keepalive of the UDP CLA, or of LTP over UDP (RFC 7122 3.4)."""
MAX_BUFFERED_BYTES = 4 << 20
"""A larger bundle that arrives over a stream is written to the disk as it arrives."""


class Outcome(StrEnum):
    """How a transfer ended. The values are also part of the names of counters."""

    ACKNOWLEDGED = "acknowledged"
    SENT = "sent"
    """The bundle was sent over a CLA that has no acknowledgments."""
    FULL = "refused"
    REJECTED = "rejected"
    """The neighbor will not accept this bundle, but may accept others."""
    POSTPONED = "postponed"
    """The induct may accept this bundle later, and may accept others now. The sender sees it as REJECTED."""
    LOST = "lost"
    UNANSWERED = "unanswered"


Answer = Callable[[Outcome], None]


@dataclass(slots=True, eq=False)
class Transfer:
    """An encoded bundle that a CLA is sending. A CLA that can cancel a transfer sets `cancel`.

    `is_stalled` is True while there is more of it to send and there is no contact. If reading `data` raises
    `Unreadable`, the CLA calls `set_aside`.
    """

    data: Data
    _done: Callable[[Outcome], None]
    _stalled: Callable[[], None]
    _damaged: Callable[[Unreadable], None]
    cancel: Callable[[], None] | None = None
    is_stalled: bool = False
    is_over: bool = False

    def finish(self, outcome: Outcome) -> None:
        if not self.is_over:
            self.is_over = True
            self._done(outcome)

    def stall(self) -> None:
        if not (self.is_over or self.is_stalled):
            self.is_stalled = True
            self._stalled()

    def set_aside(self, error: Unreadable) -> None:
        """Stop forwarding the bundle. That abandons all its transfers."""
        if not self.is_over:
            self._damaged(error)

    def abandon(self) -> None:
        """Cancel the transfer without reporting an outcome."""
        if not self.is_over:
            self.is_over = True
            if self.cancel:
                self.cancel()


class ClaPeer(Protocol):
    """The part of a neighbor's egress queue that its outduct uses."""

    peer: Peer
    contact: Contact | None

    def wake(self) -> None: ...

    def set_unreachable(self, unreachable_reason: str | None) -> None: ...


class Incoming(Protocol):
    """One bundle that is arriving in pieces. The CLA ends it with either `finish` or `abort`."""

    @property
    def buffered_bytes(self) -> int:
        """How much of it is in memory."""

    @property
    def spooled_bytes(self) -> int:
        """How much of it is on disk, and already counts against the quota."""

    def add(self, data: bytes) -> Outcome | None:
        """Add the next piece. Return FULL or REJECTED if the bundle must be refused."""

    def finish(self, answer: Answer) -> None:
        """Process the bundle, as `Induct.receive` does."""

    def abort(self) -> None: ...


class Induct(Protocol):
    """The part of the agent that a CLA passes received bundles to."""

    def has_capacity(self, size: int) -> bool: ...

    def begin(self, sender: str) -> Incoming: ...

    def receive(self, data: bytes, sender: str, answer: Answer) -> None:
        """Process a bundle, and call `answer` with the outcome.

        That is ACKNOWLEDGED once the bundle is on disk or needs no storing, and otherwise FULL, POSTPONED or
        REJECTED.
        """


class Outduct(ABC):
    """The sending side of a CLA for one neighbor.

    It is asked to send only during a contact, and no faster than the contact's rate.
    """

    @property
    @abstractmethod
    def largest(self) -> int:
        """The size of the largest bundle that it can carry. This is valid once `prepare` has returned True."""

    def fragment_size(self, size: int, overhead: int) -> int:
        """Return the size to fragment a bundle to, if its flags allow that. `overhead` is the size of its headers."""
        return self.largest

    @property
    @abstractmethod
    def is_acknowledged(self) -> bool: ...

    @property
    @abstractmethod
    def unsent_bytes(self) -> int: ...

    @abstractmethod
    def prepare(self) -> bool:
        """Return whether a transfer can start now. If not, the outduct wakes the egress queue later."""

    @abstractmethod
    def start(self, transfer: Transfer) -> None: ...

    @abstractmethod
    def emit(self) -> int:
        """Send one segment or datagram, and return its size, or 0 if there is nothing to send."""

    def link_closed(self) -> None:  # noqa: B027
        """Handle the end of a contact that no other follows at once."""

    def close(self) -> None:  # noqa: B027
        """Release the outduct. The neighbor has left the plan, and its transfers have been abandoned."""
