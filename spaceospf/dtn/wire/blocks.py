"""The extension blocks that we act on: RFC 9171's three (4.4), and our three. docs/ gives their layouts."""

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
UNDERSTOOD = frozenset(NAMES) - {INTEGRITY, CONFIDENTIALITY}
Priority = Literal["bulk", "normal", "expedited"]
PRIORITY_NAMES: tuple[Priority, ...] = get_args(Priority)

CRITICAL, SPARE = 0x1, 0x2

_FLAGS = {PREVIOUS_NODE: DISCARD_IF_UNKNOWN}


class Leg(NamedTuple):
    """A segment of an itinerary: the next node, and the window for sending to it."""

    node: str
    start: float
    end: float

    @classmethod
    def decode(cls, value: Any) -> "Leg":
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
    """What a bundle's blocks say.

    `is_spare` marks the extra copies of a critical bundle. `custodian` is the node that awaits a
    custody signal. `sealed` holds the numbers of the blocks that BPSec protects, which must not be touched, and
    `unknown` the others that we cannot process, those that do not decode among them.
    """

    previous_node: Eid | None = None
    age_ms: int | None = None
    hop_limit: int | None = None
    hop_count: int = 0
    priority: int = 1
    is_critical: bool = False
    is_spare: bool = False
    wants_custody: bool = False
    custodian: Eid | None = None
    itinerary: tuple[Leg, ...] = ()
    sealed: frozenset[int] = frozenset()
    unknown: list[Block] = field(default_factory=list)

    @classmethod
    def of(cls, bundle: Bundle) -> "ExtensionBlocks":
        """Bundles with the same blocks may share the result, so it must not be changed."""
        blocks = bundle.extensions
        return _remembered(blocks) if _are_small(blocks) else cls._of(blocks)

    @classmethod
    def _of(cls, blocks: tuple[Block, ...]) -> "ExtensionBlocks":
        encrypted = _targets(blocks, CONFIDENTIALITY, frozenset())
        found, seen = cls(sealed=encrypted | _targets(blocks, INTEGRITY, encrypted)), set()
        for block in blocks:
            if block.type in seen and block.type in (PREVIOUS_NODE, AGE, HOP_COUNT):
                raise Malformed(f"it has two {NAMES[block.type]} blocks")
            is_first = block.type not in seen
            seen.add(block.type)
            with suppress(Malformed):
                if is_first and block.type in UNDERSTOOD and block.number not in encrypted:
                    found._read(block.type, cbor.read_whole(block.data))
                    continue
            if block.number not in found.sealed:
                found.unknown.append(block)
        return found

    def _read(self, kind: int, value: Any) -> None:
        numbers = value if type(value) is list and cbor.unsigned(*value) else []
        if kind == PREVIOUS_NODE:
            self.previous_node = Eid.decode(value)
        elif kind == AGE and cbor.unsigned(value):
            self.age_ms = value
        elif kind == HOP_COUNT and len(numbers) == 2 and 1 <= numbers[0] <= 255:
            self.hop_limit, self.hop_count = numbers
        elif kind == SERVICE and len(numbers) >= 2 and numbers[0] < len(PRIORITY_NAMES):
            self.priority, self.is_critical = numbers[0], bool(numbers[1] & CRITICAL)
            self.is_spare = self.is_critical and bool(numbers[1] & SPARE)
        elif kind == CUSTODY:
            custodian = Eid.decode(value)
            self.wants_custody, self.custodian = True, custodian if custodian.node else None
        elif kind == ITINERARY and type(value) is list:
            self.itinerary = tuple(map(Leg.decode, value))
        else:
            raise Malformed("its data does not decode")


_remembered = lru_cache(256)(ExtensionBlocks._of)


def _are_small(blocks: tuple[Block, ...]) -> bool:
    return sum([len(block.encoded) for block in blocks]) <= 4 * SMALL_BYTES


def rewrite(bundle: Bundle, known: ExtensionBlocks, values: dict[int, object]) -> Bundle:
    """The bundle with new `values` for those types of block, and without the unknown ones that ask to be discarded.

    A value of None removes the block. One that BPSec protects stays as it is.
    """
    encoded = tuple([(kind, None if value is None else cbor.write(value)) for kind, value in values.items()])
    is_usual = not (known.unknown or values.get(AGE) or values.get(ITINERARY)) and _are_small(
        bundle.extensions
    )
    discarded = frozenset([block.number for block in known.unknown if block.flags & DISCARD_IF_UNKNOWN])
    blocks = (_rewritten_before if is_usual else _rewritten)(
        bundle.extensions, encoded, known.sealed, discarded, bundle.primary.crc_type
    )
    return Bundle(bundle.primary, blocks, bundle.payload)


def _rewritten(
    old: tuple[Block, ...],
    values: tuple[tuple[int, bytes | None], ...],
    sealed: frozenset[int],
    discarded: frozenset[int],
    crc_type: int,
) -> tuple[Block, ...]:
    blocks, pending = [], dict(values)
    kinds = set(pending)
    for block in old:
        if block.number in sealed:
            pending.pop(block.type, None)
            blocks.append(block)
        elif block.type in kinds:
            if (data := pending.pop(block.type, None)) is not None:
                blocks.append(block.holding(data))
        elif block.number not in discarded:
            blocks.append(block)
    taken = sealed | {block.number for block in blocks}
    numbers = (number for number in count(2) if number not in taken)
    for kind, data in pending.items():
        if data is not None:
            blocks.append(Block.of(kind, next(numbers), _FLAGS.get(kind, REPLICATE), crc_type, data))
    return tuple(blocks)


_rewritten_before = lru_cache(256)(_rewritten)


def _targets(blocks: tuple[Block, ...], kind: int, encrypted: frozenset[int]) -> frozenset[int]:
    """The blocks that the security blocks of a kind name (RFC 9172 3.6)."""
    numbers: list[int] = []
    for block in blocks:
        if block.type == kind and block.number not in encrypted:
            with suppress(Malformed):
                targets, _ = cbor.read(block.data)
                numbers += targets if type(targets) is list and cbor.unsigned(*targets) else ()
    return frozenset(numbers)
