"""The messages. Each is a version byte and a msgpack array that starts with its type; see docs/queries.md."""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from spaceospf.diffusion.query import Point, Query, Value
from spaceospf.model.errors import Malformed

VERSION = b"\x01"
MAX_HOPS = 16
MAX_SOURCES = 4096
FLOOD, TOWARD, INSIDE = range(3)
"""How an interest spreads: everywhere, greedily to its region, or within that."""

Number = Annotated[int, Meta(ge=0, le=2**32 - 1)]
Total = Annotated[float, Meta(ge=-1e110, le=1e110)]
Rows = Annotated[
    tuple[tuple[Number, Annotated[tuple[Value, ...], Meta(max_length=8)]], ...], Meta(max_length=MAX_SOURCES)
]
T = TypeVar("T")


class Message(Struct, frozen=True, array_like=True):
    """Its tag is its type."""


class Beacon(Message, frozen=True, tag=0):
    position: Point
    wants_reply: bool


class Interest(Message, frozen=True, tag=1):
    """`sink` and `serial` name a round. `hops` is how far `sender` is from the sink."""

    sink: Number
    serial: Number
    sender: Number
    hops: Annotated[int, Meta(ge=0, lt=MAX_HOPS)]
    spread: Annotated[int, Meta(ge=FLOOD, le=INSIDE)]
    query: Query


class Summary(Struct, frozen=True, array_like=True):
    """`value` is the least, the greatest or the sum of one reading from each of `sources`."""

    sources: Annotated[tuple[Number, ...], Meta(min_length=1, max_length=MAX_SOURCES)]
    value: Total


class Data(Message, frozen=True, tag=2):
    """It has a `summary` for an aggregate, and otherwise `rows`, each a source and its values."""

    sink: Number
    serial: Number
    sequence: Number
    is_synthetic: bool
    summary: Summary | None
    rows: Rows


class Ack(Message, frozen=True, tag=3):
    sink: Number
    serial: Number
    sequence: Number


class Ask(Message, frozen=True, tag=4):
    number: Number
    query: Query


class Cancel(Message, frozen=True, tag=5):
    number: Number


class Answer(Message, frozen=True, tag=6):
    """`time` is when the round began, and `count` how many readings it found."""

    number: Number
    round: Number
    time: Annotated[float, Meta(ge=0, le=1e10)]
    count: Number
    is_synthetic: bool
    value: Total | None
    rows: Rows


class Refusal(Message, frozen=True, tag=7):
    number: Number
    why: Annotated[str, Meta(max_length=200)]


_ON_RADIO = msgspec.msgpack.Decoder(Beacon | Interest | Data | Ack)
_IN_BUNDLE = msgspec.msgpack.Decoder(Ask | Cancel | Answer | Refusal)


def encode(message: Message) -> bytes:
    return VERSION + msgspec.msgpack.encode(message)


def decode_datagram(data: bytes) -> Message:
    """Raises `Malformed`."""
    return _decode(_ON_RADIO, data)  # type: ignore[no-any-return]


def decode_payload(data: bytes) -> Message:
    """Raises `Malformed`."""
    return _decode(_IN_BUNDLE, data)  # type: ignore[no-any-return]


def _decode(decoder: msgspec.msgpack.Decoder[T], data: bytes) -> T:
    if data[:1] != VERSION:
        raise Malformed("its version is not 1")
    try:
        return decoder.decode(data[1:])
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise Malformed(ascii(str(error))[1:-1][:200]) from None
