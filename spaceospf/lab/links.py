"""The links of the channel, without sockets or a clock. _links.h does the same, and a test holds it to this.

Times are counted from the start of the scenario, because a time since 1970 is too coarse for a fast link.

A probe reaches a link later than it would in the scenario, and often in a burst, because the lab takes time to
forward it. So it enters the queue at the time that it carries, unless the transmitter has already passed that time.
Then it may wait for frames that should have come after it, and that wait is left out of its modeled delay.
Whether the link is up is always judged by the lab's clock, which is the one that the routers follow.
"""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, field
from heapq import heappop, heappush
from typing import Any, NamedTuple

from spaceospf.lab.frames import ETHERNET, IPV6, Probe, is_routing, probe_in, with_probe_time
from spaceospf.scenario.channel_model import ChannelModel, LinkDirection
from spaceospf.scenario.limits import UNLIMITED, LinkLimits
from spaceospf.scenario.transmitter import Transmitter

_HISTORY = 32


class Wiring(NamedTuple):
    """One direction of a link: the numbers of its routers, the indexes of their ports, and the receiver's MAC."""

    sender: int
    receiver: int
    in_port: int
    out_port: int
    mac: bytes
    carries_multicast: bool


class LinkSetup(NamedTuple):
    """`on_probe_drop` gets a probe's flow, its number, and whether an error rather than a full queue dropped it."""

    model: ChannelModel
    start: float
    wirings: Sequence[Wiring]
    loss: float
    random: Callable[[], float]
    on_probe_drop: Callable[[int, int, bool], None]


@dataclass(slots=True)
class _Direction:
    """`offered_at` is the lab's time of the latest frame, and `reached` is the transmitter's latest time.

    `history` holds, for the latest frames, the modeled times at which each came and at which it had been sent.
    The frames in flight up to the serial number `cut_serial` are dropped.
    """

    wiring: Wiring
    geometry: LinkDirection
    transmitter: Transmitter[tuple[bytes, Probe | None, float]]
    is_limited: bool
    limits: LinkLimits = UNLIMITED
    limits_until: float = -math.inf
    offered_at: float = -math.inf
    reached: float = -math.inf
    busy_since: float = -math.inf
    history: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=_HISTORY))
    has_timer: bool = False
    carried_frames: int = 0
    carried_bytes: int = 0
    cut_serial: int = 0


