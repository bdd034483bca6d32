"""A node's neighbors: sending to them, their beacons, and which is nearest to a place."""

from collections.abc import Iterable

from spaceospf.diffusion.config import DiffusionConfig
from spaceospf.diffusion.query import Point
from spaceospf.diffusion.wire import Beacon, Message, encode
from spaceospf.model.events import EventLog
from spaceospf.model.timers import Timer, Timers

_BEACONS_MISSED = 3.5


class Radio:
    """A neighbor is known by its address. `outbox` holds addresses and datagrams."""

    def __init__(self, config: DiffusionConfig, timers: Timers, log: EventLog) -> None:
        self.config, self.timers, self.log = config, timers, log
        self.position = config.position.point if config.position else None
        self.outbox: list[tuple[str, bytes]] = []
        self._heard: dict[str, tuple[Point, float]] = {}
        self._timer = Timer(timers, self._announce)
        self._timer.start(timers.now)

    @property
    def slot_s(self) -> float:
        return self.config.slot * self.timers.stretch

    def send(self, neighbors: Iterable[str], message: Message) -> None:
        data, counter = encode(message), f"diffusion_{type(message).__name__.lower()}_bytes"
        for neighbor in neighbors:
            self.outbox.append((neighbor, data))
            self.log.counters[counter] += len(data)

    def move(self, position: Point) -> None:
        self.position = position
        self._heard.clear()
        self._announce()

    def receive_beacon(self, neighbor: str, beacon: Beacon) -> None:
        """A neighbor that has just started or moved knows nobody, and so asks for a reply."""
        self._heard[neighbor] = (beacon.position, self.timers.now + _BEACONS_MISSED * self._interval_s)
        if beacon.wants_reply and self.position:
            self.send([neighbor], Beacon(self.position, False))

    def toward(self, place: Point) -> str | None:
        """The neighbor nearest to `place`, if it is nearer than we are."""
        now = self.timers.now
        known = [(at.distance_km(place), who) for who, (at, until) in self._heard.items() if until > now]
        if known and self.position and min(known)[0] < self.position.distance_km(place):
            return min(known)[1]
        return None

    @property
    def _interval_s(self) -> float:
        return self.config.beacon * self.timers.stretch

    def _announce(self) -> None:
        if self.position and self.config.neighbors:
            self.send(self.config.neighbors, Beacon(self.position, not self._heard))
            self._timer.start(self.timers.now + self._interval_s)
