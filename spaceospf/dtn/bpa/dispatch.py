"""Bundle dispatching: a stored bundle is either delivered on this node or forwarded (RFC 9171 5.3)."""

from spaceospf.dtn.bpa.delivery import Delivery
from spaceospf.dtn.bpa.reassembly import ReassemblyBudget
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.manager import ReservationManager
from spaceospf.dtn.storage.backend import Unreadable
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.model.events import EventLog
from spaceospf.model.extents import Extent


class Dispatcher:
    def __init__(
        self,
        local_nodes: tuple[str, ...],
        log: EventLog,
        storage: StorageManager,
        forwarder: Forwarder,
        reservations: ReservationManager,
        delivery: Delivery,
    ) -> None:
        self._local_nodes, self._log, self._storage = local_nodes, log, storage
        self._forwarder, self._reservations, self._delivery = forwarder, reservations, delivery

    @property
    def reassembly_budget(self) -> ReassemblyBudget:
        return self._delivery.budget

    def is_local(self, metadata: BundleMetadata) -> bool:
        """Whether the bundle is addressed to this node."""
        return metadata.primary.destination.node in self._local_nodes

    def is_duplicate(self, metadata: BundleMetadata) -> bool:
        """Whether the bundle repeats one that this node has had. Raises `Unreadable`."""
        if self.is_local(metadata):
            return self._delivery.is_duplicate(metadata)
        return self._forwarder.is_duplicate(metadata)

    def dispatch(self, metadata: BundleMetadata, forwarded: list[Extent], is_restored: bool = False) -> None:
        """Pass on a stored bundle. `forwarded` lists the parts of its payload that were sent before a restart."""
        if not self.is_local(metadata):
            self._forwarder.forward(metadata, forwarded)
            return
        try:
            # Reception has checked this too, but two copies can be written in one batch.
            is_duplicate = self._delivery.is_duplicate(metadata)
        except Unreadable as error:
            self._storage.report_damage(metadata.number, error)
            self._storage.discard(metadata, erase=False)
            return
        if is_duplicate:
            self._log.count("bundles_duplicate")
            self._storage.discard(metadata)
        elif not self._reservations.receive_request(metadata, is_restored):
            self._delivery.add(metadata)
