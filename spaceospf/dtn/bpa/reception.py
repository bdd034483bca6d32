"""What is accepted, refused, suppressed or deleted (RFC 9171 5.3, 5.6, 5.10)."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

from spaceospf.dtn.bpa.admin import Services
from spaceospf.dtn.bpa.delivery import Delivery
from spaceospf.dtn.bpa.duplicates import Repeats
from spaceospf.dtn.bpa.origination import Origin, Request
from spaceospf.dtn.cla.base import ClaPeer, Outcome, Outduct
from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.manager import Transfers
from spaceospf.dtn.reservation.requester import Promise
from spaceospf.dtn.storage.backend import Store, Unreadable
from spaceospf.dtn.storage.manager import HEADROOM_BYTES, Contents, StorageManager
from spaceospf.dtn.storage.metadata import SIGNAL_BYTES, BundleMetadata
from spaceospf.dtn.wire import blocks, cbor
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import CustodySignal, Reason, decode_record, reason_text
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Block, Bundle, Primary
from spaceospf.dtn.wire.eid import LOCAL_NODE
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.extents import Extent
from spaceospf.model.size import format_size

_MAX_SIGNALS = 4096


class Reception:
    def __init__(
        self,
        context: Context,
        store: Store,
        plan: ContactPlanManager,
        make_duct: Callable[[ClaPeer], Outduct],
    ) -> None:
        self._context = context
        self.storage = StorageManager(context, store, self._expire)
        self.origin = Origin(context, self._dispatch_record)
        services = Services(context, partial(self.send, done=lambda _: None))
        self.delivery = Delivery(context, self.storage, self.origin, services)
        self.forwarder = Forwarder(context, plan, self.storage, make_duct, self._forwarded)
        parts = (plan, self.storage, self.forwarder, self.origin)
        self.transfers = Transfers(context, parts, self._dispatch_record, self._originate_all)
        self.delivery.on_whole = self.transfers.warden.completed
        self._repeats = Repeats(context)

    def restore(self) -> None:
        self.storage.restore(partial(self._dispatch, is_restored=True))

    def send(self, request: Request, payload: bytes, done: Callable[[BundleMetadata | None], None]) -> None:
        """`done` gets the bundle once it is on disk, or None if there is no room. Raises `InputError`."""
        self._originate(*self._create(request, payload), done)

    def promise(self, request: Request, payload: bytes, watcher: Callable[[Promise], None]) -> None:
        """As `send`, with a deadline. `watcher` hears the promise or the refusal, and then its fate."""
        bundle, _ = self._create(request, payload)
        if request.critical or not request.fragment or bundle.primary.source.node != self._context.node:
            raise InputError(
                "deadline: cannot go with `critical`, a ban on fragments, or a source under another name"
            )
        if not request.deadline or request.deadline > request.lifetime:
            raise InputError("deadline: must be more than zero, and no more than the lifetime")
        if self._context.is_ours(bundle.primary.destination.node):
            raise InputError("deadline: is for a bundle to another node; remove it")
        self.transfers.promises.request(bundle, request.deadline, watcher)

    def _create(self, request: Request, payload: bytes) -> tuple[Bundle, bytes]:
        bundle = self.origin.create(request, payload)
        data, config = bundle.encode(), self._context.config
        if len(data) > config.largest_bundle:
            sizes = (
                f"{format_size(len(data))}, and dtn.largest_bundle is {format_size(config.largest_bundle)}"
            )
            raise InputError(f"the bundle would be {sizes}; split the data, or raise that")
        return bundle, data

    def has_room(self, size: int) -> bool:
        """For a bundle that has not been read yet, and so may be a signal or have a reservation."""
        may_be_favoured = size < min(SIGNAL_BYTES, self._context.config.quota) or bool(
            self._context.ledger.bookings
        )
        return self.storage.has_room(size - HEADROOM_BYTES * may_be_favoured)

    def receive(self, data: bytes, sender: str, answer: Callable[[Outcome], None]) -> None:
        """`sender` is the node that the convergence layer names, if it names one."""
        context = self._context
        context.count("bundles_received")
        try:
            bundle = Bundle.decode(data)
            known = ExtensionBlocks.of(bundle)
        except Malformed as error:
            context.log.drop("bundle_malformed", f"a bundle from {sender or 'a neighbor'}: {error}")
            self._report_unintelligible(data)
            answer(Outcome.REJECTED)
            return
        came_from = (known.previous_node and known.previous_node.node) or sender or bundle.primary.source.node
        held = BundleMetadata.of(bundle, known, len(data), context.now, came_from or "?")
        if reason := self._fault(held, known):
            self._report_reception(held, known)
            self._report_deletion(held, reason)
            self.origin.signal(held, known, reason)
            answer(Outcome.ACKNOWLEDGED)
        elif self._is_signal(held, bundle):
            answer(Outcome.ACKNOWLEDGED)
        else:
            self._admit(held, data, (bundle, known), answer)

    def _admit(
        self, held: BundleMetadata, data: bytes, contents: Contents, answer: Callable[[Outcome], None]
    ) -> None:
        context, known = self._context, contents[1]
        try:
            is_repeat = self._is_repeat(held)
        except (
            Unreadable
        ) as error:  # To guess would either lose it or deliver it twice, so its sender keeps it.
            context.log.drop("store_read", f"bundle {held.id}: the store cannot be read: {error}")
            self.origin.signal(held, known, Reason.DEPLETED_STORAGE)
            answer(Outcome.FULL)
            return
        if is_repeat:
            context.count("bundles_duplicate")
            self.origin.signal(held, known, Reason.NONE)
            answer(Outcome.ACKNOWLEDGED)
        elif self._is_too_large(held):
            context.log.drop("bundle_too_large", f"bundle {held.id}: the whole is more than we can hold")
            self.origin.signal(held, known, Reason.TRAFFIC_PARED)
            answer(Outcome.REJECTED)
        else:
            self.storage.put(held, data, contents, partial(self._stored, held, known, answer))

    def _stored(
        self, held: BundleMetadata, known: ExtensionBlocks, answer: Callable[[Outcome], None], is_stored: bool
    ) -> None:
        if is_stored:
            self._report_reception(held, known)
            self._dispatch(held, [])
        else:
            self._context.log.drop(
                "bundle_refused", f"bundle {held.id} from {held.sender}: the store is full"
            )
        self.origin.signal(held, known, Reason.NONE if is_stored else Reason.DEPLETED_STORAGE)
        answer(Outcome.ACKNOWLEDGED if is_stored else Outcome.FULL)

    def _fault(self, held: BundleMetadata, known: ExtensionBlocks) -> Reason | None:
        """Why it is to be deleted at once."""
        primary = held.primary
        if not primary.destination.node or LOCAL_NODE in (primary.destination.node, primary.source.node):
            return Reason.DESTINATION_UNAVAILABLE
        if fatal := [block for block in known.unknown if block.flags & bp.DELETE_IF_UNKNOWN]:
            return (
                Reason.BLOCK_UNINTELLIGIBLE
                if fatal[0].type in blocks.UNDERSTOOD
                else Reason.BLOCK_UNSUPPORTED
            )
        if held.expires <= self._context.now:
            return Reason.LIFETIME_EXPIRED
        if known.hop_limit and known.hop_count + (not self._is_local(held)) > known.hop_limit:
            return Reason.HOP_LIMIT_EXCEEDED
        return None

    def _is_too_large(self, held: BundleMetadata) -> bool:
        config = self._context.config
        is_endless = self._is_local(held) and held.total > min(config.quota, config.largest_bundle)
        return is_endless or held.size > config.largest_bundle

    def _is_local(self, held: BundleMetadata) -> bool:
        return self._context.is_ours(held.primary.destination.node)

    def _is_signal(self, held: BundleMetadata, bundle: Bundle) -> bool:
        """A custody signal is acted on unstored, since it may be what frees the store."""
        if held.primary.flags & bp.IS_ADMINISTRATIVE and self._is_local(held):
            if self.transfers.hear(held, bundle):
                return True
            with suppress(Malformed):
                if isinstance(record := decode_record(bundle.payload.data), CustodySignal):
                    self.forwarder.transmission.receive_signal(record)
                    return True
        return False

    def _is_repeat(self, held: BundleMetadata) -> bool:
        return (self.delivery if self._is_local(held) else self._repeats).is_repeat(held)

    def _dispatch(self, held: BundleMetadata, forwarded: list[Extent], is_restored: bool = False) -> None:
        try:
            is_repeat = self._is_repeat(held)  # Asked again, since two copies can be written in one batch.
        except Unreadable as error:
            self.storage.report_damage(held.number, error)
            self.storage.discard(held, erase=False)
            return
        if is_repeat:
            self._context.count("bundles_duplicate")
            self.storage.discard(held)
        elif self._is_local(held):
            if not self.transfers.take(held, is_restored):
                self.delivery.add(held)
        else:
            older, floods = self._repeats.hold(held)
            if older:
                self.forwarder.yard.remove(older)
                self.storage.discard(older)
            self.forwarder.add(held, forwarded, floods)

    def _originate(self, bundle: Bundle, data: bytes, done: Callable[[BundleMetadata | None], None]) -> None:
        held, contents = self._hold(bundle, data)

        def stored(is_stored: bool) -> None:
            if is_stored:
                self._context.count("bundles_created")
                self._dispatch(held, [])
            done(held if is_stored else None)

        self.storage.put(held, data, contents, stored)

    def _originate_all(self, bundles: list[Bundle], done: Callable[[bool], None]) -> None:
        """All or none, since they are written in one batch."""
        encoded, results = [bundle.encode() for bundle in bundles], []

        def stored(held: BundleMetadata | None) -> None:
            results.append(held)
            if len(results) == len(bundles):
                done(all(results))

        if not self.storage.has_room(sum(map(len, encoded))):
            done(False)
            return
        for bundle, data in zip(bundles, encoded, strict=True):
            self._originate(bundle, data, stored)

    def _hold(self, bundle: Bundle, data: bytes) -> tuple[BundleMetadata, Contents]:
        known = ExtensionBlocks.of(bundle)
        return BundleMetadata.of(bundle, known, len(data), self._context.now, ""), (bundle, known)

    def _dispatch_record(self, bundle: Bundle, is_durable: bool) -> None:
        if is_durable:
            self._originate(bundle, bundle.encode(), lambda _: None)
            return
        held, contents = self._hold(bundle, bundle.encode())
        if not self._is_local(held):
            if oldest := self.storage.keep_in_memory(held, contents, _MAX_SIGNALS):
                self._delete(oldest, Reason.DEPLETED_STORAGE)
            self._dispatch(held, [])

    def _forwarded(self, held: BundleMetadata, has_left: bool) -> None:
        self._repeats.let_go(held, has_left)
        self.storage.discard(held, erase=has_left)
        if has_left:
            self._context.count("bundles_forwarded")
            self.origin.report(held, "forwarding")

    def _expire(self, held: BundleMetadata) -> None:
        if self._is_local(held):
            if not self.transfers.warden.expire(held):
                self.delivery.expire(held)
        else:
            self._delete(held, Reason.LIFETIME_EXPIRED)

    def _delete(self, held: BundleMetadata, reason: Reason) -> None:
        self._repeats.let_go(held, has_left=False)
        self.forwarder.yard.remove(held)
        self.storage.discard(held)
        self._report_deletion(held, reason)

    def _report_reception(self, held: BundleMetadata, known: ExtensionBlocks) -> None:
        self.origin.report(held, "reception")
        if any(block.flags & bp.REPORT_IF_UNKNOWN for block in known.unknown):
            self.origin.report(held, "reception", Reason.BLOCK_UNSUPPORTED, unasked=True)

    def _report_deletion(self, held: BundleMetadata, reason: Reason) -> None:
        what = f"bundle {held.id} for {held.primary.destination}: {reason_text(reason)}"
        self._context.log.drop(f"bundle_{reason.name.lower()}", what)
        self.origin.report(held, "deletion", reason)

    def _report_unintelligible(self, data: bytes) -> None:
        """Possible where the primary block is sound, and is all that identifies the bundle."""
        with suppress(Malformed):
            primary = Primary.decode(*cbor.read(data, 1))
            if primary.crc_type and primary.total is None:
                held, _ = self._hold(Bundle(primary, (), Block.of(bp.PAYLOAD, 1, 0, bp.NO_CRC, b"")), data)
                self.origin.report(held, "deletion", Reason.BLOCK_UNINTELLIGIBLE)
