"""Reassembly, and the hand-over to applications (RFC 9171 5.7, 5.9).

Fragments stay in the store as they came until the whole is confirmed, so reassembly needs no room of its own.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.bpa.admin import Services
from spaceospf.dtn.bpa.origination import Origin
from spaceospf.dtn.context import Context
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.sweeps import steps_for
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.eid import LOCAL_NODE, Eid
from spaceospf.model.extents import Extents

_REMEMBERED_FOR_S = 3600.0


@dataclass(slots=True, eq=False)
class Adu:
    """An application data unit: one bundle, or the fragments of one. `arrived` is when it became whole."""

    endpoint: Eid
    parts: list[BundleMetadata] = field(default_factory=list)
    covered: Extents = field(default_factory=Extents)
    arrived: float = 0.0
    is_taken: bool = False
    is_being_read: bool = False

    @property
    def first(self) -> BundleMetadata:
        return self.parts[0]

    @property
    def is_whole(self) -> bool:
        return self.covered.covers(0, self.first.total)


class PendingDelivery(NamedTuple):
    """It must be confirmed or released."""

    unit: Adu
    payload: bytes


Taker = Callable[[PendingDelivery], None]


class Delivery:
    def __init__(self, context: Context, storage: StorageManager, origin: Origin, services: Services) -> None:
        self._context, self._storage, self._origin, self._services = context, storage, origin, services
        self.on_whole: Callable[[BundleMetadata], None] = lambda _: None
        self._units: dict[tuple[str, int], Adu] = {}
        self._whole: set[str] = set()
        self._unfinished: dict[str, dict[Adu, None]] = {}
        self._ready: dict[Eid, OrderedDict[Adu, None]] = {}
        self._takers: dict[Eid, list[Taker]] = {}

    def __iter__(self) -> Iterator[Adu]:
        return iter(self._units.values())

    def is_repeat(self, held: BundleMetadata) -> bool:
        """Raises `Unreadable`."""
        unit, offset = self._units.get((held.whole_id, held.total)), held.primary.offset
        is_covered = unit is not None and unit.covered.covers(offset, offset + held.length)
        if is_covered or held.whole_id in self._whole:
            return True
        # One that was made here, for here, has had no other copy.
        return bool(held.sender) and self._storage.was_delivered(held.whole_id)

    def add(self, held: BundleMetadata) -> None:
        if (unit := self._units.get(key := (held.whole_id, held.total))) is None:
            unit = self._units[key] = Adu(self._endpoint(held.primary.destination))
        unit.parts.append(held)
        unit.covered.add(held.primary.offset, held.primary.offset + held.length)
        if not unit.is_whole:
            self._unfinished.setdefault(held.whole_id, {})[unit] = None
        else:
            # Fragments of one ID that disagree on the total are gathered apart, and the first to be whole counts.
            for rival in self._unfinished.pop(held.whole_id, {}).keys() - {unit}:
                self._remove(rival)
            self._whole.add(held.whole_id)
            unit.arrived = held.received
            self.on_whole(held)
            self._context.count("bundles_reassembled", len(unit.parts) > 1)
            if self._services.is_served(held):
                self._read(unit, partial(self._serve, unit))
            else:
                self._ready.setdefault(unit.endpoint, OrderedDict())[unit] = None
                self._match(unit.endpoint)

    def take(self, endpoint: Eid, taker: Taker) -> None:
        """`taker` gets the endpoint's oldest bundle, now or when there is one."""
        self._takers.setdefault(self._endpoint(endpoint), []).append(taker)
        self._match(self._endpoint(endpoint))

    def stop_waiting(self, endpoint: Eid, taker: Taker) -> None:
        takers = self._takers.get(endpoint := self._endpoint(endpoint), [])
        if taker in takers:
            takers.remove(taker)
            if not takers:
                del self._takers[endpoint]

    def confirm(self, unit: Adu, done: Callable[[], None] = lambda: None) -> None:
        """Once `done` is called, the bundle is never delivered again."""
        first = unit.first
        self._remove(unit)
        # A copy's age may be counted short, so it may outlive the original.
        last_copy = first.expires + (first.expires - first.received) / 10
        # No quota bounds the IDs, and a ping that is answered twice does no harm.
        until = (self._context.now if self._services.is_served(first) else last_copy) + _REMEMBERED_FOR_S
        self._storage.note_delivered(first.whole_id, until, done)
        self._context.count("bundles_delivered")
        self._origin.report(_as_whole(first), "delivery")

    def release(self, unit: Adu) -> None:
        unit.is_taken = False
        if expired := [part for part in unit.parts if part.expires <= self._context.now]:
            self.expire(expired[0])
            return
        ready = self._ready.setdefault(unit.endpoint, OrderedDict())
        ready[unit] = None
        ready.move_to_end(unit, last=False)
        self._match(unit.endpoint)

    def expire(self, held: BundleMetadata) -> None:
        """The fragments of a bundle share its lifetime. One that an application has in hand is let be."""
        unit = self._units[held.whole_id, held.total]
        if not unit.is_taken:
            self._remove(unit)
            self._context.log.drop(
                "bundle_lifetime_expired", f"bundle {held.whole_id}: its lifetime ended here"
            )
            for part in unit.parts:
                self._origin.report(part, "deletion", Reason.LIFETIME_EXPIRED)

    def _endpoint(self, endpoint: Eid) -> Eid:
        return endpoint._replace(node=self._context.node) if endpoint.node == LOCAL_NODE else endpoint

    def _match(self, endpoint: Eid) -> None:
        while (ready := self._ready.get(endpoint)) and self._takers.get(endpoint):
            if (unit := next(iter(ready))).is_being_read:
                return
            self._read(unit, partial(self._offer, unit))

    def _offer(self, unit: Adu, payload: bytes) -> None:
        """Whoever waited for it may have left while it was read."""
        if takers := self._takers.get(unit.endpoint):
            self._withdraw(unit)
            self.stop_waiting(unit.endpoint, taker := takers[0])
            unit.is_taken = True
            taker(PendingDelivery(unit, payload))

    def _serve(self, unit: Adu, payload: bytes) -> None:
        self.confirm(unit)
        self._services.serve(unit.first, payload)

    def _read(self, unit: Adu, done: Callable[[bytes], None]) -> None:
        """`done` gets the payload, unless the unit is removed first: it may expire, or the disk may fail us."""
        if len(unit.parts) > 1:
            unit.is_being_read = True
            self._context.sweeps.run(self._reassembling(unit, done))
        elif (payload := self._payload(unit, unit.first)) is not None:
            done(payload)

    def _reassembling(self, unit: Adu, done: Callable[[bytes], None]) -> Iterator[None]:
        """Where fragments overlap, the bytes of the first to come are the ones that count."""
        pieces, filled = {}, Extents()
        for part in unit.parts:
            yield from steps_for(part.size)
            yield
            if part.is_gone or (data := self._payload(unit, part)) is None:
                break
            offset = part.primary.offset
            for start, end in filled.missing(offset, offset + part.length):
                pieces[start] = data[start - offset : end - offset]
            filled.add(offset, offset + part.length)
        else:
            unit.is_being_read = False
            done(b"".join(pieces[start] for start in sorted(pieces)))
        self._match(unit.endpoint)

    def _payload(self, unit: Adu, part: BundleMetadata) -> bytes | None:
        if (contents := self._storage.read(part)) is None:
            self._remove(unit, erase=False)
            return None
        return contents[0].payload.data

    def _withdraw(self, unit: Adu) -> None:
        ready = self._ready.get(unit.endpoint)
        if ready is not None:
            ready.pop(unit, None)
            if not ready:
                del self._ready[unit.endpoint]

    def _remove(self, unit: Adu, erase: bool = True) -> None:
        del self._units[name := unit.first.whole_id, unit.first.total]
        self._whole.discard(name)
        if name in self._unfinished:
            del self._unfinished[name][unit]
            if not self._unfinished[name]:
                del self._unfinished[name]
        self._withdraw(unit)
        for part in unit.parts:
            self._storage.discard(part, erase)


def _as_whole(held: BundleMetadata) -> BundleMetadata:
    return held if held.primary.total is None else replace(held, primary=held.primary._replace(total=None))
