"""The transmitters of the links that have a rate or an error rate. Other links have none, and send at once."""

import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.limits import FULL_FRAME_BYTES, UNLIMITED
from spaceospf.scenario.transmitter import LinkStats, Transmitter
from spaceospf.sim.event_queue import EventQueue

IPV6_HEADER_BYTES = 40
UDP_HEADER_BYTES = 8
_FRAGMENT_HEADER_BYTES = 8
_FRAGMENT_BYTES = (FULL_FRAME_BYTES - IPV6_HEADER_BYTES - _FRAGMENT_HEADER_BYTES) // 8 * 8

DropCause = Literal["queue_full", "error", "link_down"]
OnSent = Callable[[float], None]
"""Takes the time at which a packet will arrive."""
OnDropped = Callable[[DropCause], None]


def frame_sizes(payload_bytes: int) -> list[int]:
    """Return the lengths of the IPv6 packets that carry a payload, which is fragmented if necessary (RFC 8200 4.5)."""
    if payload_bytes + IPV6_HEADER_BYTES <= FULL_FRAME_BYTES:
        return [payload_bytes + IPV6_HEADER_BYTES]
    return [
        min(_FRAGMENT_BYTES, payload_bytes - offset) + IPV6_HEADER_BYTES + _FRAGMENT_HEADER_BYTES
        for offset in range(0, payload_bytes, _FRAGMENT_BYTES)
    ]


class _Packet:
    """A packet arrives with the last of its fragments, and is lost with the first that is lost."""

    __slots__ = ("on_dropped", "on_sent", "unsent")

    def __init__(self, fragments: int, on_sent: OnSent, on_dropped: OnDropped | None) -> None:
        self.unsent, self.on_sent, self.on_dropped = fragments, on_sent, on_dropped

    def fragment_sent(self, arrival: float) -> None:
        self.unsent -= 1
        if self.unsent == 0:
            self.on_sent(arrival)

    def fragment_dropped(self, cause: DropCause) -> None:
        is_first, self.unsent = self.unsent > 0, -1
        if is_first and self.on_dropped:
            self.on_dropped(cause)


class LimitedLink:
    """Drives the `Transmitter` of one direction of a link. It has an event pending only while frames wait."""

    def __init__(
        self,
        events: EventQueue,
        channel_model: ChannelModel,
        ends: tuple[int, int],
        draw: Callable[[], float],
    ) -> None:
        self._events, self._direction = events, channel_model.link_directions[ends[0]][ends[1]]
        self._limits_at = partial(channel_model.link_limits, *ends)
        self._limits, self._limits_until = UNLIMITED, -math.inf
        self._is_scheduled = False
        self.transmitter = Transmitter[_Packet](draw)

    def send(
        self, payload_bytes: int, is_routing: bool, on_sent: OnSent, on_dropped: OnDropped | None = None
    ) -> None:
        """Send an IPv6 packet with a payload of this length. One of the two functions is called, now or later."""
        sizes = frame_sizes(payload_bytes)
        packet = _Packet(len(sizes), on_sent, on_dropped)
        if not self._is_up():
            packet.fragment_dropped("link_down")
            return
        for size in sizes:
            if not self.transmitter.offer(self._limits, packet, size, is_routing):
                packet.fragment_dropped("queue_full")
            elif not self._is_scheduled:
                self._send_waiting()

    def _is_up(self) -> bool:
        """Return whether the link can send now, and bring its limits up to date."""
        if (now := self._events.now) >= self._limits_until:
            self._limits, self._limits_until = self._limits_at(now)
        return self._direction.arrival(now) is not None

    def _wake(self) -> None:
        self._is_scheduled = False
        if self._is_up() and self._limits.rate_bps:
            self._send_waiting()
        else:
            for packet in self.transmitter.drop_waiting():
                packet.fragment_dropped("link_down")

    def _send_waiting(self) -> None:
        transmitter, now = self.transmitter, self._events.now
        while transmitter.is_waiting:
            if transmitter.free_at > now:
                self._is_scheduled = True
                self._events.schedule(transmitter.free_at, self._wake)
                return
            packet, is_intact = transmitter.send_next(now, self._limits)
            if not is_intact:
                packet.fragment_dropped("error")
            elif (arrival := self._direction.arrival(transmitter.free_at)) is None:
                transmitter.stats.dropped_link_down += 1
                packet.fragment_dropped("link_down")
            else:
                packet.fragment_sent(arrival)


class LimitedLinks:
    """The limited directions of all links. Each gets its transmitter when it is first used."""

    def __init__(self, events: EventQueue, channel_model: ChannelModel, seed: int) -> None:
        self._events, self._channel_model = events, channel_model
        self._random = random.Random(f"link errors {seed}")
        self._links: dict[tuple[int, int], LimitedLink] = {}
        self._counted_from: dict[tuple[int, int], LinkStats] = {}
        self._at_end: dict[tuple[int, int], LinkStats] = {}

    def get(self, sender: int, receiver: int) -> LimitedLink | None:
        if (ends := (sender, receiver)) not in self._channel_model.limited:
            return None
        if (link := self._links.get(ends)) is None:
            link = self._links[ends] = LimitedLink(
                self._events, self._channel_model, ends, self._random.random
            )
        return link

    def restart_counting(self) -> None:
        self._counted_from = self.totals()

    def end_run(self) -> None:
        """Stop counting bytes and busy time. The drops of the traffic that is still in flight are counted."""
        self._at_end = self.totals()

    def stats(self) -> dict[tuple[int, int], LinkStats]:
        """Return the counters from `restart_counting` to `end_run`, by sender and receiver."""
        stats = self.totals()
        for ends, total in stats.items():
            at_end = self._at_end.get(ends, LinkStats())
            total.bytes_sent, total.busy_s = at_end.bytes_sent, at_end.busy_s
        return {ends: total - self._counted_from.get(ends, LinkStats()) for ends, total in stats.items()}

    def totals(self) -> dict[tuple[int, int], LinkStats]:
        """Return a copy of the counters since the start, by sender and receiver."""
        return {ends: replace(link.transmitter.stats) for ends, link in self._links.items()}
