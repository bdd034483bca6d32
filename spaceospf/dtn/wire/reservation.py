"""The administrative record that reserves link time and buffer space. docs/reference/transfers.md gives the layout."""

from enum import IntEnum
from typing import Annotated

import cbor2
import msgspec

from spaceospf.dtn.wire import cbor
from spaceospf.dtn.wire.bundle import DTN_EPOCH
from spaceospf.model.errors import Malformed

RESERVATION = 64385
MAX_ENTRIES = 512

_HEAD = cbor2.dumps([RESERVATION, None])[:-1]

Number = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Text = Annotated[str, msgspec.Meta(max_length=400)]


class Kind(IntEnum):
    ASK = 0
    GRANT = 1
    REFUSE = 2
    CANCEL = 3
    ARRIVED = 4
    BROKEN = 5


class Message(msgspec.Struct, frozen=True, array_like=True):
    """A reservation message. All its times are DTN times.

    `windows` are transmission windows on the link to `neighbor`. Each item of `holds` is a buffer reservation: a
    start, an end and a number of bytes.

    In a request (`ASK`), these are the resources that the source wants, and `time` is the promised arrival time. In
    a refusal, they are the resources that other transfers have reserved, and `quota` is the storage quota.
    """

    kind: Kind
    transfer: Text
    attempt: Number = 0
    time: Number = 0
    neighbor: Text = ""
    windows: Annotated[list[tuple[Number, Number]], msgspec.Meta(max_length=MAX_ENTRIES)] = []
    holds: Annotated[list[tuple[Number, Number, Number]], msgspec.Meta(max_length=MAX_ENTRIES)] = []
    reason: Text = ""
    quota: Number = 0

    def encode(self) -> bytes:
        return cbor2.dumps([RESERVATION, msgspec.to_builtins(self)])

    @classmethod
    def decode(cls, payload: bytes) -> "Message | None":
        """Return None if `payload` is another type of record. Raises `Malformed` if it is invalid."""
        if payload[: len(_HEAD)] != _HEAD:
            return None
        try:
            message = msgspec.convert(cbor.read_whole(payload)[1], cls)
        except msgspec.ValidationError as error:
            raise Malformed(f"a reservation: {error}") from None
        if not (message.transfer + message.neighbor + message.reason).isprintable():
            raise Malformed("a reservation has text that cannot be printed")
        return message


def to_ms(instant: float) -> int:
    """Convert an instant to a DTN time. Infinity becomes a time in the distant future."""
    return round(min(max(0.0, instant - DTN_EPOCH), 1e11) * 1000)
