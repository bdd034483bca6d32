"""The link-state database (LSDB) of one flooding scope (RFC 2328 12.2; RFC 1793 2.2, 2.3)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from itertools import count
from typing import Any, TypeVar

from spaceospf.model.cache import ResultCache
from spaceospf.model.errors import Malformed
from spaceospf.model.ids import dotted
from spaceospf.ospf.config import MAX_HORIZON_S
from spaceospf.ospf.state.originator import Originator
from spaceospf.ospf.state.timers import TimerFactory, TimerKind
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
MAX_DO_NOT_AGE_S = 2 * MAX_HORIZON_S + 86400
"""How long an LSA with DoNotAge is kept: a day more than the longest validity that can be configured."""

MAX_LSAS, MAX_BYTES = 250_000, 128_000_000
MAX_LSAS_PER_ROUTER, MAX_BYTES_PER_ROUTER = 100_000, 32_000_000
_RESUME_FRACTION = 0.9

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


def _decode(ls_type: int, has_id_zero: bool, body: bytes, cache: ResultCache | None) -> Content | None:
    decode = SpaceRouterLsa.decode if ls_type == lsas.SPACE_ROUTER and has_id_zero else _DECODERS.get(ls_type)
    if decode is None:
        return None
    if cache is None or ls_type not in lsas.SPACE_TYPES:
        return decode(body)
    decoded = cache.table(LsdbEntry)
    content: Content | None = decoded.get(key := (ls_type, has_id_zero, body))
    if content is None:
        content = decoded[key] = decode(body)
    return content


class LsdbEntry:
    """One instance of an LSA.

    A space LSA does not age, so its entry need not say when it arrived. Such an entry is *shared*: it never
    changes, and all the routers that have one `ResultCache` hold the same object.
    """

    __slots__ = (
        "__weakref__",
        "age_unit_s",
        "content",
        "digest",
        "encoded",
        "installed",
        "is_flushed",
        "is_withdrawal",
        "key",
        "lsa",
        "received_by_flooding",
        "validity_ends",
    )

    def __init__(self, lsa: Lsa, content: Content | None, installed: float, encoded: bytes = b"") -> None:
        self.lsa, self.key, self.is_flushed = lsa, lsa.header.key, lsa.header.is_max_age
        self.content = content
        """The decoded body. It is None for an unknown type, and for an LSA that has been flushed."""
        self.installed, self.encoded = installed, encoded
        """Only a shared entry has `encoded`, and its `installed` is infinite."""
        self.digest = 0 if self.is_flushed else lsa.header.digest
        self.is_withdrawal = isinstance(content, SpaceLinkLsa) and content.withdrawn
        self.validity_ends = (
            content.valid_until + EXPIRY_GRACE_S if isinstance(content, SpaceContent) else math.inf
        )
        """When a space LSA is discarded because the validity that it states is over."""
        self.received_by_flooding = False
        self.age_unit_s = 1.0
        """How long one second of LS age lasts, so that on a fast clock the age agrees with other routers'."""

    @classmethod
    def of(cls, lsa: Lsa, now: float, cache: ResultCache | None = None) -> LsdbEntry:
        """Decode an LSA. Raises `Malformed`."""
        header = lsa.header
        content = None if header.is_max_age else _decode(header.type, header.id == 0, lsa.body, cache)
        return cls(lsa, content, now)

    @classmethod
    def shared(cls, encoded: bytes, cache: ResultCache) -> LsdbEntry | None:
        """Verify and decode a space LSA, and add it to `cache.table(Lsa)`. Returns None for any other LSA.

        It may be stored only if its validity ends within `MAX_DO_NOT_AGE_S`.
        """
        lsa = Lsa.decode(encoded, 0)
        header = lsa.header
        if not _never_ages(header) or not lsa.checksum_holds:
            return None
        try:
            content = _decode(header.type, header.id == 0, lsa.body, cache)
        except Malformed:
            return None
        entry = cache.table(Lsa)[encoded] = cls(lsa, content, math.inf, encoded)
        return entry

    @property
    def expires(self) -> float:
        """When its validity ends, it reaches MaxAge, or it has been held too long with DoNotAge (RFC 1793 2.3)."""
        header = self.lsa.header
        if header.is_max_age:
            return math.inf
        if not header.age & DO_NOT_AGE:
            lifetime_s = MAX_AGE - header.age
        elif self.content is None or header.type in lsas.SPACE_TYPES:
            lifetime_s = MAX_DO_NOT_AGE_S
        else:
            lifetime_s = MAX_AGE  # Colony areas do not offer DoNotAge, so the originator should refresh it.
        return min(self.validity_ends, self.installed + lifetime_s * self.age_unit_s)

    def header(self, now: float) -> Header:
        """The header with the current LS age."""
        header = self.lsa.header
        if header.age & DO_NOT_AGE:
            return header
        return header.aged(max(0, int((now - self.installed) / self.age_unit_s)))

    def for_sending(self, now: float) -> bytes:
        """The encoded LSA, with InfTransDelay added to its age if it ages (RFC 2328 13.3, step 5)."""
        if _never_ages(self.lsa.header):
            return self.encoded or self.lsa.encode()
        return Lsa(self.header(now).aged(1), self.lsa.body).encode()


