"""A bundle to a datagram (RFC 7122 3.2)."""

from spaceospf.dtn.cla.base import ClaPeer, Induct, Outcome, Outduct, Transfer
from spaceospf.dtn.config import LARGEST_DATAGRAM
from spaceospf.dtn.context import Context, Send

_KEEPALIVE = bytes(4)


def receive_datagram(context: Context, intake: Induct, data: bytes) -> None:
    if data == _KEEPALIVE:
        context.count("udp_keepalives")
    else:
        intake.receive(data, "", lambda _: None)


class UdpDuct(Outduct):
    def __init__(self, context: Context, link: ClaPeer) -> None:
        self._context, self._link = context, link
        self._transfer: Transfer | None = None

    @property
    def largest(self) -> int:
        return self._link.peer.datagram or LARGEST_DATAGRAM

    @property
    def is_acknowledged(self) -> bool:
        return False

    @property
    def unsent_bytes(self) -> int:
        return 0

    def prepare(self) -> bool:
        """Nothing would say that a datagram was lost, so none goes to a neighbor that has not woken."""
        return self._link.peer.is_awake and self._link.peer.place is not None

    def start(self, transfer: Transfer) -> None:
        self._transfer = transfer

    def emit(self) -> int:
        transfer, place, self._transfer = self._transfer, self._link.peer.place, None
        if transfer is None or place is None:
            return 0
        self._context.orders.append(Send("udp", place, transfer.data))
        transfer.finish(Outcome.SENT)
        return len(transfer.data)
