"""The UDP CLA, which sends each bundle in one datagram (RFC 7122 3.2)."""

from spaceospf.dtn.actions import IoAction, Send
from spaceospf.dtn.cla.base import (
    DATAGRAM_BYTES,
    KEEPALIVE_DATAGRAM,
    ClaPeer,
    Induct,
    Outcome,
    Outduct,
    Transfer,
)
from spaceospf.dtn.config import MAX_DATAGRAM_BYTES
from spaceospf.model.events import EventLog

_FRAGMENT_BYTES = DATAGRAM_BYTES - 96
"""Leaves room for the blocks that relays add, so that they need not fragment a fragment again."""
_MIN_PAYLOAD_BYTES = 256


def receive_datagram(log: EventLog, induct: Induct, data: bytes) -> None:
    if data == KEEPALIVE_DATAGRAM:
        log.count("udp_keepalives")
    else:
        induct.receive(data, "", lambda _: None)


class UdpOutduct(Outduct):
    def __init__(self, actions: list[IoAction], link: ClaPeer) -> None:
        self._actions = actions
        self._link = link
        self._transfer: Transfer | None = None

    @property
    def largest(self) -> int:
        return self._link.peer.datagram or MAX_DATAGRAM_BYTES

    def fragment_size(self, size: int, overhead: int) -> int:
        """Avoid IP fragmentation by default, unless the bundle's headers would leave little room for its payload."""
        if (
            self._link.peer.datagram
            or size <= DATAGRAM_BYTES
            or overhead + _MIN_PAYLOAD_BYTES > _FRAGMENT_BYTES
        ):
            return self.largest
        return _FRAGMENT_BYTES

    @property
    def is_acknowledged(self) -> bool:
        return False

    @property
    def unsent_bytes(self) -> int:
        return 0

    def prepare(self) -> bool:
        """The loss of a datagram cannot be detected, so none is sent to a neighbor that is not yet awake."""
        return self._link.peer.is_awake and self._link.peer.address is not None

    def start(self, transfer: Transfer) -> None:
        self._transfer = transfer

    def emit(self) -> int:
        transfer, address, self._transfer = self._transfer, self._link.peer.address, None
        if transfer is None or address is None:
            return 0
        self._actions.append(Send("udp", address, bytes(transfer.data)))
        transfer.finish(Outcome.SENT)
        return len(transfer.data)
