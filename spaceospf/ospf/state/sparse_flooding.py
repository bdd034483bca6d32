"""What sparse flooding keeps for one neighbor. Only a neighbor that supports it has this state."""

import math
from typing import NamedTuple

from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire.lsa import LsaKey
from spaceospf.ospf.wire.sparse_flooding import FloodingStatus, LinkLists, LinkStateOffer

_SEQUENCES = 1 << 32


class Unanswered(NamedTuple):
    """A packet that awaits its reply. `keys` are the LSAs that an offer stands for."""

    packet: FloodingStatus | LinkStateOffer
    keys: list[LsaKey]
    sent: float


class SparseLink:
    def __init__(self, factory: TimerFactory, neighbor: object) -> None:
        self._sequence = int(factory.timers.now * 1000)
        self.review_timer = factory.timer(TimerKind.FLOODING_REVIEW, neighbor)
        self.offer_timer = factory.timer(TimerKind.OFFER, neighbor)
        self.reply_timer = factory.timer(TimerKind.REPLY_TIMEOUT, neighbor)
        self.reset()

    def reset(self) -> None:
        """Return to flooding, as at the start of an adjacency."""
        self.is_supported = False
        """Whether the neighbor has shown, in this adjacency, that it supports sparse flooding."""
        self.is_uplink = False
        """Whether we are a leaf, and have chosen this link to flood on."""
        self.requests_flooding = True
        self.sent_status: tuple[bool, bool, LinkLists] | None = (True, False, ())
        """What the neighbor has been told, or None if that is not known."""
        self.received_status: FloodingStatus | None = None
        self.withholds_from = math.inf
        """When flooding to the neighbor stops. It is infinite while the link is in the flooding topology."""
        self.withheld: list[LsaKey] = []
        """The LSAs that have been neither flooded nor offered to the neighbor."""
        self.unmatched: list[LsaKey] = []
        """The withheld LSAs whose headers are to be offered, because the digests differed."""
        self.unanswered: dict[int, Unanswered] = {}

    @property
    def neighbor_requests_flooding(self) -> bool:
        return self.received_status is None or self.received_status.requests_flooding

    def next_sequence(self) -> int:
        self._sequence = (self._sequence + 1) % _SEQUENCES
        return self._sequence

    def is_new(self, status: FloodingStatus) -> bool:
        last = self.received_status
        return last is None or 0 < (status.sequence - last.sequence) % _SEQUENCES < _SEQUENCES // 2

    def take_unconfirmed(self) -> list[LsaKey]:
        """Give up all packets that await a reply, and return the LSAs that the neighbor may lack."""
        keys = (
            self.withheld + self.unmatched + [key for each in self.unanswered.values() for key in each.keys]
        )
        if any(isinstance(each.packet, FloodingStatus) for each in self.unanswered.values()):
            self.sent_status = None
        self.withheld, self.unmatched, self.unanswered = [], [], {}
        return keys
