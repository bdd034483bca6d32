"""The administrative element: it answers pings, and logs the status reports that no application asked to receive."""

from contextlib import suppress

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.origination import Originator, Request
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.blocks import PRIORITY_NAMES
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.time import Duration

ECHO_SERVICES = (128, "echo")
MAX_SERVED_BYTES = 16 << 20
"""The reply to a larger ping holds only this much of its payload."""

_MAX_ECHO_S = 365 * 86400


class AdministrativeElement:
    """`send` takes a bundle as from an application."""

    def __init__(self, config: DtnConfig, log: EventLog, originator: Originator) -> None:
        self._config, self._log = config, log
        self._originator = originator

    def is_served(self, metadata: BundleMetadata) -> bool:
        """Whether the agent itself, and no application, receives this bundle."""
        service = metadata.primary.destination.service
        if metadata.primary.flags & IS_ADMINISTRATIVE:
            return not service
        return service in ECHO_SERVICES and self._config.echo

    def serve(self, metadata: BundleMetadata, payload: bytes) -> None:
        """Log an administrative record, or answer a ping."""
        source, log = metadata.primary.source, self._log
        if metadata.primary.flags & IS_ADMINISTRATIVE:
            try:
                log.info(f"{source} reports {decode_record(payload)}")
            except Malformed as error:
                log.drop("bundle_record", f"a record from {source}: {error}", quiet=True)
        elif source.is_addressable and source.service not in ECHO_SERVICES:
            request = Request(
                to=str(source),
                source=str(metadata.primary.destination),
                lifetime=Duration(min(metadata.primary.lifetime_ms / 1000, _MAX_ECHO_S) or 1),
                priority=PRIORITY_NAMES[metadata.priority],
            )
            with suppress(InputError):
                self._originator.send(request, payload)
