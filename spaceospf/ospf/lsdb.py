"""The LSAs of one flooding scope, and their ageing (RFC 2328 12.2, 14; RFC 1793 2.2, 2.3)."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar
from weakref import WeakValueDictionary

from spaceospf.model.timers import Timer
from spaceospf.ospf.config import MAX_HORIZON_S
from spaceospf.ospf.fsm import SYNCHRONISING
from spaceospf.ospf.origination import Originator
from spaceospf.ospf.room import Room
from spaceospf.ospf.wire import lsa as lsas
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, MAX_AGE, Header, Lsa, LsaKey
from spaceospf.ospf.wire.lsa_area import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa_ospfv3 import (
    ExternalLsa,
    GraceLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
    LinkLsa,
    NetworkLsa,
    RouterLsa,
)
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceLinkLsa, SpaceRouterLsa

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.interface import Interface
    from spaceospf.ospf.neighbor import Neighbor

SpaceContent = SpaceRouterLsa | SpaceLinkLsa | SummaryLsa | MembershipLsa | PrefixLsa
Content = (
    RouterLsa
    | NetworkLsa
    | LinkLsa
    | IntraAreaPrefixLsa
    | InterAreaPrefixLsa
    | InterAreaRouterLsa
    | ExternalLsa
    | GraceLsa
    | SpaceContent
)
C = TypeVar("C", bound=Content)

EXPIRY_GRACE_S = 60.0
MAX_STAY_S = 2 * MAX_HORIZON_S + 86400
"""A day more than the longest validity that a router can be configured to state."""
_REMOVAL_CHECK_S = 1.0
_AGED_A_SECOND = 20_000  # Ageing reads every LSA, so a large database does it less often.

_DECODERS: dict[int, Callable[[bytes], Content]] = {
    lsas.ROUTER: RouterLsa.decode,
    lsas.NETWORK: NetworkLsa.decode,
    lsas.LINK: LinkLsa.decode,
    lsas.INTRA_AREA_PREFIX: IntraAreaPrefixLsa.decode,
    lsas.INTER_AREA_PREFIX: InterAreaPrefixLsa.decode,
    lsas.INTER_AREA_ROUTER: InterAreaRouterLsa.decode,
    lsas.AS_EXTERNAL: ExternalLsa.decode,
    lsas.GRACE: GraceLsa.decode,
    lsas.AREA_PREFIXES: PrefixLsa.decode,
    lsas.DOMAIN_PREFIXES: PrefixLsa.decode,
    lsas.SPACE_ROUTER: SpaceLinkLsa.decode,
    lsas.SUMMARY: SummaryLsa.decode,
    lsas.AREA_MEMBERSHIP: MembershipLsa.decode,
}


# The routers of a simulation hold the same LSAs, and so share one copy of each.
_shared: WeakValueDictionary[tuple[int, bool, bytes], Content] = WeakValueDictionary()


def _decode(kind: int, first: bool, body: bytes) -> Content | None:
    if kind not in lsas.SPACE_TYPES:
        return _DECODERS[kind](body) if kind in _DECODERS else None
    if (content := _shared.get(key := (kind, first, body))) is None:
        decode = SpaceRouterLsa.decode if kind == lsas.SPACE_ROUTER and first else _DECODERS[kind]
        content = _shared[key] = decode(body)
    return content


@dataclass(slots=True, eq=False)
class LsdbEntry:
    """One instance of an LSA. `content` is None for an unknown type, and once the LSA is flushed.

    It ages by a second each `pace` seconds, so that on a fast clock it keeps in step with stock routers.
    """

    lsa: Lsa
    content: Content | None
    installed: float
    flooded_to_us: bool = False
    sent_back: float = -math.inf
    pace: float = 1.0

    @classmethod
    def of(cls, lsa: Lsa, now: float) -> LsdbEntry:
        """Raises `Malformed`."""
        header = lsa.header
        return cls(lsa, None if header.is_max_age else _decode(header.type, header.id == 0, lsa.body), now)

    @property
    def is_flushed(self) -> bool:
        return self.lsa.header.is_max_age

    @property
    def lapses(self) -> float:
        """When a space LSA's own validity is over."""
        content = self.content
        return content.valid_until + EXPIRY_GRACE_S if isinstance(content, SpaceContent) else math.inf

    @property
    def expires(self) -> float:
        """When it lapses, reaches MaxAge, or has been held too long under DoNotAge (RFC 1793 2.3)."""
        header = self.lsa.header
        if header.is_max_age:
            return math.inf
        if not header.age & DO_NOT_AGE:
            stay_s = MAX_AGE - header.age
        elif self.content is None or header.type in lsas.SPACE_TYPES:
            stay_s = MAX_STAY_S
        else:
            stay_s = MAX_AGE  # A colony does not offer DoNotAge, so its originator should be refreshing it.
        return min(self.lapses, self.installed + stay_s * self.pace)

    def header(self, now: float) -> Header:
        header = self.lsa.header
        return (
            header
            if header.age & DO_NOT_AGE
            else header.aged(max(0, int((now - self.installed) / self.pace)))
        )

    def for_sending(self, now: float) -> Lsa:
        """Older by InfTransDelay (RFC 2328 13.3 step 5)."""
        return Lsa(self.header(now).aged(1), self.lsa.body)


