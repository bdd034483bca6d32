"""LTP's reports, acknowledgements and cancellations, sent when the link allows and repeated until answered."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.context import ClaAddress, Context, Send
from spaceospf.dtn.forwarding.contact_plan import Peer
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Segment, SessionId
from spaceospf.model.timers import StrictTimer

RETRANSMISSION_LIMIT = 8

_MAX_WAITING = 65536

Answer = tuple[SessionId, int, int]
"""What stops a repetition: the session, the type of the segment, and a report's serial number or 0."""


class Remote(NamedTuple):
    """The other engine. `place` is where it last sent from, which serves if it is no peer of ours."""

    node: str
    place: ClaAddress


class Control:
    def __init__(self, context: Context, peer_of: Callable[[str], Peer | None]) -> None:
        self._context, self._peer_of = context, peer_of
        self._repeating: dict[Answer, StrictTimer] = {}
        self._waiting = 0

    def send(self, remote: Remote, session: SessionId, segment: Segment) -> float:
        """Returns when it goes."""
        peer, now = self._peer(remote), self._context.now
        order = Send("ltp", (peer and peer.place) or remote.place, ltp.encode(session, segment))
        due = peer.next_chance(now) if peer else now
        if due <= now:
            self._context.orders.append(order)
        elif self._waiting < _MAX_WAITING:
            # A little into the contact, in case the two clocks differ.
            due += min(self._context.retry_s / 4, 0.25)
            self._waiting += 1
            StrictTimer(self._context.timers, partial(self._release, order)).set(due)
        return due

    def insist(
        self,
        remote: Remote,
        segment: Segment,
        answer: Answer,
        give_up: Callable[[], None] = lambda: None,
        tries: int = 0,
    ) -> None:
        self.answered(answer)
        if tries > RETRANSMISSION_LIMIT:
            give_up()
            return
        sent, margin_s, peer = (
            self.send(remote, answer[0], segment),
            self._context.backoff_s(tries),
            self._peer(remote),
        )
        if len(self._repeating) < _MAX_WAITING:
            alarm = StrictTimer(
                self._context.timers, partial(self.insist, remote, segment, answer, give_up, tries + 1)
            )
            alarm.set(peer.answer_due(sent, margin_s) if peer else sent + margin_s)
            self._repeating[answer] = alarm

    def answered(self, answer: Answer) -> None:
        if alarm := self._repeating.pop(answer, None):
            alarm.stop()

    def cancel(self, remote: Remote, session: SessionId, kind: int, reason: int) -> None:
        self._context.count("ltp_sessions_canceled")
        self.insist(remote, ltp.Signal(kind, reason), (session, kind + 1, 0))

    def _peer(self, remote: Remote) -> Peer | None:
        peer = self._peer_of(remote.node)
        return peer if peer and peer.protocol == "ltp" else None

    def _release(self, order: Send) -> None:
        self._waiting -= 1
        self._context.orders.append(order)
