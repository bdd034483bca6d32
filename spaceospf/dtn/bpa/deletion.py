"""Bundle deletion (RFC 9171 5.10): the reasons to delete a bundle when it arrives, and expiration (5.5)."""

from spaceospf.dtn.bpa.delivery import Delivery
from spaceospf.dtn.bpa.security import SecurityStage
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.admission import AdmissionControl
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import Reason
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.eid import LOCAL_NODE


def reason_to_delete(
    metadata: BundleMetadata, extensions: ExtensionBlocks, is_local: bool, now: float
) -> Reason | None:
    """Return why a bundle that has just been received must be deleted, or None if it may be kept."""
    primary = metadata.primary
    if not primary.destination.node or LOCAL_NODE in (primary.destination.node, primary.source.node):
        return Reason.DESTINATION_UNAVAILABLE
    if fatal := [block for block in extensions.unknown if block.flags & bp.DELETE_IF_UNKNOWN]:
        return (
            Reason.BLOCK_UNINTELLIGIBLE
            if fatal[0].type in blocks.SUPPORTED_TYPES
            else Reason.BLOCK_UNSUPPORTED
        )
    if metadata.expires <= now:
        return Reason.LIFETIME_EXPIRED
    if extensions.hop_limit and extensions.hop_count + (not is_local) > extensions.hop_limit:
        return Reason.HOP_LIMIT_EXCEEDED
    return None


class Deletion:
    """Removes each expired bundle from the part of the agent that holds it."""

    def __init__(
        self,
        local_nodes: tuple[str, ...],
        storage: StorageManager,
        forwarder: Forwarder,
        admission: AdmissionControl,
        delivery: Delivery,
        security: SecurityStage,
    ) -> None:
        self._local_nodes, self._storage, self._security = local_nodes, storage, security
        self._forwarder, self._admission, self._delivery = forwarder, admission, delivery

    def delete_expired(self) -> None:
        for metadata in self._storage.take_expired():
            if metadata.is_unverified:
                self._security.expire(metadata)
            elif metadata.primary.destination.node not in self._local_nodes:
                self._forwarder.delete(metadata, Reason.LIFETIME_EXPIRED)
            elif not self._admission.expire(metadata):
                self._delivery.expire(metadata)