class Lsdb:
    """`on_change` is called whenever routes may have changed.

    `versions` counts the changes to each kind of content. `changed_links` is for a reader of SR-LSAs to empty.
    """

    def __init__(self, router: OspfInstance, min_interval_s: float) -> None:
        self.router = router
        self.entries: dict[LsaKey, LsdbEntry] = {}
        self.versions: Counter[type] = Counter()
        self.changed_links: set[LsaKey] = set()
        self._contents: dict[type, dict[LsaKey, Any]] = defaultdict(dict)
        self.interfaces: list[Interface] = []
        self.room = Room(self)
        self.own = Originator(self, min_interval_s)
        self.on_change: Callable[[], None] = lambda: None
        self._ageing = Timer(router.timers, self._age)

    def contents(self, kind: type[C]) -> Iterator[tuple[LsaKey, C]]:
        return iter(self._contents[kind].items())

    def content(self, key: LsaKey, kind: type[C]) -> C | None:
        entry = self.entries.get(key)
        return entry.content if entry and isinstance(entry.content, kind) else None

    def neighbors(self) -> Iterator[Neighbor]:
        for interface in self.interfaces:
            yield from interface.neighbors.values()

    def is_synchronising(self) -> bool:
        return any(neighbor.state in SYNCHRONISING for neighbor in self.neighbors())

    def install(self, entry: LsdbEntry, sender: Neighbor | None = None) -> None:
        """Store a newer instance and flood it (RFC 2328 13.2, 13.3)."""
        key = entry.lsa.header.key
        old = self.entries.get(key)
        self.entries[key], entry.pace = entry, self.router.timers.stretch
        self.room.take(entry.lsa.header, old.lsa.header if old else None)
        self._index(key, old.content if old else None, entry.content)
        self._ageing.start_by(self._next_check(entry))
        for interface in self.interfaces:
            neighbors = list(interface.not_down.values())
            lacking = [n for n in neighbors if n.flooding.offer(key, entry, n is sender)]
            if interface.multicast:
                interface.multicast.offer(key, entry, sender, is_lacked=bool(lacking))
        if old is None or old.lsa.body != entry.lsa.body or old.is_flushed != entry.is_flushed:
            self.on_change()

    def flush(self, entry: LsdbEntry) -> None:
        """Flood an instance at MaxAge, so that every router removes it (RFC 2328 14, 14.1)."""
        self.install(
            LsdbEntry.of(Lsa(entry.lsa.header.aged(MAX_AGE), entry.lsa.body), self.router.timers.now)
        )

    def add_own(self, lsa: Lsa) -> None:
        self.install(LsdbEntry.of(lsa, self.router.timers.now))

    def _index(self, key: LsaKey, old: Content | None, new: Content | None) -> None:
        if new:
            self._contents[type(new)][key] = new
        elif old:
            del self._contents[type(old)][key]
        self.versions[kind := type(new or old)] += 1
        if kind is SpaceLinkLsa:
            self.changed_links.add(key)

    def _next_check(self, entry: LsdbEntry) -> float:
        if not entry.is_flushed:
            return entry.expires
        # Over a long link the acknowledgement may be most of an hour away, so look less and less often.
        timers = self.router.timers
        return timers.now + max(_REMOVAL_CHECK_S * timers.stretch, (timers.now - entry.installed) / 4)

    def _remove(self, key: LsaKey) -> None:
        self.room.free(self.entries.pop(key).lsa.header)
        self.own.removed(key)

    def _age(self) -> None:
        now, synchronising = self.router.timers.now, self.is_synchronising()
        for key, entry in list(self.entries.items()):
            if entry.is_flushed:
                if not synchronising and not any(n.flooding.owes(key) for n in self.neighbors()):
                    self._remove(key)
            elif entry.lapses <= now:
                # Every router does this by itself. Flooding it would let one wrong clock flush the area.
                self._remove(key)
                self._index(key, entry.content, None)
                self.on_change()
            elif entry.expires <= now:
                self.flush(entry)
        due = min(map(self._next_check, self.entries.values()), default=math.inf)
        self._ageing.start(max(due, now + len(self.entries) // _AGED_A_SECOND))
        self.room.review()
