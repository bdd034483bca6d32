"""Bundles that start here: applications', status reports and custody signals (RFC 9171 5.1, 5.2)."""

from collections.abc import Callable
from functools import lru_cache
from typing import Annotated, Literal

from msgspec import Meta

from spaceospf.dtn.context import Context
from spaceospf.dtn.storage.metadata import BundleMetadata
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import CustodySignal, Reason, StatusReport
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Block, Bundle, Primary
from spaceospf.dtn.wire.eid import LOCAL_NODE, NULL, Eid
from spaceospf.formats.toml import Table
from spaceospf.model.errors import InputError, blame
from spaceospf.model.time import Duration

Status = Literal["reception", "forwarding", "delivery", "deletion"]

_CRC_TYPES = {"crc16": bp.CRC_16, "crc32c": bp.CRC_32C}
_MIN_RECORD_LIFETIME_S = 86400.0


class Request(Table, frozen=True, kw_only=True):
    """What an application asks of a bundle."""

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


class Origin:
    """`dispatch` takes a record of ours, and whether it is to be stored."""

    def __init__(self, context: Context, dispatch: Callable[[Bundle, bool], None]) -> None:
        self._context, self._dispatch = context, dispatch
        # From a random start, so that IDs differ after a restart even if the clock has stepped back.
        self._sequence = context.random.randrange(1 << 24)
        self._ends = lru_cache(256)(self._read_ends)

    def create(self, request: Request, payload: bytes, flags: int = 0) -> Bundle:
        """Raises `InputError`."""
        destination, source, report_to = self._ends(
            request.to, request.source, request.report_to, bool(request.report)
        )
        if not request.lifetime:
            raise InputError('lifetime: is zero; write a duration such as "2h"')
        if not source.node and (request.report or request.custody):
            raise InputError("source: an anonymous bundle can have no reports or custody; give a source")
        for status in request.report:
            flags |= bp.REPORT_FLAGS[status] | bp.REPORT_TIME
        flags |= bp.MUST_NOT_FRAGMENT * (not request.fragment or not source.node)
        self._sequence = (self._sequence + 1) % 2**31
        timestamp, crc_type = (bp.to_dtn_time(self._context.now), self._sequence), _CRC_TYPES[request.crc]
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
            Bundle(primary, (), Block.of(bp.PAYLOAD, 1, 0, crc_type, payload)), ExtensionBlocks(), values
        )

    def report(
        self, held: BundleMetadata, status: Status, reason: Reason = Reason.NONE, unasked: bool = False
    ) -> None:
        """If the bundle asks for it, or else a block does."""
        primary = held.primary
        is_asked = unasked or primary.flags & bp.REPORT_FLAGS[status]
        is_allowed = self._context.config.status_reports and not primary.flags & bp.IS_ADMINISTRATIVE
        if is_asked and is_allowed and primary.source.node and primary.report_to.is_addressable:
            time = bp.to_dtn_time(self._context.now) if primary.flags & bp.REPORT_TIME else None
            self._context.count("status_reports_sent")
            self._send(StatusReport({status: time}, reason, held.subject), primary.report_to, held)

    def signal(self, held: BundleMetadata, known: ExtensionBlocks, reason: Reason) -> None:
        """Tell the custodian, if there is one, that custody is accepted, or why not."""
        if held.wants_custody and known.custodian and known.custodian.is_addressable:
            self._context.count("custody_signals_sent")
            self._send(CustodySignal(reason, known.hop_count, held.subject), known.custodian, held)

    def _send(self, record: StatusReport | CustodySignal, to: Eid, about: BundleMetadata) -> None:
        is_signal = isinstance(record, CustodySignal)
        lifetime_s = max(_MIN_RECORD_LIFETIME_S, about.expires - about.received)
        request = Request(
            to=str(to), lifetime=Duration(lifetime_s), priority="expedited" if is_signal else "normal"
        )
        self._dispatch(self.create(request, record.encode(), bp.IS_ADMINISTRATIVE), not is_signal)

    def _read_ends(
        self, to: str, sender: str | None, reported_to: str | None, has_reports: bool
    ) -> tuple[Eid, Eid, Eid]:
        context = self._context
        ends = []
        for key, text in (("to", to), ("source", sender), ("report_to", reported_to)):
            with blame(key):
                end = Eid.of_node(context.node) if text is None else Eid.parse(text)
            is_renamed = end.node == LOCAL_NODE and context.node[0].isdigit()
            ends.append(end._replace(node=str(context.node)) if is_renamed else end)
        destination, source, report_to = ends
        if not destination.node:
            raise InputError(f'to: "{to}" is the null endpoint, which has no members; name another')
        if source.node and not context.is_ours(source.node):
            raise InputError(
                f'source: "{source}" is not of this node, {Eid.of_node(context.node)}; write one that is'
            )
        if LOCAL_NODE in (source.node, report_to.node):
            raise InputError("source: this node has no number for `ipn:!` to stand for; write a dtn endpoint")
        return destination, source, report_to if reported_to else source if has_reports else NULL
