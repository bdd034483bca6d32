"""What each procedure keeps for one interface or one neighbor. The owner is only passed on to the timers."""

import math
from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

from spaceospf.ospf.config import KeyConfig
from spaceospf.ospf.fsm import InterfaceState
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.state.sparse_flooding import SparseLink
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
from spaceospf.ospf.wire.auth_trailer import HEAD, Signer
from spaceospf.ospf.wire.lsa import Header, LsaKey, compare
from spaceospf.ospf.wire.packets import DatabaseDescription

_MAX_PACED_PACKETS = 4096
_MAX_SEQUENCES = 16384
_MAX_USEFUL_ATTEMPTS = 3


class PacketSequence(NamedTuple):
    """The cryptographic sequence number of a packet whose digest is correct."""

    router_id: int
    packet_type: int
    number: int


class Keychain:
    """The authentication keys of an interface, and the sequence numbers that protect it from replay (RFC 7166)."""

    def __init__(self, keys: Sequence[KeyConfig], sequences: dict[tuple[int, int], int]) -> None:
        self.sequences = sequences
        """The last sequence number received, by router ID and packet type."""
        self.set_keys(keys)

    def set_keys(self, keys: Sequence[KeyConfig]) -> None:
        newest_first = sorted(keys, key=lambda key: (key.send_from or 0, key.id), reverse=True)
        self.keys = {key.id: (key, Signer(key.material, key.algorithm, key.dialect)) for key in newest_first}
        self.trailer_bytes = max((HEAD.size + signer.length for _, signer in self.keys.values()), default=0)

    def is_used(self, sequence: PacketSequence) -> bool:
        return sequence.number <= self.sequences.get(sequence[:2], -1)

    def accept(self, sequence: PacketSequence | None) -> None:
        """Record the number of a packet that has passed every check. A discarded packet must not be recorded."""
        if sequence is None:
            return
        if self.is_used(sequence):  # The sender was dead, and has started again from a lower number.
            self.sequences = {key: n for key, n in self.sequences.items() if key[0] != sequence.router_id}
        if len(self.sequences) >= _MAX_SEQUENCES and sequence[:2] not in self.sequences:
            del self.sequences[next(iter(self.sequences))]
        self.sequences[sequence[:2]] = sequence.number

    def sending_key(self, now: float) -> int | None:
        return next((key.id for key, _ in self.keys.values() if key.sends_at(now)), None)


class ParameterCheck:
    """The routers of a space area whose routing parameters differ from ours, and what has been reported of them."""

    def __init__(self, factory: TimerFactory, area: object) -> None:
        self.routers: set[int] = set()
        self.counted: set[tuple[int, str, str, str]] = set()
        self.logged: set[tuple[int, str, str, str]] = set()
        self.warned_keys: set[str] = set()
        """The keys with a warning whose end has not been logged."""
        self.warned_at: dict[str, float] = {}
        self.review_timer = factory.timer(TimerKind.PARAMETER_REVIEW, area)


class ClockCheck:
    """What is known of a space neighbor's clock. A lead is how far one clock is at least ahead of the other."""

    def __init__(self) -> None:
        self.samples: deque[float] = deque(maxlen=3)
        """The offsets that the last timestamps give with the longest possible light time."""
        self.lead_s = self.reported_lead_s = 0.0
        """The neighbor's lead as we report it, and ours as it reports it. Each is 0 within the tolerance."""
        self.ahead_since = math.inf
        self.late_count, self.late_since, self.first_late_s = 0, math.inf, 0.0
        """The current run of timestamps that are all late by about the same time."""
        self.warned_sign = 0
        """1 after a warning that the clock is ahead, and -1 after one that it is behind, until it agrees again."""


class DrDeclaration(NamedTuple):
    """A router's priority, and the designated router (DR) and backup (BDR) that its Hellos name."""

    priority: int = 0
    designated: int = 0
    backup: int = 0

    @property
    def elected(self) -> tuple[int, int]:
        return self.designated, self.backup


class Election:
    """The state of an interface, and this router's view of the DR election on it."""

    def __init__(self, factory: TimerFactory, interface: object, priority: int) -> None:
        self.state, self.declaration = InterfaceState.DOWN, DrDeclaration(priority)
        self.wait_timer = factory.interval_timer(TimerKind.WAIT, interface)
        self.neighbor_change_timer = factory.timer(TimerKind.NEIGHBOR_CHANGE, interface)

    @property
    def is_dr_or_backup(self) -> bool:
        return self.state in (InterfaceState.DR, InterfaceState.BACKUP)


