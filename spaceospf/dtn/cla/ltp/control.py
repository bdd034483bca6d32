"""Sends LTP reports, acknowledgments and cancellations when the link allows, and retransmits them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from spaceospf.dtn.actions import ClaAddress, IoAction, Send
from spaceospf.dtn.cla.base import DATAGRAM_BYTES
from spaceospf.dtn.contact_plan import ContactPlanManager, Peer
from spaceospf.dtn.retry import RetryPolicy
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Segment, SessionId
from spaceospf.model.events import EventLog
from spaceospf.model.schedule import merge, window_after
from spaceospf.model.timers import DateTimer, StrictTimer, Timers

RETRANSMISSION_LIMIT = 8

_MAX_WAITING = 65536
_MAX_CLAIMS = 100

ExpectedReply = tuple[SessionId, int, int]
"""The reply that stops a retransmission: the session, the segment type, and a report's serial number or 0."""


class RemoteEngine(NamedTuple):
    """The other LTP engine. `address` is the source of its last segment, and is used if it is not a known peer."""

    node: str
    address: ClaAddress


class ControlSender:
    def __init__(
        self,
        timers: Timers,
        log: EventLog,
        retry: RetryPolicy,
        actions: list[IoAction],
        plan: ContactPlanManager,
    ) -> None:
        self._timers, self._log, self._retry, self._actions = timers, log, retry, actions
        self._plan = plan
        self._repeating: dict[ExpectedReply, StrictTimer] = {}
        self._waiting = 0

    def send(self, remote: RemoteEngine, session: SessionId, segment: Segment) -> float:
        """Send a segment now, or at the start of the next contact, and return the time of sending."""
        peer, now = self._peer(remote), self._timers.now
        action = Send("ltp", (peer and peer.address) or remote.address, ltp.encode(session, segment))
        due = peer.next_send_time(now) if peer else now
        if due <= now:
            self._actions.append(action)
        elif self._waiting < _MAX_WAITING:
            # The segment is sent shortly after the contact starts, in case the two clocks differ.
            due += min(self._retry.interval_s / 4, 0.25)
            self._waiting += 1
            DateTimer(self._timers, partial(self._release, action)).set(due)
        return due

    def send_until_answered(
        self,
        remote: RemoteEngine,
        segment: Segment,
        answer: ExpectedReply,
        give_up: Callable[[], None] = lambda: None,
        tries: int = 0,
    ) -> None:
        """Send a segment repeatedly until `answered` is called. After too many tries, call `give_up`."""
        self.answered(answer)
        if tries > RETRANSMISSION_LIMIT:
            give_up()
            return
        sent, margin_s, peer = (
            self.send(remote, answer[0], segment),
            self._retry.backoff_s(tries),
            self._peer(remote),
        )
        if len(self._repeating) < _MAX_WAITING:
            timeout = StrictTimer(
                self._timers, partial(self.send_until_answered, remote, segment, answer, give_up, tries + 1)
            )
            timeout.set(peer.answer_due(sent, margin_s) if peer else sent + margin_s)
            self._repeating[answer] = timeout

    def answered(self, answer: ExpectedReply) -> None:
        if timeout := self._repeating.pop(answer, None):
            timeout.stop()

    def cancel(self, remote: RemoteEngine, session: SessionId, kind: int, reason: int) -> None:
        self._log.count("ltp_sessions_canceled")
        self.send_until_answered(remote, ltp.Signal(kind, reason), (session, kind + 1, 0))

    def max_claims(self, remote: RemoteEngine) -> int:
        """Return how many claims a report segment may have, so that it fits in a datagram (RFC 7122 3.3)."""
        peer = self._peer(remote)
        size = (peer and peer.datagram) or DATAGRAM_BYTES
        return max(1, min((size - ltp.MAX_REPORT_HEADER) // ltp.MAX_CLAIM, _MAX_CLAIMS))

    def engine_at(self, source: ClaAddress) -> RemoteEngine:
        """Identify a peer by its host, if only one is there. ION does not send from the port that it listens on."""
        peers = [
            peer
            for peer in self._plan.current.peers.values()
            if peer.protocol == "ltp" and peer.is_at(source.host)
        ]
        return RemoteEngine(peers[0].node if len(peers) == 1 else "", source)

    def silence_end(self, remote: RemoteEngine, local_node: str, since: float, silence_s: float) -> float:
        """Return when an engine will have been silent for `silence_s` of the time in which it can transmit (6.5)."""
        peer, contacts = self._peer(remote), self._plan.current.links.get((remote.node, local_node), ())
        windows = peer.rx_windows if peer else merge(sorted((c.start, c.end) for c in contacts))
        while (window := window_after(windows, since)) and since < window[1]:
            since = max(since, window[0])
            if since + silence_s <= window[1]:
                break
            since, silence_s = window[1], silence_s - (window[1] - since)
        return since + silence_s + max((contact.delay for contact in contacts), default=0.0)

    def _peer(self, remote: RemoteEngine) -> Peer | None:
        peer = self._plan.current.peers.get(remote.node)
        return peer if peer and peer.protocol == "ltp" else None

    def _release(self, action: Send) -> None:
        self._waiting -= 1
        self._actions.append(action)
