"""The extension blocks that we process: the three of RFC 9171 4.4, and three of our own.

docs/protocol/bundle-protocol.md and docs/reference/transfers.md give the layouts of ours.
"""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import count
from typing import Any, Literal, NamedTuple, get_args

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.bundle import (
    DISCARD_IF_UNKNOWN,
    DTN_EPOCH,
    REPLICATE,
    SMALL_BYTES,
    Block,
    Bundle,
    from_dtn_time,
)
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.security import SecurityBlock
from spaceospf.model.errors import Malformed

PREVIOUS_NODE, AGE, HOP_COUNT, INTEGRITY, CONFIDENTIALITY, SERVICE, CUSTODY = 6, 7, 10, 11, 12, 240, 241
ITINERARY = 242
NAMES = {
    PREVIOUS_NODE: "previous node",
    AGE: "age",
    HOP_COUNT: "hop count",
    INTEGRITY: "integrity",
    CONFIDENTIALITY: "confidentiality",
    SERVICE: "class of service",
    CUSTODY: "custody",
    ITINERARY: "itinerary",
}
SUPPORTED_TYPES = frozenset(NAMES) - {INTEGRITY, CONFIDENTIALITY}
HOP_BY_HOP_TYPES = frozenset({PREVIOUS_NODE, AGE, HOP_COUNT, CUSTODY, ITINERARY})
Priority = Literal["bulk", "normal", "expedited"]
PRIORITY_NAMES: tuple[Priority, ...] = get_args(Priority)

CRITICAL, SPARE = 0x1, 0x2
MAX_HOP_LIMIT = 255

_FLAGS = {PREVIOUS_NODE: DISCARD_IF_UNKNOWN}


class ItineraryHop(NamedTuple):
    """One hop of an itinerary: the next node, and the time window in which to send to it."""

    node: str
    start: float
    end: float

    @classmethod
    def decode(cls, value: Any) -> "ItineraryHop":
        match value:
            case [end, start_ms, length_ms] if cbor.unsigned(start_ms, length_ms) and Eid.decode(end).node:
                return cls(
                    Eid.decode(end).node,
                    from_dtn_time(start_ms),
                    from_dtn_time(start_ms + length_ms),
                )
        raise Malformed("its data does not decode")

    def encode(self) -> list[object]:
        return [
            Eid.of_node(self.node).encode(),
            round((self.start - DTN_EPOCH) * 1000),
            round((self.end - self.start) * 1000),
        ]


@dataclass(slots=True)
class ExtensionBlocks:
    """The decoded contents of the extension blocks of a bundle.

    `is_extra_copy` marks the additional copies of a critical bundle. `custodian` is the node that waits for a custody
    signal. `sealed` holds the numbers of the blocks that BPSec protects, which must not be modified. `unknown`
    holds the other blocks that we cannot process, including those that fail to decode.
    """

    previous_node: Eid | None = None
    age_ms: int | None = None
    hop_limit: int | None = None
    hop_count: int = 0
    priority: int = 1
    is_critical: bool = False
    is_extra_copy: bool = False
    wants_custody: bool = False
    custodian: Eid | None = None
    itinerary: tuple[ItineraryHop, ...] = ()
    sealed: frozenset[int] = frozenset()
    unknown: list[Block] = field(default_factory=list)

    @property
    def frozen(self) -> frozenset[int]:
        """The numbers of the blocks that must be forwarded unchanged.

        A Previous Node block is replaced even if it does not decode (RFC 9171 5.4 step 4).
        """
        if not self.unknown:
            return self.sealed
        kept = (b for b in self.unknown if not b.flags & DISCARD_IF_UNKNOWN and b.type != PREVIOUS_NODE)
        return self.sealed | {block.number for block in kept}

    @classmethod
    def of(cls, bundle: Bundle) -> "ExtensionBlocks":
        """Decode the extension blocks of `bundle`.

        Bundles with identical blocks may share one cached result, so the caller must not modify it.
        """
        blocks = bundle.extensions
        return _decode_cached(blocks) if _are_small(blocks) else cls._decode(blocks)

    @classmethod
    def _decode(cls, blocks: tuple[Block, ...]) -> "ExtensionBlocks":
        encrypted = _security_targets(blocks, CONFIDENTIALITY, frozenset())
        found, seen = cls(sealed=encrypted | _security_targets(blocks, INTEGRITY, encrypted)), set()
        for block in blocks:
            if block.type in seen and block.type in (PREVIOUS_NODE, AGE, HOP_COUNT):
                raise Malformed(f"it has two {NAMES[block.type]} blocks")
            is_first = block.type not in seen
            seen.add(block.type)
            with suppress(Malformed):
                if is_first and block.type in SUPPORTED_TYPES and block.number not in encrypted:
                    found._decode_block(block.type, cbor.read_whole(block.data))
                    continue
            if block.number not in found.sealed and not _is_security_block(block):
                found.unknown.append(block)
        return found

    def _decode_block(self, kind: int, value: Any) -> None:
        numbers = value if type(value) is list and cbor.unsigned(*value) else []
        if kind == PREVIOUS_NODE:
            self.previous_node = Eid.decode(value)
        elif kind == AGE and cbor.unsigned(value):
            self.age_ms = value
        elif kind == HOP_COUNT and len(numbers) == 2 and 1 <= numbers[0] <= MAX_HOP_LIMIT:
            self.hop_limit, self.hop_count = numbers
        elif kind == SERVICE and len(numbers) >= 2 and numbers[0] < len(PRIORITY_NAMES):
            self.priority, self.is_critical = numbers[0], bool(numbers[1] & CRITICAL)
            self.is_extra_copy = self.is_critical and bool(numbers[1] & SPARE)
        elif kind == CUSTODY:
            custodian = Eid.decode(value)
            self.wants_custody, self.custodian = True, custodian if custodian.node else None
        elif kind == ITINERARY and type(value) is list:
            self.itinerary = tuple(map(ItineraryHop.decode, value))
        else:
            raise Malformed("its data does not decode")


