"""Bundle reception (RFC 9171 5.6): check a bundle from a CLA, store it, and then acknowledge it."""

from contextlib import suppress
from functools import partial

from spaceospf.dtn.bpa.deletion import reason_to_delete
from spaceospf.dtn.bpa.dispatch import Dispatcher
from spaceospf.dtn.bpa.incoming import IncomingBundle
from spaceospf.dtn.bpa.security import SecurityStage
from spaceospf.dtn.cla.base import Answer, Outcome
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation.manager import ReservationManager
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.security.contexts import SecurityError
from spaceospf.dtn.security.policy import AT_ONCE_BYTES, SecurityPolicy, Treatment
from spaceospf.dtn.storage.backend import Unreadable
from spaceospf.dtn.storage.manager import HEADROOM_BYTES, Contents, StorageManager
from spaceospf.dtn.storage.metadata import SIGNAL_BYTES, BundleMetadata
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.admin import CustodySignal, Reason, decode_record
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Block, Bundle, Primary
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.steps import finish
from spaceospf.model.timers import Timers


class Reception:
    """The induct that every CLA passes its bundles to."""

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        reservation_table: ReservationTable,
        storage: StorageManager,
        originator: Originator,
        forwarder: Forwarder,
        reservations: ReservationManager,
        dispatcher: Dispatcher,
        policy: SecurityPolicy,
        security: SecurityStage,
    ) -> None:
        self._policy, self._security = policy, security
        self._config, self._timers, self._log = config, timers, log
        self._reservation_table, self._storage, self._originator = reservation_table, storage, originator
        self._forwarder, self._reservations, self._dispatcher = forwarder, reservations, dispatcher

    def has_capacity(self, size: int) -> bool:
        """Whether a bundle that has not been read yet might fit. It may be a signal, or have a reservation."""
        may_use_headroom = size < min(SIGNAL_BYTES, self._config.quota) or bool(
            self._reservation_table.by_transfer
        )
        self._security.make_room(size, is_for_verified=False)
        if size <= AT_ONCE_BYTES and self._security.has_failures:
            return True  # If it is verified, it may take the place of parts that have failed.
        return self._storage.has_capacity(size - HEADROOM_BYTES * may_use_headroom)

    def begin(self, sender: str) -> IncomingBundle:
        return IncomingBundle(self, sender, self._storage.open_payload, self._config.max_memory_bytes)

    def receive(self, data: bytes, sender: str, answer: Answer) -> None:
        """Process an encoded bundle. `sender` is the previous hop if the CLA knows it, and is otherwise empty."""
        try:
            bundle = Bundle.decode(data)
        except Malformed as error:
            self.reject_malformed(data, sender, error)
            answer(Outcome.REJECTED)
        else:
            self.receive_decoded(bundle, sender, answer)

    def reject_malformed(self, start: bytes, sender: str, error: Malformed) -> None:
        """Count and report a bundle that does not decode. `start` holds at least its primary block."""
        self._log.count("bundles_received")
        self._log.drop("bundle_malformed", f"a bundle from {sender or 'a neighbor'}: {error}")
        self._report_unintelligible(start)

    def receive_decoded(self, bundle: Bundle, sender: str, answer: Answer) -> None:
        try:
            extensions = ExtensionBlocks.of(bundle)
        except Malformed as error:
            self.reject_malformed(b"\x9f" + bundle.primary.encoded, sender, error)
            answer(Outcome.REJECTED)
            return
        self._log.count("bundles_received")
        came_from = (
            (extensions.previous_node and extensions.previous_node.node)
            or sender
            or bundle.primary.source.node
        )
        metadata = BundleMetadata.of(bundle, extensions, bundle.size, self._timers.now, came_from or "?")
        if (treatment := self._policy.for_received(bundle)) is None:
            self._accept(metadata, (bundle, extensions), sender, answer)
            return
        try:
            secured = self._secure(treatment, metadata, (bundle, extensions))
        except SecurityError as error:
            # Nothing is remembered, and no custody signal is sent, because the ID may be that of a true bundle.
            self._log.drop(error.counter, f"bundle {metadata.id} from {metadata.sender}: {error}")
            self._originator.report(metadata, "deletion", error.reason)
            answer(Outcome.REJECTED)
        else:
            self._accept(*secured, sender, answer)

    def _secure(
        self, treatment: Treatment, metadata: BundleMetadata, contents: Contents
    ) -> tuple[BundleMetadata, Contents]:
        """Apply BPSec to a small, whole bundle. Mark any other for the security stage. Raises `SecurityError`."""
        bundle = contents[0]
        if (
            bundle.primary.total is not None
            or metadata.length > AT_ONCE_BYTES
            or not isinstance(bundle.payload, Block)
        ):
            treatment.screen(bundle)
            metadata.is_unverified, metadata.fingerprint = True, 0
            return metadata, contents
        bundle = finish(treatment.apply(bundle))
        try:
            extensions = ExtensionBlocks.of(bundle)
        except Malformed as error:
            raise SecurityError(Reason.BLOCK_UNINTELLIGIBLE, str(error)) from None
        treatment.count(self._log)
        if treatment.checks:
            self._security.make_room(bundle.size, is_for_verified=True)
        result = BundleMetadata.of(bundle, extensions, bundle.size, metadata.received, metadata.sender)
        # Two copies that were encrypted separately differ, and must still count as duplicates.
        result.fingerprint = 0 if treatment.checks else metadata.fingerprint
        return result, (bundle, extensions)

    def _accept(self, metadata: BundleMetadata, contents: Contents, sender: str, answer: Answer) -> None:
        (bundle, extensions), is_local = contents, self._dispatcher.is_local(metadata)
        if reason := reason_to_delete(metadata, extensions, is_local, self._timers.now):
            self._report_reception(metadata, extensions)
            self._originator.report_deletion(metadata, reason)
            self._signal_custodian(metadata, extensions, reason)
            answer(Outcome.ACKNOWLEDGED)
        elif is_local and not metadata.is_unverified and self._process_signal(metadata, bundle):
            answer(Outcome.ACKNOWLEDGED)
        else:
            self._admit(metadata, contents, answer, bool(sender or extensions.custodian))

    def _admit(
        self,
        metadata: BundleMetadata,
        contents: Contents,
        answer: Answer,
        may_postpone: bool,
    ) -> None:
        """Store the bundle, unless it is a duplicate or is too large. `may_postpone` is False for plain UDP."""
        extensions = contents[1]
        try:
            if metadata.is_unverified:
                is_duplicate = self._security.is_duplicate(metadata, contents[0])
            else:
                is_duplicate = self._dispatcher.is_duplicate(metadata)
        except Unreadable as error:
            # A wrong guess would lose the bundle or deliver it twice, so the sender must keep it.
            self._log.drop("store_read", f"bundle {metadata.id}: the store cannot be read: {error}")
            self._signal_custodian(metadata, extensions, Reason.DEPLETED_STORAGE)
            answer(Outcome.FULL)
            return
        if is_duplicate:
            self._log.count("bundles_duplicate")
            self._report_reception(metadata, extensions)
            self._signal_custodian(metadata, extensions, Reason.NONE)
            answer(Outcome.ACKNOWLEDGED)
        elif self._is_too_large(metadata):
            self._log.drop("bundle_too_large", f"bundle {metadata.id}: it is larger than this node can hold")
            self._signal_custodian(metadata, extensions, Reason.TRAFFIC_PARED)
            answer(Outcome.REJECTED)
        elif metadata.is_unverified or (
            may_postpone and metadata.primary.total is not None and self._dispatcher.is_local(metadata)
        ):
            self._admit_for_reassembly(metadata, contents, answer, may_postpone)
        else:
            self._security.make_room(metadata.size, is_for_verified=False)
            self._storage.put(metadata, contents, partial(self._stored, metadata, extensions, answer))

    def _admit_for_reassembly(
        self, metadata: BundleMetadata, contents: Contents, answer: Answer, may_postpone: bool
    ) -> None:
        """Store a fragment for this node or for the security stage, unless its ADU has no room to become complete.

        The sender is then not told that the store is full, because it must go on sending the other ADUs' fragments.
        """
        extensions = contents[1]
        budget = self._security if metadata.is_unverified else self._dispatcher.reassembly_budget

        def stored(is_stored: bool) -> None:
            self._stored(metadata, extensions, answer, is_stored)
            budget.release(metadata)

        if metadata.whole_id in self._reservation_table.by_transfer or self._security.admits(
            metadata, may_postpone
        ):
            budget.hold(metadata)
            self._storage.put(metadata, contents, stored)
        else:
            self._log.drop(
                "bundle_refused", f"bundle {metadata.id}: the store has no room to reassemble it yet"
            )
            self._signal_custodian(metadata, extensions, Reason.TRAFFIC_PARED)
            answer(Outcome.POSTPONED)

    def _stored(
        self,
        metadata: BundleMetadata,
        extensions: ExtensionBlocks,
        answer: Answer,
        is_stored: bool,
    ) -> None:
        """Dispatch and acknowledge a bundle that is now on disk, or refuse one that could not be stored."""
        if is_stored:
            self._report_reception(metadata, extensions)
            self._security.dispatch(metadata, [])
        else:
            self._log.drop(
                "bundle_refused", f"bundle {metadata.id} from {metadata.sender}: the store is full"
            )
        self._signal_custodian(metadata, extensions, Reason.NONE if is_stored else Reason.DEPLETED_STORAGE)
        answer(Outcome.ACKNOWLEDGED if is_stored else Outcome.FULL)

    def _is_too_large(self, metadata: BundleMetadata) -> bool:
        config = self._config
        if metadata.is_unverified and metadata.total > min(
            self._security.limit_bytes, config.max_bundle_bytes
        ):
            return True
        cannot_reassemble = self._dispatcher.is_local(metadata) and metadata.total > min(
            config.quota, config.max_bundle_bytes
        )
        return cannot_reassemble or metadata.size > config.max_bundle_bytes

    def _process_signal(self, metadata: BundleMetadata, bundle: Bundle) -> bool:
        """Act on a custody signal or a reservation message, and return whether the bundle was one.

        A signal is not stored, because it may be what frees a full store.
        """
        if metadata.primary.flags & bp.IS_ADMINISTRATIVE:
            if self._reservations.receive_signal(metadata, bundle):
                return True
            with suppress(Malformed):
                if isinstance(record := decode_record(bundle.record_bytes), CustodySignal):
                    self._forwarder.receive_custody_signal(record, partial(self._may_answer_for, metadata))
                    return True
        return False

    def _may_answer_for(self, signal: BundleMetadata, neighbor: str) -> bool:
        """If a rule protects the signals of a neighbor, then no other source may answer in its place."""
        if signal.primary.source.node == neighbor or not self._policy.checks_records_of(neighbor):
            return True
        self._log.drop(
            "bundle_missing_security",
            f"a custody signal from {signal.primary.source}: a rule requires one that {Eid.of_node(neighbor)} protects",
        )
        return False

    def _signal_custodian(
        self, metadata: BundleMetadata, extensions: ExtensionBlocks, reason: Reason
    ) -> None:
        if signal := self._originator.create_custody_signal(metadata, extensions, reason):
            self._forwarder.forward_signal(signal)

    def _report_reception(self, metadata: BundleMetadata, extensions: ExtensionBlocks) -> None:
        self._originator.report(metadata, "reception")
        if any(block.flags & bp.REPORT_IF_UNKNOWN for block in extensions.unknown):
            self._originator.report(metadata, "reception", Reason.BLOCK_UNSUPPORTED, is_for_block=True)

    def _report_unintelligible(self, data: bytes) -> None:
        """Report the reception and deletion of a malformed bundle, if its primary block is valid and identifies it."""
        with suppress(Malformed):
            primary = Primary.decode(*cbor.read(data, 1))
            if primary.crc_type and primary.total is None:
                bundle = Bundle(primary, (), Block.of(bp.PAYLOAD, 1, 0, bp.NO_CRC, b""))
                metadata = BundleMetadata.of(
                    bundle, ExtensionBlocks.of(bundle), len(data), self._timers.now, ""
                )
                self._originator.report(metadata, "reception")
                self._originator.report(metadata, "deletion", Reason.BLOCK_UNINTELLIGIBLE)
