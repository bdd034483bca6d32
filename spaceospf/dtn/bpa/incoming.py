"""A bundle that is arriving over a stream. A small one is collected in memory, and a large one goes to the disk."""

from collections.abc import Callable
from typing import Protocol

from spaceospf.dtn.cla.base import MAX_BUFFERED_BYTES, Answer, Outcome
from spaceospf.dtn.storage.writer import PayloadWriter
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.head import MAX_TAIL_BYTES, BundleHead, read_head
from spaceospf.model.errors import Malformed

_SMALL_PIECE_BYTES = 512
"""A smaller piece is joined to the next, because a separate object would use several times its size in memory."""


class Receiver(Protocol):
    """The part of reception that gets a bundle once it is complete."""

    def receive(self, data: bytes, sender: str, answer: Answer) -> None: ...

    def receive_decoded(self, bundle: Bundle, sender: str, answer: Answer) -> None: ...

    def reject_malformed(self, start: bytes, sender: str, error: Malformed) -> None: ...


class IncomingBundle:
    """Implements `cla.base.Incoming`. A bundle whose payload block cannot be found may use `max_memory_bytes`."""

    def __init__(
        self,
        receiver: Receiver,
        sender: str,
        open_payload: Callable[[], PayloadWriter],
        max_memory_bytes: int,
    ) -> None:
        self._receiver, self._sender = receiver, sender
        self._open_payload, self._max_memory_bytes = open_payload, max_memory_bytes
        self.buffered_bytes = 0
        self._pieces: list[bytes] = []
        self._next_attempt_bytes = MAX_BUFFERED_BYTES
        self._spooling: tuple[BundleHead, PayloadWriter] | None = None
        self._tail = b""

    @property
    def spooled_bytes(self) -> int:
        return self._spooling[1].size if self._spooling else 0

    def add(self, data: bytes) -> Outcome | None:
        if self._spooling:
            return self._spool(*self._spooling, data)
        self.buffered_bytes += len(data)
        if self._pieces and len(self._pieces[-1]) < _SMALL_PIECE_BYTES:
            self._pieces[-1] += data
        else:
            self._pieces.append(data)
        return self._start_spooling() if self.buffered_bytes > self._next_attempt_bytes else None

    def finish(self, answer: Answer) -> None:
        if self._spooling is None:
            data, self._pieces = b"".join(self._pieces), []
            self._receiver.receive(data, self._sender, answer)
            return
        head, writer = self._spooling

        def answered(outcome: Outcome) -> None:
            writer.close()
            answer(outcome)

        try:
            head.check_tail(self._tail)
        except Malformed as error:
            self._receiver.reject_malformed(head.bundle.encode(), self._sender, error)
            answered(Outcome.REJECTED)
        else:
            bundle = head.bundle.with_payload(writer.finish(), head.digest)
            self._receiver.receive_decoded(bundle, self._sender, answered)

    def abort(self) -> None:
        self._pieces, self.buffered_bytes = [], 0
        if self._spooling:
            self._spooling[1].close()

    def _start_spooling(self) -> Outcome | None:
        self._pieces = [data := b"".join(self._pieces)]
        try:
            head = read_head(data)
            if head is None and len(data) > self._max_memory_bytes:
                raise Malformed(f"its first {len(data):,} bytes hold no payload block")
        except Malformed as error:
            self._receiver.reject_malformed(data, self._sender, error)
            return Outcome.REJECTED
        if head is None:
            self._next_attempt_bytes = min(2 * len(data), self._max_memory_bytes)
            return None
        self._spooling, self._pieces, self.buffered_bytes = (head, self._open_payload()), [], 0
        return self.add(data[head.size :])

    def _spool(self, head: BundleHead, writer: PayloadWriter, data: bytes) -> Outcome | None:
        missing = head.length - writer.size
        self._tail = (self._tail + data[missing : missing + MAX_TAIL_BYTES + 1])[: MAX_TAIL_BYTES + 1]
        head.add(payload := data[:missing])
        return None if not payload or writer.write(payload) else Outcome.FULL
