"""What the agent answers by itself: pings, and status reports that no application asked to see."""

from collections.abc import Callable
from contextlib import suppress

from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.context import Context
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.blocks import PRIORITY_NAMES
from spaceospf.dtn.wire.bundle import IS_ADMINISTRATIVE
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.time import Duration

ECHO_SERVICES = (128, "echo")

_MAX_ECHO_S = 365 * 86400


class Services:
    """`send` takes a bundle as from an application."""

    def __init__(self, context: Context, send: Callable[[Request, bytes], None]) -> None:
        self._context, self._send = context, send

    def is_served(self, held: BundleMetadata) -> bool:
        service = held.primary.destination.service
        if held.primary.flags & IS_ADMINISTRATIVE:
            return not service
        return service in ECHO_SERVICES and self._context.config.echo

    def serve(self, held: BundleMetadata, payload: bytes) -> None:
        source, log = held.primary.source, self._context.log
        if held.primary.flags & IS_ADMINISTRATIVE:
            try:
                log.info(f"{source} reports {decode_record(payload)}")
            except Malformed as error:
                log.drop("bundle_record", f"a record from {source}: {error}", quiet=True)
        elif source.is_addressable and source.service not in ECHO_SERVICES:
            request = Request(
                to=str(source),
                source=str(held.primary.destination),
                lifetime=Duration(min(held.primary.lifetime_ms / 1000, _MAX_ECHO_S) or 1),
                priority=PRIORITY_NAMES[held.priority],
            )
            with suppress(InputError):
                self._send(request, payload)
