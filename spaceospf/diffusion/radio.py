"""The link layer of a proximity network: the output queue, position beacons, and the greedy next hop."""

from collections.abc import Iterable

from spaceospf.diffusion.config import DiffusionConfig
from spaceospf.diffusion.query import Point
from spaceospf.diffusion.wire import Beacon, Message, encode
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timer, Timers

_BEACON_HOLD_INTERVALS = 3.5


class Radio:
    """Queues datagrams for neighbors, and tracks the positions that they announce.

    A neighbor is identified by its address. `outbox` holds pairs of an address and a datagram.
    """

    def __init__(self, config: DiffusionConfig, timers: Timers, log: EventLog) -> None:
        self.config, self.timers, self.log = config, timers, log
        self.position = config.position.point if config.position else None
        self.outbox: list[tuple[str, bytes]] = []
        self._neighbor_positions: dict[str, tuple[Point, float]] = {}
        self._timer = Timer(timers, self._send_beacon, self._clock_stepped)
        self._timer.start(timers.now)

    @property
    def slot_s(self) -> float:
        return self.config.slot * self.timers.values.interval_unit_s

    def send(self, neighbors: Iterable[str], message: Message) -> None:
        data, counter = encode(message), f"diffusion_{type(message).__name__.lower()}_bytes"
        for neighbor in neighbors:
            self.outbox.append((neighbor, data))
            self.log.counters[counter] += len(data)

    def take_datagrams(self) -> list[tuple[str, bytes]]:
        taken, self.outbox = self.outbox, []
        return taken

    def move(self, position: Point) -> None:
        self.position = position
        self._neighbor_positions.clear()
        self._send_beacon()

    def receive_beacon(self, neighbor: str, beacon: Beacon) -> None:
        """Record a neighbor's position. A neighbor that has just started or moved asks for ours in reply."""
        self._neighbor_positions[neighbor] = (
            beacon.position,
            self.timers.now + _BEACON_HOLD_INTERVALS * self._interval_s,
        )
        if beacon.wants_reply and self.position:
            self.send([neighbor], Beacon(self.position, False))

    def greedy_next_hop(self, place: Point) -> str | None:
        """Return the neighbor closest to `place`, or None if no neighbor is closer than this node."""
        now = self.timers.now
        known = [
            (position.distance_km(place), neighbor)
            for neighbor, (position, until) in self._neighbor_positions.items()
            if until > now
        ]
        if known and self.position and min(known)[0] < self.position.distance_km(place):
            return min(known)[1]
        return None

    @property
    def _interval_s(self) -> float:
        return self.config.beacon * self.timers.values.interval_unit_s

    def _clock_stepped(self, step_s: float) -> None:
        for neighbor, (position, until) in self._neighbor_positions.items():
            self._neighbor_positions[neighbor] = position, until + step_s

    def _send_beacon(self) -> None:
        if self.position and self.config.neighbors:
            self.send(self.config.neighbors, Beacon(self.position, not self._neighbor_positions))
            self._timer.start(self.timers.now + self._interval_s)
