"""The messages of directed diffusion.

Each is a version byte followed by a msgpack array whose first item is the message type. docs/reference/queries.md gives
the layouts.
"""

from typing import Annotated, TypeVar

import msgspec
from msgspec import Meta, Struct

from spaceospf.diffusion.query import Point, Query, Value
from spaceospf.model.errors import Malformed

VERSION = b"\x01"
MAX_HOPS = 16
MAX_SOURCES = 4096
FLOOD, TOWARD, INSIDE = range(3)
"""How an interest spreads: by flooding, by greedy forwarding toward its region, or by flooding inside the region."""

Number = Annotated[int, Meta(ge=0, le=2**32 - 1)]
Total = Annotated[float, Meta(ge=-1e110, le=1e110)]
Rows = Annotated[
    tuple[tuple[Number, Annotated[tuple[Value, ...], Meta(max_length=8)]], ...], Meta(max_length=MAX_SOURCES)
]
T = TypeVar("T")


class Message(Struct, frozen=True, array_like=True):
    """The base class of all messages. The tag of a subclass is its message type."""


class Beacon(Message, frozen=True, tag=0):
    position: Point
    wants_reply: bool


class Interest(Message, frozen=True, tag=1):
    """Requests the data of one round, which `sink` and `serial` identify.

    `hops` is the hop count from the sink to `sender`.
    """

    sink: Number
    serial: Number
    sender: Number
    hops: Annotated[int, Meta(ge=0, lt=MAX_HOPS)]
    spread: Annotated[int, Meta(ge=FLOOD, le=INSIDE)]
    query: Query


class Summary(Struct, frozen=True, array_like=True):
    """A partial aggregate. `value` is the minimum, maximum or sum of one reading from each of `sources`."""

    sources: Annotated[tuple[Number, ...], Meta(min_length=1, max_length=MAX_SOURCES)]
    value: Total


class Data(Message, frozen=True, tag=2):
    """Carries readings toward the sink.

    It has a `summary` if the query is an aggregate. Otherwise it has `rows`, each of which is a source and its
    values.
    """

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
    """Asks a base station to run a query."""

    number: Number
    query: Query


class Cancel(Message, frozen=True, tag=5):
    number: Number


class Answer(Message, frozen=True, tag=6):
    """The result of one round. `time` is when the round began, and `count` is the number of readings."""

    number: Number
    round: Number
    time: Annotated[float, Meta(ge=0, le=1e10)]
    count: Number
    is_synthetic: bool
    value: Total | None
    rows: Rows


class Refusal(Message, frozen=True, tag=7):
    number: Number
    reason: Annotated[str, Meta(max_length=200)]


_DATAGRAM_DECODER = msgspec.msgpack.Decoder(Beacon | Interest | Data | Ack)
_PAYLOAD_DECODER = msgspec.msgpack.Decoder(Ask | Cancel | Answer | Refusal)


def encode(message: Message) -> bytes:
    return VERSION + msgspec.msgpack.encode(message)


def decode_datagram(data: bytes) -> Message:
    """Decode a message from a neighbor. Raises `Malformed` if it is invalid."""
    return _decode(_DATAGRAM_DECODER, data)  # type: ignore[no-any-return]


def decode_payload(data: bytes) -> Message:
    """Decode a message from the payload of a bundle. Raises `Malformed` if it is invalid."""
    return _decode(_PAYLOAD_DECODER, data)  # type: ignore[no-any-return]


def _decode(decoder: msgspec.msgpack.Decoder[T], data: bytes) -> T:
    if data[:1] != VERSION:
        raise Malformed("its version is not 1")
    try:
        return decoder.decode(data[1:])
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise Malformed(ascii(str(error))[1:-1][:200]) from None