class Exchange:
    """The database exchange with one neighbor (RFC 2328 10)."""

    def __init__(self, factory: TimerFactory, neighbor: object) -> None:
        self._timers = factory.timers
        self.is_master = True
        self.neighbor_mtu = 0
        """With `mtu_ignore`, the MTU in the neighbor's last Database Description."""
        self.sequence = int(factory.timers.now)
        self.summary: dict[LsaKey, None] = {}
        """The Database summary list: the LSAs that are still to be described."""
        self.last_sent: Sequence[DatabaseDescription] = ()
        """The parts of the last Database Description."""
        self.parts_received: set[int] = set()
        self.has_digests = False
        """Whether the neighbor sends digests, and so also reads Database Descriptions in several parts."""
        self.last_received: tuple[int, int, int] | None = None
        """The flags, options and sequence number of the last Database Description that was accepted."""
        self.requests: dict[LsaKey, Header] = {}
        """The Link state request list: the LSAs of which the neighbor has a newer instance."""
        self.outstanding: set[LsaKey] = set()
        """The LSAs of the last Link State Request that have not arrived."""
        self.deferred_at: float | None = None
        """When all of `requests` were first found to be outstanding at other neighbors."""
        self.answered: frozenset[LsaKey] = frozenset()
        """The LSAs of the last Link State Request that we answered."""
        self.attempts = 0
        """How many times the exchange has started since the neighbor was last Full, or not two-way."""
        self.progressed_at = -math.inf
        """When a Database Description or a requested LSA was last accepted."""
        self.description_timer = factory.timer(TimerKind.DESCRIPTION_RETRANSMIT, neighbor)
        self.master_timer = factory.timer(TimerKind.MASTER_TIMEOUT, neighbor)
        self.request_timer = factory.timer(TimerKind.REQUEST, neighbor)

    def reset(self) -> None:
        self.summary, self.requests, self.outstanding = {}, {}, set()
        self.last_sent, self.last_received, self.parts_received, self.has_digests = (), None, set(), False
        self.answered, self.deferred_at = frozenset(), None
        for timer in (self.description_timer, self.master_timer, self.request_timer):
            timer.stop()

    def note_progress(self) -> None:
        """An exchange that keeps starting again makes no progress, however many packets are accepted."""
        if self.attempts <= _MAX_USEFUL_ATTEMPTS:
            self.progressed_at = self._timers.now

    def satisfy_request(self, key: LsaKey, header: Header) -> bool:
        """Remove a request that this instance satisfies (RFC 2328 13.3, step 1b).

        Returns whether the neighbor described this instance or a newer one, and so does not need it.
        """
        described = self.requests.get(key)
        if described is None:
            return False
        order = 0 if header == described else compare(header, described)
        if order >= 0:
            self.remove_request(key)
        return order <= 0

    def remove_request(self, key: LsaKey) -> None:
        if self.requests.pop(key, None):
            self.note_progress()
            was_outstanding = key in self.outstanding
            self.outstanding.discard(key)
            if not (self.outstanding if was_outstanding else self.requests):
                self.request_timer.start(self._timers.now)


class FloodingLists:
    """The retransmission list of one neighbor (RFC 2328 13), and its New LSAs List (Space OSPF II.C)."""

    def __init__(self, factory: TimerFactory, neighbor: object) -> None:
        self._factory, self._neighbor = factory, neighbor
        self.sparse: SparseLink | None = None
        self.unsent: dict[LsaKey, LsdbEntry] = {}
        self.unacknowledged: dict[LsaKey, tuple[LsdbEntry, float]] = {}
        """Each LSA with the time at which it was sent, in the order of sending."""
        self.new_lsas: dict[LsaKey, LsdbEntry] | None = {}
        """The LSAs that a Sleeping neighbor has missed, or None if there are more than the threshold."""
        self.acks: list[Header] = []
        self.last_sent, self.pacing_s = -math.inf, 0.0
        self.update_timer = factory.timer(TimerKind.UPDATE, neighbor)
        self.retransmit_timer = factory.timer(TimerKind.UPDATE_RETRANSMIT, neighbor)
        self.ack_timer = factory.timer(TimerKind.ACK, neighbor)

    @property
    def backlog(self) -> int:
        """The length of the retransmission list."""
        return len(self.unsent) + len(self.unacknowledged)

    def is_pending(self, key: LsaKey) -> bool:
        return key in self.unsent or key in self.unacknowledged

    def reset(self) -> None:
        self.unsent, self.unacknowledged, self.acks, self.new_lsas = {}, {}, [], {}

    def floods_at(self, now: float) -> bool:
        """Whether the link is in the flooding topology, or floods temporarily."""
        return self.sparse is None or now < self.sparse.withholds_from

    def support_sparse(self) -> SparseLink:
        """Note that the neighbor supports sparse flooding."""
        self.sparse = self.sparse or SparseLink(self._factory, self._neighbor)
        self.sparse.is_supported = True
        return self.sparse

    def shift(self, step_s: float) -> None:
        """Follow a step of the clock."""
        self.last_sent += step_s
        self.unacknowledged = {
            key: (entry, sent + step_s) for key, (entry, sent) in self.unacknowledged.items()
        }
        if self.sparse:
            self.sparse.withholds_from += step_s


class BroadcastQueue:
    """The LSAs and acknowledgments that wait to be multicast on a broadcast network."""

    def __init__(self, factory: TimerFactory, interface: object) -> None:
        self.unsent: dict[LsaKey, LsdbEntry] = {}
        self.acks: list[Header] = []
        self.update_timer = factory.timer(TimerKind.BROADCAST_UPDATE, interface, self)
        self.ack_timer = factory.timer(TimerKind.BROADCAST_ACK, interface, self)


class Pacer:
    """The packets, each with its destination, that wait for a slow link to one neighbor."""

    def __init__(self, factory: TimerFactory, neighbor: object) -> None:
        self.waiting: deque[tuple[bytes, str]] = deque(maxlen=_MAX_PACED_PACKETS)
        self.busy_until = factory.timers.now
        self.timer = factory.timer(TimerKind.PACING, neighbor)
