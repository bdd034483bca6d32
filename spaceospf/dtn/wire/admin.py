"""Administrative records: status reports (RFC 9171 6.1.1), and the custody signals of this implementation."""

from enum import IntEnum
from typing import Any, NamedTuple

import cbor2

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.bundle import REPORT_FLAGS, Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import Malformed

STATUS_REPORT, CUSTODY_SIGNAL = 1, 64384


class Reason(IntEnum):
    """The reason codes of a status report (RFC 9171 6.1.1, RFC 9172 7.1)."""

    NONE = 0
    LIFETIME_EXPIRED = 1
    FORWARDED_OVER_UNIDIRECTIONAL_LINK = 2
    TRANSMISSION_CANCELED = 3
    DEPLETED_STORAGE = 4
    DESTINATION_UNAVAILABLE = 5
    NO_KNOWN_ROUTE = 6
    NO_TIMELY_CONTACT = 7
    BLOCK_UNINTELLIGIBLE = 8
    HOP_LIMIT_EXCEEDED = 9
    TRAFFIC_PARED = 10
    BLOCK_UNSUPPORTED = 11
    MISSING_SECURITY = 12
    UNKNOWN_SECURITY = 13
    UNEXPECTED_SECURITY = 14
    FAILED_SECURITY = 15
    CONFLICTING_SECURITY = 16


def reason_text(code: int) -> str:
    return Reason(code).name.lower().replace("_", " ") if code <= max(Reason) else f"reason {code}"


class BundleId(NamedTuple):
    """The identity of the bundle that a record refers to. For a fragment, `extent` is its offset and length."""

    source: Eid
    created_ms: int
    sequence: int
    extent: tuple[int, ...] = ()

    def __str__(self) -> str:
        bundle_id = f"{self.source!s}/{self.created_ms}/{self.sequence}"
        return "/".join((bundle_id, *map(str, self.extent))) if self.extent else bundle_id

    @classmethod
    def of(cls, bundle: Bundle) -> "BundleId":
        primary = bundle.primary
        extent = () if primary.total is None else (primary.offset, len(bundle.payload.data))
        return cls(primary.source, primary.created_ms, primary.sequence, extent)

    @classmethod
    def decode(cls, fields: list[Any]) -> "BundleId":
        match fields:
            case [source, [created, sequence], *extent] if len(extent) in (0, 2):
                if cbor.unsigned(created, sequence, *extent):
                    return cls(Eid.decode(source), created, sequence, tuple(extent))
        raise Malformed("an administrative record does not identify its bundle")

    def encode(self) -> list[object]:
        return [self.source.encode(), [self.created_ms, self.sequence], *self.extent]


class StatusReport(NamedTuple):
    """A bundle status report.

    `statuses` has one key for each status that is asserted, named as in `REPORT_FLAGS`. The value is the time of
    the status, or None if the time was not requested.
    """

    statuses: dict[str, int | None]
    reason: int
    subject: BundleId

    def __str__(self) -> str:
        reason = f" ({reason_text(self.reason)})" if self.reason else ""
        return f"{' and '.join(self.statuses) or 'nothing'} of {self.subject}{reason}"

    def encode(self) -> bytes:
        times = (self.statuses.get(name) for name in REPORT_FLAGS)
        items = [
            [name in self.statuses, *([time] if time else [])]
            for name, time in zip(REPORT_FLAGS, times, strict=True)
        ]
        return cbor2.dumps([STATUS_REPORT, [items, int(self.reason), *self.subject.encode()]])


class CustodySignal(NamedTuple):
    """Accepts custody of a bundle if `reason` is zero, and refuses it otherwise.

    `hop_count` is the hop count of the copy that was received.
    """

    reason: int
    hop_count: int
    subject: BundleId

    def __str__(self) -> str:
        return f"custody of {self.subject} {f'refused ({reason_text(self.reason)})' if self.reason else 'accepted'}"

    def encode(self) -> bytes:
        return cbor2.dumps([CUSTODY_SIGNAL, [int(self.reason), self.hop_count, *self.subject.encode()]])


def decode_record(payload: bytes) -> StatusReport | CustodySignal:
    match cbor.read_whole(payload):
        case [1, [list(items), reason, *subject]] if cbor.unsigned(reason) and len(items) >= len(
            REPORT_FLAGS
        ):
            statuses: dict[str, int | None] = {}
            for name, item in zip(REPORT_FLAGS, items, strict=False):
                match item:
                    case [True, *time] if cbor.unsigned(*time):
                        statuses[name] = time[0] if time else None
            return StatusReport(statuses, reason, BundleId.decode(subject))
        case [kind, [reason, hop_count, *subject]] if kind == CUSTODY_SIGNAL and cbor.unsigned(
            reason, hop_count
        ):
            return CustodySignal(reason, hop_count, BundleId.decode(subject))
    raise Malformed("it is not a supported administrative record")