def _never_ages(header: Header) -> bool:
    return header.type in lsas.SPACE_TYPES and DO_NOT_AGE <= header.age < DO_NOT_AGE + MAX_AGE


class LsdbLimits:
    """Limits the LSAs and bytes in one LSDB, in total and for each advertising router.

    A refused LSA is acknowledged, so the neighbor does not send it again. A new database exchange fetches it once
    a tenth of the limit is free. That margin keeps an LSDB at its limit from causing one exchange after another.
    """

    def __init__(self, entries: Mapping[LsaKey, LsdbEntry]) -> None:
        self._entries, self._bytes = entries, 0
        # LSAs and bytes, by router. They are counted only once the whole LSDB is above the limit for one router.
        self._usage: defaultdict[int, list[int]] | None = None
        # The neighbors whose LSAs were refused, by the router that was over its limit, or None for the total.
        self._refused: dict[int | None, set[int]] = {}

    def has_room(self, lsa_count: int, size: int) -> bool:
        """Whether this many more LSAs and bytes fit, whichever routers they are from."""
        lsa_count, size = lsa_count + len(self._entries), size + self._bytes
        return (
            lsa_count <= MAX_LSAS_PER_ROUTER
            and lsa_count <= MAX_LSAS
            and size <= MAX_BYTES_PER_ROUTER
            and size <= MAX_BYTES
        )

    def refuse(self, header: Header, held: Header | None, sender: int) -> tuple[str, str] | None:
        """If an LSA does not fit, remember its sender, and return the kind of drop and the reason.

        An instance that is no longer than the one in the LSDB always fits, and so does a flush.
        """
        added, growth = (0, header.length - held.length) if held else (1, header.length)
        if growth <= 0 or self.has_room(added, growth):
            return None
        held_lsas, held_bytes = self._usage_of(header.router)
        if held_lsas + added > MAX_LSAS_PER_ROUTER or held_bytes + growth > MAX_BYTES_PER_ROUTER:
            router, kind, scope = header.router, "originator_full", f"from router {dotted(header.router)}"
        elif len(self._entries) + added > MAX_LSAS or self._bytes + growth > MAX_BYTES:
            router, kind, scope = None, "database_full", "in total"
            held_lsas, held_bytes = len(self._entries), self._bytes
        else:
            return None
        self._refused.setdefault(router, set()).add(sender)
        usage = f"{held_lsas:,} LSAs and {held_bytes:,} bytes {scope}"
        return kind, f"the LSDB holds {usage}, which is the limit; routes may be missing"

    def count(self, router: int, added: int, growth: int) -> None:
        """Note a change in the number of a router's LSAs, and in their bytes."""
        self._bytes += growth
        if self._usage is not None:
            usage = self._usage[router]
            usage[0] += added
            usage[1] += growth
            if not usage[0]:
                del self._usage[router]

    def _usage_of(self, router: int) -> list[int]:
        if self._usage is None:
            self._usage = defaultdict(lambda: [0, 0])
            for key, entry in self._entries.items():
                self._usage[key.adv_router][0] += 1
                self._usage[key.adv_router][1] += entry.lsa.header.length
        return self._usage.get(router, [0, 0])

    def take_senders_to_retry(self) -> set[int]:
        """The router IDs of the neighbors whose refused LSAs may fit now."""
        below_limit = [router for router in self._refused if self._is_below_limit(router)]
        return {sender for router in below_limit for sender in self._refused.pop(router)}

    def _is_below_limit(self, router: int | None) -> bool:
        if router is None:
            return (
                len(self._entries) <= _RESUME_FRACTION * MAX_LSAS
                and self._bytes <= _RESUME_FRACTION * MAX_BYTES
            )
        held_lsas, held_bytes = self._usage_of(router)
        return (
            held_lsas <= _RESUME_FRACTION * MAX_LSAS_PER_ROUTER
            and held_bytes <= _RESUME_FRACTION * MAX_BYTES_PER_ROUTER
        )


