"""The output of `bundle inspect`: the fields of a bundle as plain values."""

from contextlib import suppress
from typing import Any

from spaceospf.dtn.security.contexts import CONTEXT_NAMES, SCOPE_FLAGS, Parameters, SecurityError
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire import bundle as bp
from spaceospf.dtn.wire.admin import BundleId, decode_record
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Block, Bundle
from spaceospf.dtn.wire.security import SecurityBlock
from spaceospf.model.errors import Malformed
from spaceospf.model.time import LAST_INSTANT, format_instant

_CRC_NAMES = (None, "crc16", "crc32c")
_BUNDLE_FLAGS = {
    "fragment": bp.IS_FRAGMENT,
    "administrative": bp.IS_ADMINISTRATIVE,
    "must not fragment": bp.MUST_NOT_FRAGMENT,
    "report time": bp.REPORT_TIME,
    **{f"report {status}": flag for status, flag in bp.REPORT_FLAGS.items()},
}
_BLOCK_FLAGS = {
    "replicate": bp.REPLICATE,
    "report if unknown": bp.REPORT_IF_UNKNOWN,
    "delete if unknown": bp.DELETE_IF_UNKNOWN,
    "discard if unknown": bp.DISCARD_IF_UNKNOWN,
}


def describe(data: bytes) -> dict[str, Any]:
    """Decode a bundle and return its fields. Raises `Malformed`."""
    bundle = Bundle.decode(data)
    primary, extensions = bundle.primary, ExtensionBlocks.of(bundle)
    encrypted = blocks.encrypted_blocks(bundle)
    created = bp.from_dtn_time(primary.created_ms)
    return {
        "id": str(BundleId.of(bundle)),
        "from": str(primary.source),
        "to": str(primary.destination),
        "report_to": str(primary.report_to),
        "created": format_instant(created) if primary.created_ms and created < LAST_INSTANT else None,
        "sequence": primary.sequence,
        "lifetime": primary.lifetime_ms / 1000,
        "offset": None if primary.total is None else primary.offset,
        "total": primary.total,
        "flags": _names(primary.flags, _BUNDLE_FLAGS),
        "crc": _CRC_NAMES[primary.crc_type],
        "size": len(data),
        "blocks": [
            {
                "number": block.number,
                "type": block.type,
                "name": "payload" if block is bundle.payload else blocks.NAMES.get(block.type),
                "flags": _names(block.flags, _BLOCK_FLAGS),
                "crc": _CRC_NAMES[block.crc_type],
                "size": len(block.data),
                "protected": block.number in extensions.sealed,
                "says": "encrypted" if block.number in encrypted else _meaning(bundle, block, extensions),
            }
            for block in (*bundle.extensions, bundle.payload)
        ],
    }


def _names(flags: int, names: dict[str, int]) -> list[str]:
    others = flags & ~sum(names.values())
    return [name for name, flag in names.items() if flags & flag] + ([f"{others:#x}"] if others else [])


def _security_meaning(kind: int, data: bytes) -> str:
    try:
        block = SecurityBlock.decode(data)
    except Malformed as error:
        return f"its data does not decode: {error}"
    noun = "blocks" if len(block.targets) > 1 else "block"
    what = f"{noun} {', '.join(map(str, block.targets))} by {block.source}"
    try:
        parameters = Parameters.of(kind, block)
    except SecurityError as error:
        return f"{what}; {error}"
    scope = " ".join(name for name, flag in SCOPE_FLAGS.items() if parameters.scope & flag) or "none"
    key = ", wrapped key" if parameters.wrapped_key else ""
    return f"{what}; {CONTEXT_NAMES[kind]}, {parameters.variant}{key}; scope {scope}"


def _meaning(bundle: Bundle, block: Block | bp.StoredBlock, extensions: ExtensionBlocks) -> str | None:
    if block is bundle.payload and bundle.primary.flags & bp.IS_ADMINISTRATIVE:
        with suppress(Malformed):
            return str(decode_record(bundle.record_bytes))
    if block.type in CONTEXT_NAMES:
        return _security_meaning(block.type, bytes(block.data))
    if block in extensions.unknown:
        return "its data does not decode" if block.type in blocks.SUPPORTED_TYPES else None
    meanings = {
        blocks.PREVIOUS_NODE: extensions.previous_node and str(extensions.previous_node),
        blocks.AGE: None if extensions.age_ms is None else f"{extensions.age_ms} ms",
        blocks.HOP_COUNT: f"{extensions.hop_count} of {extensions.hop_limit} hops"
        if extensions.hop_limit
        else None,
        blocks.SERVICE: blocks.PRIORITY_NAMES[extensions.priority]
        + (", critical" if extensions.is_critical else ""),
        blocks.ITINERARY: " ".join(
            f"{leg.node} at {format_instant(min(leg.start, LAST_INSTANT))}" for leg in extensions.itinerary
        ),
        blocks.CUSTODY: f"signal to {extensions.custodian}"
        if extensions.custodian
        else "wanted, with no signal",
    }
    return meanings.get(block.type) or None
