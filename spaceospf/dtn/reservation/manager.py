"""The entry points for transfers with a deadline, and for the reservation messages that this node receives."""

from collections.abc import Callable
from functools import partial
from random import Random

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.origination import Originator, Request
from spaceospf.dtn.reservation.admission import AdmissionControl
from spaceospf.dtn.reservation.requester import DeadlineTransfer, ReservationRequester
from spaceospf.dtn.reservation.sender import MessageSender
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE, Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import Kind, Message
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timers


class ReservationManager:
    """Passes each event to the `requester` if this node is the transfer's source, or else to `admission`."""

    def __init__(
        self,
        config: DtnConfig,
        local_nodes: tuple[str, ...],
        timers: Timers,
        log: EventLog,
        rng: Random,
        reservation_table: ReservationTable,
        plan: ContactPlanManager,
        storage: StorageManager,
        originator: Originator,
        forwarder: Forwarder,
    ) -> None:
        self._config, self._local_nodes, self._log = config, local_nodes, log
        self._timers, self._storage, self._originator = timers, storage, originator
        loopback = partial(self._process, Eid.of_node(config.node))
        self._sender = MessageSender(local_nodes, timers, originator, forwarder, loopback)
        self.admission = AdmissionControl(
            config, timers, log, reservation_table, storage, forwarder, self._sender
        )
        self.requester = ReservationRequester(
            config, timers, log, rng, reservation_table, plan, forwarder, self._sender, originator
        )

    def send(self, request: Request, payload: bytes, watcher: Callable[[DeadlineTransfer], None]) -> None:
        """Start a transfer with a deadline. Raises `InputError`."""
        bundle = self._originator.create_within(self._config.max_memory_bytes, request, payload)
        if request.critical or not request.fragment or bundle.primary.source.node != self._config.node:
            raise InputError(
                "deadline: cannot be used with `critical`, with fragmentation off, or with the node's alias as source"
            )
        if not request.deadline or request.deadline > request.lifetime:
            raise InputError("deadline: must be more than zero, and no more than the lifetime")
        if bundle.primary.destination.node in self._local_nodes:
            raise InputError("deadline: is for a bundle to another node; remove it")
        deadline = self._timers.now + request.deadline

        def protected(result: Bundle | None, release: Callable[[], None]) -> None:
            assert result, "a payload in memory needs no space on the disk"
            release()
            self.requester.request(result, deadline, watcher)

        self._originator.protector.protect(bundle, protected)

    def receive_signal(self, metadata: BundleMetadata, bundle: Bundle) -> bool:
        """Process an administrative record for this node, and return whether it is finished with.

        A reservation request is not processed here, because it must be stored first.
        """
        try:
            message = Message.decode(bundle.record_bytes)
        except Malformed as error:
            self._log.drop("bundle_record", f"a record from {metadata.primary.source}: {error}")
            return True
        if message is None or message.kind is Kind.ASK:
            return False
        self._process(metadata.primary.source, message)
        return True

    def receive_request(self, metadata: BundleMetadata, is_restored: bool) -> bool:
        """If a stored bundle for this node is a reservation request, pass it to admission control and return True."""
        contents = self._storage.read(metadata) if metadata.primary.flags & IS_ADMINISTRATIVE else None
        try:
            message = Message.decode(contents[0].record_bytes) if contents else None
        except Malformed:
            return False
        if message:
            self.admission.admit(metadata, message, is_restored)
        return message is not None

    def window_missed(self, metadata: BundleMetadata, why: str) -> None:
        """Notify the source that a fragment has lost its reserved window, and is now routed by CGR."""
        self._log.drop(
            "transfer_window", f"the window of bundle {metadata.id}, which is now routed by CGR: {why}"
        )
        if metadata.primary.source.node:
            self._sender.send(
                metadata.primary.source.node, Message(Kind.BROKEN, metadata.whole_id, reason=why)
            )

    def _process(self, source: Eid, message: Message) -> None:
        if message.kind is Kind.CANCEL:
            self.admission.cancel(source, message)
        else:
            self.requester.receive(source.node, message)