class Lsdb:
    """The LSAs of one link, one area, or a whole routing domain."""

    def __init__(
        self, factory: TimerFactory, router_id: int, *, is_space: bool, has_link_scope: bool = False
    ) -> None:
        self.is_space, self.has_link_scope = is_space, has_link_scope
        self.entries: dict[LsaKey, LsdbEntry] = {}
        self.flushed: dict[LsaKey, LsdbEntry] = {}
        self.digest = 0
        """The exclusive or of the digests of all LSAs that are not flushed."""
        self.next_expiry = math.inf
        """No LSA expires before this time."""
        self.sent_back: dict[LsaKey, float] = {}
        """When an LSA was last sent in answer to an older instance (RFC 2328 13, step 8)."""
        self.versions: defaultdict[type, int] = defaultdict(int)
        """Counts the changes to each type of content."""
        self.changed_links: set[LsaKey] = set()
        """The SR-LSAs of links that have changed. The route calculation empties this set."""
        self._contents: dict[type, dict[LsaKey, Any]] = defaultdict(dict)
        self.limits = LsdbLimits(self.entries)
        self.originator = Originator(factory, router_id, self)
        self.aging_timer = factory.timer(TimerKind.AGING, self)

    def contents(self, kind: type[C]) -> Iterator[tuple[LsaKey, C]]:
        return iter(self._contents[kind].items())

    def content(self, key: LsaKey, kind: type[C]) -> C | None:
        entry = self.entries.get(key)
        return entry.content if entry and isinstance(entry.content, kind) else None

    def store(self, key: LsaKey, entry: LsdbEntry) -> bool:
        """Add or replace an LSA. Returns whether routes may have changed (RFC 2328 13.2)."""
        old, header = self.entries.get(key), entry.lsa.header
        self.entries[key] = entry
        self.digest ^= entry.digest
        if entry.is_flushed:
            self.flushed[key] = entry
        elif (expires := entry.validity_ends if entry.encoded else entry.expires) < self.next_expiry:
            self.next_expiry = expires
        if old is None:
            self.limits.count(header.router, 1, header.length)
            self._index(key, None, entry.content)
            return True
        self.digest ^= old.digest
        self.sent_back.pop(key, None)
        if not entry.is_flushed:
            self.flushed.pop(key, None)
        self.limits.count(header.router, 0, header.length - old.lsa.header.length)
        self._index(key, old.content, entry.content)
        return old.lsa.body != entry.lsa.body or old.is_flushed != entry.is_flushed

    def remove(self, key: LsaKey) -> None:
        entry = self.entries.pop(key)
        self.digest ^= entry.digest
        self.flushed.pop(key, None)
        self.sent_back.pop(key, None)
        self.limits.count(key.adv_router, -1, -entry.lsa.header.length)
        self.originator.forget_if_unused(key)
        if entry.content:
            self._index(key, entry.content, None)

    def shift(self, now: float, step_s: float, age_unit_s: float) -> None:
        """Keep the age of each LSA after the clock has jumped by `step_s`, or has a new rate."""
        for key, entry in self.entries.items():
            if not entry.encoded:
                age_s = (now - step_s - entry.installed) / entry.age_unit_s
                entry.installed, entry.age_unit_s = now - age_s * age_unit_s, age_unit_s
            elif entry.validity_ends > now + MAX_DO_NOT_AGE_S:
                # Its validity no longer limits how long it is held, so it needs a time of arrival.
                self.entries[key] = LsdbEntry(entry.lsa, entry.content, now)
        self.sent_back = {key: time + step_s for key, time in self.sent_back.items()}
        self.next_expiry = min((entry.expires for entry in self.entries.values()), default=math.inf)
        self.aging_timer.start_by(self.next_expiry)

    def _index(self, key: LsaKey, old: Content | None, new: Content | None) -> None:
        if new:
            self._contents[type(new)][key] = new
        elif old:
            del self._contents[type(old)][key]
        self.versions[kind := type(new or old)] += 1
        if kind is SpaceLinkLsa:
            self.changed_links.add(key)


