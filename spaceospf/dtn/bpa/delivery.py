"""Reassembly, and delivery to applications (RFC 9171 5.7, 5.9).

Fragments stay in the store as they were received until the application confirms the whole ADU, so reassembly needs
no extra storage.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.background import BackgroundJobs, steps_for
from spaceospf.dtn.bpa.admin import MAX_SERVED_BYTES, AdministrativeElement
from spaceospf.dtn.bpa.reassembly import ReassemblyBudget, as_whole
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation.admission import AdmissionControl
from spaceospf.dtn.security.policy import SecurityPolicy
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.eid import LOCAL_NODE, Eid
from spaceospf.dtn.wire.stored import Data, Unreadable, join, view
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extents
from spaceospf.model.multimap import MultiMap
from spaceospf.model.timers import Timers

_REMEMBERED_FOR_S = 3600.0
_IN_MEMORY_BYTES = 1 << 20


@dataclass(slots=True, eq=False)
class Adu:
    """An application data unit (ADU): one bundle, or its fragments. `arrived` is the time when it became complete."""

    endpoint: Eid
    parts: list[BundleMetadata] = field(default_factory=list)
    covered: Extents = field(default_factory=Extents)
    arrived: float = 0.0
    is_taken: bool = False
    is_being_read: bool = False
    is_canceled: bool = False

    @property
    def first(self) -> BundleMetadata:
        return self.parts[0]

    @property
    def is_complete(self) -> bool:
        return self.covered.covers(0, self.first.total)


class PendingDelivery(NamedTuple):
    """An ADU that an application has taken, and must either confirm or release.

    A payload of up to 1 MiB is in memory. A larger one can be read until the ADU is confirmed or released.
    """

    adu: Adu
    payload: Data


DeliveryHandler = Callable[[PendingDelivery], None]


class Delivery:
    """Collects the bundles for this node, and matches them with the applications that are waiting."""

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        background: BackgroundJobs,
        storage: StorageManager,
        originator: Originator,
        admin: AdministrativeElement,
        admission: AdmissionControl,
        policy: SecurityPolicy,
    ) -> None:
        self._config, self._timers, self._log, self._background = config, timers, log, background
        self._storage, self._originator, self._admin = storage, originator, admin
        self._admission, self._policy = admission, policy
        self.budget = ReassemblyBudget(config.quota)
        self._adus: dict[tuple[str, int], Adu] = {}
        self._by_whole_id = MultiMap[str, Adu]()
        self._complete_ids: set[str] = set()
        self._unfinished: dict[str, dict[Adu, None]] = {}
        self._ready: dict[Eid, OrderedDict[Adu, None]] = {}
        self._handlers: dict[Eid, list[DeliveryHandler]] = {}

    def __iter__(self) -> Iterator[Adu]:
        return iter(self._adus.values())

    def is_duplicate(self, metadata: BundleMetadata) -> bool:
        """Whether these bytes are already held, or have been delivered. Raises `Unreadable`."""
        name, offset = _name(metadata), metadata.primary.offset
        adu = self._adus.get((name, metadata.total))
        is_covered = adu is not None and adu.covered.covers(offset, offset + metadata.length)
        if is_covered or name in self._complete_ids:
            return True
        # A bundle that this node created for itself cannot have another copy.
        return bool(metadata.sender) and (
            self._storage.was_delivered(metadata.whole_id)
            or (self._policy.may_impersonate(metadata.primary) and self._storage.was_delivered(name))
        )

    def add(self, metadata: BundleMetadata) -> None:
        """Add a stored bundle or fragment to its ADU, and offer the ADU for delivery once it is complete."""
        name = _name(metadata)
        key = name, metadata.total
        if (adu := self._adus.get(key)) is None:
            adu = self._adus[key] = Adu(self._endpoint(metadata.primary.destination))
            self._by_whole_id.add(metadata.whole_id, adu)
        adu.parts.append(metadata)
        self.budget.hold(metadata)
        adu.covered.add(metadata.primary.offset, metadata.primary.offset + metadata.length)
        if not adu.is_complete:
            self._unfinished.setdefault(name, {})[adu] = None
        else:
            # Fragments with one ID but different total lengths form separate ADUs. The first to be complete is
            # kept.
            for other in self._unfinished.pop(name, {}).keys() - {adu}:
                self._remove(other)
            for part in adu.parts:
                self.budget.release(part)
            self._complete_ids.add(name)
            adu.arrived = metadata.received
            self._admission.completed(metadata)
            self._log.count("bundles_reassembled", len(adu.parts) > 1)
            if self._admin.is_served(metadata):
                self._read(adu, partial(self._serve, adu))
            else:
                self._ready.setdefault(adu.endpoint, OrderedDict())[adu] = None
                self._match(adu.endpoint)

    def take(self, endpoint: Eid, handler: DeliveryHandler) -> None:
        """Call `handler` once with the endpoint's oldest ADU, now or when one arrives."""
        self._handlers.setdefault(self._endpoint(endpoint), []).append(handler)
        self._match(self._endpoint(endpoint))

    def stop_waiting(self, endpoint: Eid, handler: DeliveryHandler) -> None:
        handlers = self._handlers.get(endpoint := self._endpoint(endpoint), [])
        if handler in handlers:
            handlers.remove(handler)
            if not handlers:
                del self._handlers[endpoint]

    def confirm(self, adu: Adu, done: Callable[[], None] = lambda: None) -> None:
        """Complete the delivery of an ADU. Once `done` is called, it is never delivered again."""
        first = adu.first
        self._remove(adu)
        # The age of a copy may be underestimated, so the copy may outlive the original.
        last_copy = first.expires + (first.expires - first.received) / 10
        # No quota limits the remembered IDs, so those of pings are kept only briefly. A second answer does no harm.
        until = (self._timers.now if self._admin.is_served(first) else last_copy) + _REMEMBERED_FOR_S
        remembered = _name(first) if self._policy.may_impersonate(first.primary) else first.whole_id
        self._storage.note_delivered(remembered, until, done)
        self._log.count("bundles_delivered")
        self._originator.report(as_whole(first), "delivery")

    def release(self, adu: Adu) -> None:
        """Put an ADU that was taken back at the head of its endpoint's queue."""
        adu.is_taken = False
        if adu.is_canceled:
            self._delete(adu, Reason.TRANSMISSION_CANCELED)
            return
        if expired := [part for part in adu.parts if part.expires <= self._timers.now]:
            self.expire(expired[0])
            return
        ready = self._ready.setdefault(adu.endpoint, OrderedDict())
        ready[adu] = None
        ready.move_to_end(adu, last=False)
        self._match(adu.endpoint)

    def expire(self, metadata: BundleMetadata) -> None:
        """Delete the whole ADU, whose fragments share one lifetime, unless an application has taken it."""
        adu = self._adus[_name(metadata), metadata.total]
        if not adu.is_taken:
            self._delete(adu, Reason.LIFETIME_EXPIRED)

    def cancel(self, whole_id: str) -> bool:
        """Delete a bundle, and return whether it was here. One that is taken is deleted when it is released."""
        adus = self._by_whole_id.get(whole_id)
        for adu in adus:
            adu.is_canceled = True
            if not adu.is_taken:
                self._delete(adu, Reason.TRANSMISSION_CANCELED)
        return bool(adus)

    def set_aside(self, adu: Adu, error: Unreadable) -> None:
        """Stop offering an ADU whose payload cannot be read. Its records are tried again at the next start."""
        self._storage.report_damage(adu.first.number, error)
        self._remove(adu, erase=False)

    def _delete(self, adu: Adu, reason: Reason) -> None:
        self._remove(adu)
        why = "its lifetime expired" if reason is Reason.LIFETIME_EXPIRED else "it was canceled"
        self._log.drop(f"bundle_{reason.name.lower()}", f"bundle {adu.first.whole_id}: {why}")
        for part in adu.parts:
            self._originator.report(part, "deletion", reason)

    def _endpoint(self, endpoint: Eid) -> Eid:
        return endpoint._replace(node=self._config.node) if endpoint.node == LOCAL_NODE else endpoint

    def _match(self, endpoint: Eid) -> None:
        """Give the endpoint's complete ADUs to the applications that are waiting, in order."""
        while (ready := self._ready.get(endpoint)) and self._handlers.get(endpoint):
            if (adu := next(iter(ready))).is_being_read:
                return
            self._read(adu, partial(self._offer, adu))

    def _offer(self, adu: Adu, payload: Data) -> None:
        """Give an ADU to the first waiting application. All of them may have left while it was being read."""
        if handlers := self._handlers.get(adu.endpoint):
            self._remove_from_ready(adu)
            self.stop_waiting(adu.endpoint, handler := handlers[0])
            adu.is_taken = True
            handler(PendingDelivery(adu, payload))

    def _serve(self, adu: Adu, payload: Data) -> None:
        try:
            start = payload[:MAX_SERVED_BYTES]
        except Unreadable as error:
            self.set_aside(adu, error)
        else:
            self.confirm(adu)
            self._admin.serve(adu.first, start)

    def _read(self, adu: Adu, done: Callable[[Data], None]) -> None:
        """Call `done` with the payload, unless the ADU is deleted or a read from the disk fails first."""
        if len(adu.parts) > 1:
            adu.is_being_read = True
            self._background.run(self._reassembling(adu, done))
        elif (payload := self._payload(adu, adu.first)) is not None:
            done(payload)

    def _reassembling(self, adu: Adu, done: Callable[[Data], None]) -> Iterator[None]:
        """Join the fragments of an ADU. Where they overlap, the bytes of the first to arrive are used."""
        pieces, filled, is_small = dict[int, Data](), Extents(), adu.first.total <= _IN_MEMORY_BYTES
        for part in adu.parts:
            if is_small:
                yield from steps_for(part.size)
            yield
            offset = part.primary.offset
            if part.is_removed or (data := self._payload(adu, part)) is None:
                break
            for start, end in filled.missing(offset, offset + part.length):
                pieces[start] = view(data, start - offset, end - offset)
            filled.add(offset, offset + part.length)
        else:
            adu.is_being_read = False
            payload = join(pieces[start] for start in sorted(pieces))
            done(bytes(payload) if is_small else payload)
        self._match(adu.endpoint)

    def _payload(self, adu: Adu, part: BundleMetadata) -> Data | None:
        """Return the payload of one part, which is read now only if the ADU is small. Return None if that fails."""
        if part.total > _IN_MEMORY_BYTES:
            return self._storage.payload(part)
        try:
            return self._storage.read_payload(part, 0, part.length)
        except Unreadable as error:
            self._storage.report_damage(part.number, error)
            self._remove(adu, erase=False)
            return None

    def _remove_from_ready(self, adu: Adu) -> None:
        ready = self._ready.get(adu.endpoint)
        if ready is not None:
            ready.pop(adu, None)
            if not ready:
                del self._ready[adu.endpoint]

    def _remove(self, adu: Adu, erase: bool = True) -> None:
        del self._adus[name := _name(adu.first), adu.first.total]
        self._by_whole_id.remove(adu.first.whole_id, adu)
        self._complete_ids.discard(name)
        if name in self._unfinished:
            del self._unfinished[name][adu]
            if not self._unfinished[name]:
                del self._unfinished[name]
        self._remove_from_ready(adu)
        for part in adu.parts:
            if not adu.is_complete:
                self.budget.release(part)
            self._storage.discard(part, erase)


def _name(metadata: BundleMetadata) -> str:
    """Return a bundle's ID and destination. A forged bundle may have a true ID, and an endpoint without a rule."""
    return f"{metadata.whole_id} {metadata.primary.destination}"
