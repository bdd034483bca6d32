"""Creates the bundles that originate on this node (RFC 9171 5.1, 5.2).

These are applications' bundles, status reports, custody signals and reservation messages.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from random import Random
from typing import Annotated, Literal

from msgspec import Meta

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.security.contexts import MAX_PLAINTEXT_BYTES
from spaceospf.dtn.security.protection import Protector
from spaceospf.dtn.storage.manager import StorageManager
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import CustodySignal, Reason, StatusReport, reason_text
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle, Primary
from spaceospf.dtn.wire.eid import LOCAL_NODE, NULL, Eid
from spaceospf.dtn.wire.stored import Data
from spaceospf.formats.toml import Table
from spaceospf.model.errors import InputError, error_context
from spaceospf.model.events import EventLog
from spaceospf.model.size import format_size
from spaceospf.model.time import Duration
from spaceospf.model.timers import Timers

Status = Literal["reception", "forwarding", "delivery", "deletion"]
Stored = Callable[[BundleMetadata | None], None]
"""Called with a bundle once it is on disk, or with None if the store is full."""

_CRC_TYPES = {"crc16": bp.CRC_16, "crc32c": bp.CRC_32C}
_MIN_RECORD_LIFETIME_S = 86400.0
_MAX_SECURITY_BYTES = 1 << 14
"""More than any rules can add to a new bundle."""


class Request(Table, frozen=True, kw_only=True):
    """The options that an application gives for a bundle that it sends."""

    to: str
    source: str | None = None
    lifetime: Duration = Duration(7 * 86400)
    priority: blocks.Priority = "normal"
    critical: bool = False
    custody: bool = False
    fragment: bool = True
    hop_limit: Annotated[int, Meta(ge=1, le=255)] = 128
    crc: Literal["crc16", "crc32c"] = "crc32c"
    report: tuple[Status, ...] = ()
    report_to: str | None = None
    deadline: Duration | None = None


class Originator:
    """Creates bundles, and passes them to storage."""

    def __init__(
        self,
        config: DtnConfig,
        local_nodes: tuple[str, ...],
        timers: Timers,
        log: EventLog,
        rng: Random,
        storage: StorageManager,
        protector: Protector,
    ) -> None:
        self._config, self._local_nodes, self._timers, self._log = config, local_nodes, timers, log
        self._storage, self.protector = storage, protector
        # The sequence number starts at random, so that IDs differ after a restart even if the clock has stepped
        # back.
        self._sequence = rng.randrange(1 << 24)
        self._endpoints = lru_cache(256)(self._parse_endpoints)

    def send(self, request: Request, payload: Data, done: Stored = lambda _: None) -> None:
        """Create an application's bundle and store it. Raises `InputError`."""
        bundle = self.create_within(self._config.max_bundle_bytes, request, payload)
        self.protector.protect(bundle, partial(self._store_protected, done))

    def _store_protected(self, done: Stored, bundle: Bundle | None, release: Callable[[], None]) -> None:
        def stored(metadata: BundleMetadata | None) -> None:
            release()
            done(metadata)

        if bundle:
            self.store(bundle, stored)
        else:
            stored(None)

    def store(self, bundle: Bundle, done: Stored = lambda _: None) -> None:
        """Store a new bundle. `BundleProtocolAgent.batch_written` dispatches it, and then calls `done`."""
        extensions = ExtensionBlocks.of(bundle)
        metadata = BundleMetadata.of(bundle, extensions, bundle.size, self._timers.now, "")
        self._storage.put(
            metadata, (bundle, extensions), lambda is_stored: done(metadata if is_stored else None)
        )

    def store_all(self, bundles: list[Bundle], done: Callable[[bool], None]) -> None:
        """Store new bundles in one batch, so that either all or none of them reach the disk."""
        results = []

        def stored(metadata: BundleMetadata | None) -> None:
            results.append(metadata)
            if len(results) == len(bundles):
                done(all(results))

        if not self._storage.has_capacity(sum(bundle.size for bundle in bundles)):
            done(False)
            return
        for bundle in bundles:
            self.store(bundle, stored)

    def create_within(self, limit: int, request: Request, payload: Data) -> Bundle:
        """Create an application's bundle, which is not yet protected.

        Raises `InputError` if it is invalid, or would be larger than `limit` with its security blocks.
        """
        bundle = self._build(request, payload)
        size = bundle.size
        if size > min(limit, MAX_PLAINTEXT_BYTES) - _MAX_SECURITY_BYTES:
            size = self.protector.protected_size(bundle)
        if size > limit:
            key = "dtn.largest_bundle" if self._config.largest_bundle else "the limit"
            raise InputError(
                f"the bundle would be {format_size(size)}, and {key} is {format_size(limit)}; {self._hint(limit)}"
            )
        return bundle

    def _hint(self, limit: int) -> str:
        if limit < self._config.max_bundle_bytes:
            return "split the data, or send it without a deadline"
        return f"split the data, or raise {'that limit' if self._config.largest_bundle else 'dtn.quota'}"

    def create(self, request: Request, payload: bytes, flags: int = 0) -> Bundle:
        """Build a small bundle, with the security blocks that the rules ask for. Raises `InputError`."""
        return self.protector.at_once(self._build(request, payload, flags))

    def _build(self, request: Request, payload: Data, flags: int = 0) -> Bundle:
        """Build a bundle with a new ID. Raises `InputError`."""
        destination, source, report_to = self._endpoints(
            request.to, request.source, request.report_to, bool(request.report)
        )
        if not request.lifetime:
            raise InputError('lifetime: is zero; write a duration such as "2h"')
        if not source.node and (request.report or request.custody):
            raise InputError("source: an anonymous bundle can have no reports or custody; give a source")
        for status in request.report:
            flags |= bp.REPORT_FLAGS[status] | bp.REPORT_TIME
        if not request.fragment or not source.node:
            flags |= bp.MUST_NOT_FRAGMENT
        self._sequence = (self._sequence + 1) % 2**31
        timestamp, crc_type = (bp.to_dtn_time(self._timers.now), self._sequence), _CRC_TYPES[request.crc]
        lifetime_ms = max(1, round(request.lifetime * 1000))
        primary = Primary.of(flags, crc_type, (destination, source, report_to), timestamp, lifetime_ms)
        service = [blocks.PRIORITY_NAMES.index(request.priority), blocks.CRITICAL * request.critical]
        values: dict[int, object] = {
            blocks.HOP_COUNT: [request.hop_limit, 0],
            blocks.AGE: None if timestamp[0] else 0,
            blocks.SERVICE: service if request.critical or request.priority != "normal" else None,
            blocks.CUSTODY: NULL.encode() if request.custody else None,
        }
        return blocks.rewrite(
            Bundle(primary, (), bp.payload_block(0, crc_type, payload)), ExtensionBlocks(), values
        )

    def report(
        self,
        metadata: BundleMetadata,
        status: Status,
        reason: Reason = Reason.NONE,
        is_for_block: bool = False,
    ) -> None:
        """Send a status report if the bundle requests it, or if one of its blocks does (`is_for_block`)."""
        primary = metadata.primary
        is_asked = is_for_block or primary.flags & bp.REPORT_FLAGS[status]
        is_allowed = self._config.status_reports and not primary.flags & bp.IS_ADMINISTRATIVE
        if is_asked and is_allowed and primary.source.node and primary.report_to.is_addressable:
            time = bp.to_dtn_time(self._timers.now) if primary.flags & bp.REPORT_TIME else None
            self._log.count("status_reports_sent")
            record = StatusReport({status: time}, reason, metadata.subject)
            self.store(self._create_record(record, primary.report_to, metadata))

    def report_deletion(self, metadata: BundleMetadata, reason: Reason) -> None:
        """Log and count a deletion, and send a status report if the bundle requests one."""
        what = f"bundle {metadata.id} for {metadata.primary.destination}: {reason_text(reason)}"
        self._log.drop(f"bundle_{reason.name.lower()}", what)
        self.report(metadata, "deletion", reason)

    def create_custody_signal(
        self, metadata: BundleMetadata, extensions: ExtensionBlocks, reason: Reason
    ) -> Bundle | None:
        """Create the signal that accepts custody or gives the `reason` to refuse it, if the custodian wants one."""
        if metadata.wants_custody and extensions.custodian and extensions.custodian.is_addressable:
            self._log.count("custody_signals_sent")
            signal = CustodySignal(reason, extensions.hop_count, metadata.subject)
            return self._create_record(signal, extensions.custodian, metadata)
        return None

    def _create_record(self, record: StatusReport | CustodySignal, to: Eid, about: BundleMetadata) -> Bundle:
        is_signal = isinstance(record, CustodySignal)
        lifetime_s = max(_MIN_RECORD_LIFETIME_S, about.expires - about.received)
        request = Request(
            to=str(to), lifetime=Duration(lifetime_s), priority="expedited" if is_signal else "normal"
        )
        return self.create(request, record.encode(), bp.IS_ADMINISTRATIVE)

    def _parse_endpoints(
        self, to: str, sender: str | None, reported_to: str | None, has_reports: bool
    ) -> tuple[Eid, Eid, Eid]:
        endpoints = []
        for key, text in (("to", to), ("source", sender), ("report_to", reported_to)):
            with error_context(key):
                endpoint = Eid.of_node(self._config.node) if text is None else Eid.parse(text)
            is_renamed = endpoint.node == LOCAL_NODE and self._config.node[0].isdigit()
            endpoints.append(endpoint._replace(node=str(self._config.node)) if is_renamed else endpoint)
        destination, source, report_to = endpoints
        if not destination.node:
            raise InputError(f'to: "{to}" is the null endpoint, which has no members; name another')
        if source.node and source.node not in self._local_nodes:
            raise InputError(
                f'source: "{source}" is not of this node, {Eid.of_node(self._config.node)}; use a local endpoint'
            )
        if LOCAL_NODE in (source.node, report_to.node):
            raise InputError("source: this node has no number for `ipn:!` to stand for; write a dtn endpoint")
        return destination, source, report_to if reported_to else source if has_reports else NULL