_decode_cached = lru_cache(256)(ExtensionBlocks._decode)


def _are_small(blocks: tuple[Block, ...]) -> bool:
    return sum([len(block.encoded) for block in blocks]) <= 4 * SMALL_BYTES


def rewrite(bundle: Bundle, extensions: ExtensionBlocks, values: dict[int, object]) -> Bundle:
    """Return the bundle with new contents for the block types in `values`.

    A value of None removes the block. A block that we cannot process is removed only if its flags ask for that (RFC
    9171 5.6 step 4), and no second block of its type is added. A block that BPSec protects is never changed.
    """
    encoded = tuple([(kind, None if value is None else cbor.write(value)) for kind, value in values.items()])
    is_cacheable = not (extensions.unknown or values.get(AGE) or values.get(ITINERARY)) and _are_small(
        bundle.extensions
    )
    discarded = frozenset([block.number for block in extensions.unknown if block.flags & DISCARD_IF_UNKNOWN])
    blocks = (_rewrite_blocks_cached if is_cacheable else _rewrite_blocks)(
        bundle.extensions, encoded, extensions.frozen, discarded, bundle.primary.crc_type
    )
    return Bundle(bundle.primary, blocks, bundle.payload)


def _rewrite_blocks(
    old: tuple[Block, ...],
    values: tuple[tuple[int, bytes | None], ...],
    frozen: frozenset[int],
    discarded: frozenset[int],
    crc_type: int,
) -> tuple[Block, ...]:
    blocks, pending = [], dict(values)
    kinds = set(pending)
    for block in old:
        if block.number in frozen:
            pending.pop(block.type, None)
            blocks.append(block)
        elif block.type in kinds:
            if (data := pending.pop(block.type, None)) is not None:
                blocks.append(block.with_data(data))
        elif block.number not in discarded:
            blocks.append(block)
    used_numbers = frozen | {block.number for block in blocks}
    numbers = (number for number in count(2) if number not in used_numbers)
    for kind, data in pending.items():
        if data is not None:
            blocks.append(Block.of(kind, next(numbers), _FLAGS.get(kind, REPLICATE), crc_type, data))
    return tuple(blocks)


_rewrite_blocks_cached = lru_cache(256)(_rewrite_blocks)


def fingerprint(bundle: Bundle, extensions: ExtensionBlocks) -> int:
    """Return a number that tells a secured bundle from an altered copy of it, or 0 if it is not secured.

    It leaves out a payload that is not in memory. Python's hash is keyed anew in each process, so a forger cannot
    find a collision.
    """
    if not extensions.sealed:
        return 0
    kinds, data = (INTEGRITY, CONFIDENTIALITY), bundle.payload.data
    secured = [b[:5] for b in bundle.extensions if b.type in kinds or b.number in extensions.sealed]
    return hash(
        (bundle.primary.encoded, *secured, bundle.payload.flags, data if isinstance(data, bytes) else b"")
    )


def encrypted_blocks(bundle: Bundle) -> frozenset[int]:
    """Return the numbers of the blocks that hold ciphertext."""
    return _security_targets(bundle.extensions, CONFIDENTIALITY, frozenset())


def _is_security_block(block: Block) -> bool:
    with suppress(Malformed):
        return block.type in (INTEGRITY, CONFIDENTIALITY) and bool(SecurityBlock.decode(block.data))
    return False


def _security_targets(blocks: tuple[Block, ...], kind: int, encrypted: frozenset[int]) -> frozenset[int]:
    """Return the numbers of the blocks that the security blocks of type `kind` protect (RFC 9172 3.6)."""
    numbers: list[int] = []
    for block in blocks:
        if block.type == kind and block.number not in encrypted:
            with suppress(Malformed):
                targets, _ = cbor.read(block.data)
                numbers += targets if type(targets) is list and cbor.unsigned(*targets) else ()
    return frozenset(numbers)