class Links:
    def __init__(self, setup: LinkSetup) -> None:
        self._model, self._start, wirings, self._loss, self._random, self._on_probe_drop = setup
        self._directions = [
            _Direction(
                each,
                self._model.link_directions[each.sender][each.receiver],
                Transmitter(self._random),
                (each.sender, each.receiver) in self._model.limited,
            )
            for each in wirings
        ]
        self._unicast = {(each.wiring.in_port, each.wiring.mac): [each] for each in self._directions}
        self._multicast: dict[int, list[_Direction]] = {}
        for each in self._directions:
            if each.wiring.carries_multicast:
                self._multicast.setdefault(each.wiring.in_port, []).append(each)
        # An event is a frame's arrival, or, without a frame, the time at which a transmitter becomes free.
        self._events: list[tuple[float, int, _Direction, bytes | None]] = []
        self._serial = self.frames = 0

    def next_due(self) -> float:
        return self._events[0][0] if self._events else math.inf

    def stats(self) -> list[tuple[Any, ...]]:
        """Return the fields of `LinkStats` for each direction."""
        return [astuple(each.transmitter.stats) for each in self._directions]

    def carried(self, index: int) -> tuple[int, int]:
        """Return how many frames have set out along a direction, and the bytes of their packets."""
        return self._directions[index].carried_frames, self._directions[index].carried_bytes

    def drop_in_flight(self, index: int) -> None:
        self._directions[index].cut_serial = self._serial

    def offer(self, now: float, port: int, frame: bytes) -> None:
        """Put a frame that a router has sent on each link that carries it."""
        mac, probe = frame[ETHERNET : ETHERNET + 6], probe_in(frame)
        for direction in self._multicast.get(port, ()) if mac[0] & 1 else self._unicast.get((port, mac), ()):
            if (light_s := self._light_time(direction, now)) is None:
                continue
            if direction.is_limited:
                self._enqueue(direction, now, frame, probe)
            else:
                self._propagate(direction, frame, probe, now + light_s, light_s)

    def take_due(self, now: float) -> list[tuple[float, int, bytes]]:
        """Return the arrival time, the port and the bytes of each frame that has arrived."""
        events, arrived = self._events, []
        while events and events[0][0] <= now:
            time, serial, direction, frame = heappop(events)
            if frame is None:
                direction.has_timer = False
                self._send_waiting(direction, now)
                self._set_timer(direction)
            elif serial > direction.cut_serial:
                arrived.append((time, direction.wiring.out_port, frame))
        return arrived

    def _light_time(self, direction: _Direction, time: float) -> float | None:
        arrival = direction.geometry.arrival(instant := self._start + time)
        return None if arrival is None else arrival - instant

    def _limits(self, direction: _Direction, time: float) -> LinkLimits:
        if time >= direction.limits_until:
            direction.limits, until = self._model.link_limits(*direction.wiring[:2], self._start + time)
            direction.limits_until = until - self._start
        return direction.limits

    def _enqueue(self, direction: _Direction, now: float, frame: bytes, probe: Probe | None) -> None:
        transmitter = direction.transmitter
        entered = min(now, max(probe.time, direction.reached)) if probe else now
        self._send_waiting(direction, entered)
        direction.offered_at, direction.reached = now, entered
        size = probe.size if probe else len(frame) - IPV6
        if not transmitter.offer(
            self._limits(direction, now), (frame, probe, entered), size, is_routing(frame)
        ):
            if probe:
                self._on_probe_drop(probe.flow, probe.number, False)
        elif transmitter.free_at <= entered:
            self._send_next(direction, entered)
        self._set_timer(direction)

    def _send_waiting(self, direction: _Direction, until: float) -> None:
        transmitter = direction.transmitter
        while transmitter.free_at <= until and transmitter.is_waiting:
            self._send_next(direction, transmitter.free_at)

    def _send_next(self, direction: _Direction, time: float) -> None:
        transmitter = direction.transmitter
        direction.reached = time
        limits = self._limits(direction, starts := max(time, direction.offered_at))
        if not limits.rate_bps or self._light_time(direction, starts) is None:
            transmitter.drop_waiting()
            return
        if time > transmitter.free_at:
            direction.busy_since = time
        (frame, probe, entered), is_intact = transmitter.send_next(time, limits)
        came, wait_s = min(probe.time, entered) if probe else entered, time - entered
        if came < direction.busy_since:
            wait_s = max([0.0, *(sent - came for other, sent in direction.history if other <= came)])
        stay_s = wait_s + transmitter.free_at - time
        direction.history.append((came, came + stay_s))
        leaves = max(transmitter.free_at, direction.offered_at)
        if not is_intact:
            if probe:
                self._on_probe_drop(probe.flow, probe.number, True)
        elif (light_s := self._light_time(direction, leaves)) is None:
            transmitter.stats.dropped_link_down += 1
        else:
            self._propagate(direction, frame, probe, leaves + light_s, stay_s + light_s)

    def _set_timer(self, direction: _Direction) -> None:
        transmitter = direction.transmitter
        if not direction.has_timer and transmitter.is_waiting:
            direction.has_timer = True
            self._serial += 1
            heappush(self._events, (transmitter.free_at, self._serial, direction, None))

    def _propagate(
        self, direction: _Direction, frame: bytes, probe: Probe | None, arrival: float, delay_s: float
    ) -> None:
        if self._loss and self._random() < self._loss:
            return
        if probe:
            frame = with_probe_time(frame, probe.time + delay_s)
        self.frames += 1
        direction.carried_frames += 1
        direction.carried_bytes += probe.size if probe else len(frame) - IPV6
        self._serial += 1
        heappush(self._events, (arrival, self._serial, direction, frame))
