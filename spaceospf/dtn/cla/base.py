"""What every convergence layer offers an outlet, and asks of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from typing import Protocol

from spaceospf.dtn.forwarding.contact_plan import Peer
from spaceospf.model.contact import Contact


class Outcome(StrEnum):
    ACKNOWLEDGED = "acknowledged"
    SENT = "sent"
    """Over a layer that acknowledges nothing."""
    FULL = "refused"
    REJECTED = "rejected"
    """The trouble is with this bundle, and others may do."""
    LOST = "lost"
    UNANSWERED = "unanswered"


@dataclass(slots=True, eq=False)
class Transfer:
    """A bundle in a layer's hands. A layer that can call one off sets `cancel`.

    It `is_stalled` while there is more of it to send and no contact.
    """

    data: bytes
    _done: Callable[[Outcome], None]
    _stalled: Callable[[], None]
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

    def abandon(self) -> None:
        if not self.is_over:
            self.is_over = True
            if self.cancel:
                self.cancel()


class ClaPeer(Protocol):
    """A duct's view of its outlet."""

    peer: Peer
    contact: Contact | None

    def wake(self) -> None: ...

    def set_trouble(self, trouble: str | None) -> None: ...


class Induct(Protocol):
    """A layer's view of the agent that it receives for."""

    def has_room(self, size: int) -> bool: ...

    def receive(self, data: bytes, sender: str, answer: Callable[[Outcome], None]) -> None:
        """`answer` hears ACKNOWLEDGED once the bundle is on disk or disposed of, or else FULL or REJECTED."""


class Outduct(ABC):
    """The way to one neighbor. It is asked to send only during a contact, and no faster than its rate."""

    @property
    @abstractmethod
    def largest(self) -> int:
        """The largest bundle that it can carry, once prepared."""

    @property
    @abstractmethod
    def is_acknowledged(self) -> bool: ...

    @property
    @abstractmethod
    def unsent_bytes(self) -> int: ...

    @abstractmethod
    def prepare(self) -> bool:
        """Whether a transfer can start. If not, the link is woken when one may."""

    @abstractmethod
    def start(self, transfer: Transfer) -> None: ...

    @abstractmethod
    def emit(self) -> int:
        """Send one piece, and return its bytes, or 0 if there is none to send."""

    def link_closed(self) -> None:  # noqa: B027
        """A contact has ended, and no other follows at once."""

    def close(self) -> None:  # noqa: B027
        """The neighbor is gone, and its transfers have been abandoned."""