class NumberedLsas:
    """Our LSAs of a type whose Link State IDs have no meaning. Each LSA keeps its ID for as long as it is wanted.

    After a restart, an LSA that is already in the LSDB keeps its ID too (RFC 5187 3.1). It is recognized by the
    prefix or router that it describes, or else by its body.
    """

    def __init__(self, database: Lsdb, ls_type: int) -> None:
        self._database, self._ls_type = database, ls_type
        self._ids: dict[object, int] = {}

    def originate(self, bodies: Mapping[object, bytes]) -> None:
        """Originate one LSA for each subject in `bodies`, and flush the LSAs of all other subjects."""
        originator = self._database.originator
        for subject in self._ids.keys() - bodies.keys():
            originator.originate(self._ls_type, self._ids.pop(subject), None)
        if new := [subject for subject in bodies if subject not in self._ids]:
            taken, held = set(self._ids.values()), self._held()
            earlier = {_subject(entry): ls_id for ls_id, entry in held.items() if ls_id not in taken}
            free = (ls_id for ls_id in count() if ls_id not in taken and ls_id not in held)
            for subject in new:
                known_as = subject if subject in earlier else bodies[subject]
                self._ids[subject] = earlier.pop(known_as) if known_as in earlier else next(free)
        for subject, body in bodies.items():
            originator.originate(self._ls_type, self._ids[subject], body)

    def _held(self) -> dict[int, LsdbEntry]:
        """Our LSAs of this type in the LSDB, by Link State ID, including those of an earlier run."""
        entries = self._database.entries
        found = ((key.ls_id, entries.get(key)) for key in self._database.originator.keys(self._ls_type))
        return {ls_id: entry for ls_id, entry in found if entry and not entry.is_flushed}


def _subject(entry: LsdbEntry) -> object:
    if isinstance(entry.content, ExternalLsa | InterAreaPrefixLsa):
        return entry.content.entry.prefix
    return entry.content.router if isinstance(entry.content, InterAreaRouterLsa) else entry.lsa.body


def router_name(area_databases: list[Lsdb], router_id: int) -> str:
    """The name in a router's SR-LSA or in a Summary-LSA about it, or else its dotted router ID."""
    for database in area_databases:
        own = database.content(LsaKey(lsas.SPACE_ROUTER, 0, router_id), SpaceRouterLsa)
        if own and own.name:
            return own.name
    for database in area_databases:
        for key, summary in database.contents(SummaryLsa):
            if key.ls_id == router_id and summary.about.name:
                return summary.about.name
    return dotted(router_id)
