"""`Diffusion`, the protocol instance of one node in a proximity network.

The driver sets `timers.now`, and then calls `receive`, `publish`, `move`, `add_filter`, or `start` to run a query
as its sink. Afterward it sends what `datagrams` returns. Filters and sinks get their results through callbacks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from spaceospf.diffusion import wire
from spaceospf.diffusion.aggregation import Aggregator
from spaceospf.diffusion.config import DiffusionConfig
from spaceospf.diffusion.gradient import Gradient
from spaceospf.diffusion.query import Point, Query, Value
from spaceospf.diffusion.radio import Radio
from spaceospf.diffusion.wire import Ack, Answer, Beacon, Data, Interest
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.timers import IntervalTimer, Timers

_MAX_GRADIENTS = 4096

Stop = Callable[[], None]


@dataclass(frozen=True, slots=True, eq=False)
class Filter:
    """An application's subscription to interests.

    `callback` receives each interest that covers this node and names one of `attributes`. If `attributes` is empty,
    it receives every interest that covers this node.
    """

    attributes: frozenset[str]
    callback: Callable[[Query], None]

    def matches(self, query: Query) -> bool:
        named = {*query.select, *(condition.attribute for condition in query.where)}
        return not self.attributes or not self.attributes.isdisjoint(named)


class Diffusion:
    """Processes the interests, data and beacons of one node.

    `serial` is the starting point for numbering the rounds in which this node is the sink. It must be different
    after each restart.
    """

    def __init__(
        self, config: DiffusionConfig, name: str | None, timers: Timers, log: EventLog, serial: int
    ) -> None:
        self.config, self.timers, self.log = config, timers, log
        self.radio = Radio(config, timers, log)
        self._filters: list[Filter] = []
        self.gradients: dict[tuple[int, int], Gradient] = {}
        self._name, self._serial = name, serial
        self._reading: Mapping[str, Value] | None = config.reading
        self._is_synthetic = config.synthetic

    @property
    def listen_address(self) -> str | None:
        """The address of the node's UDP socket, or None if it is not part of a proximity network."""
        return self.config.listen

    @property
    def position(self) -> Point | None:
        return self.radio.position

    def move(self, position: Point) -> None:
        """Set the node's position, and announce it to the neighbors."""
        self.radio.move(position)

    def add_filter(self, new_filter: Filter) -> Stop:
        """Install a filter, and return a function that removes it."""
        self._filters.append(new_filter)
        return partial(self._filters.remove, new_filter)

    def publish(self, reading: Mapping[str, Value], is_synthetic: bool = False) -> None:
        """Replace this node's reading. It is not sent until an interest asks for it."""
        self._reading, self._is_synthetic = reading, is_synthetic or self.config.synthetic

    def datagrams(self) -> list[tuple[str, bytes]]:
        """Remove and return the queued datagrams, each with the address of its neighbor."""
        return self.radio.take_datagrams()

    @property
    def has_datagrams(self) -> bool:
        return bool(self.radio.outbox)

    def receive(self, neighbor: str, datagram: bytes) -> None:
        if neighbor not in self.config.neighbors:
            self.log.drop("diffusion_stranger", f"a datagram from {neighbor}: it is not in `neighbors`")
            return
        try:
            message = wire.decode_datagram(datagram)
        except Malformed as error:
            self.log.drop("diffusion_malformed", f"a datagram from {neighbor}: {error}")
            return
        match message:
            case Beacon():
                self.radio.receive_beacon(neighbor, message)
            case Interest():
                self._receive_interest(neighbor, message)
            case Data():
                self._receive_data(neighbor, message)
            case Ack() if gradient := self.gradients.get((message.sink, message.serial)):
                gradient.receive_ack(message.sequence)

    def start(self, number: int, query: Query, on_answer: Callable[[Answer], None]) -> Stop:
        """Run `query` with this node as the sink, and return a function that stops it.

        Each round sends a new interest, so the gradients adapt to changes in the network.
        """
        began, rounds, is_stopped = self.timers.now, iter(range(query.rounds)), False

        def begin() -> None:
            index, self._serial = next(rounds), (self._serial + 1) % 2**32
            spread = wire.TOWARD if query.is_greedy else wire.FLOOD
            once = replace(query, period_s=None, rounds=1)
            interest = Interest(self.config.id, self._serial, self.config.id, 0, spread, once)
            self._create_gradient(interest, 0, None, partial(finish, index, self.timers.now))
            if query.period_s and index + 1 < query.rounds:
                # If the node was stalled, run the missed rounds at twice the normal rate, not all at once.
                round_timer.set(
                    max(began + (index + 1) * query.period_s, self.timers.now + query.period_s / 2)
                )

        def finish(index: int, time: float, aggregator: Aggregator) -> None:
            if not is_stopped:
                rows = tuple(sorted(aggregator.rows, key=lambda row: row[0]))
                on_answer(
                    Answer(
                        number, index, time, aggregator.count, aggregator.is_synthetic, aggregator.value, rows
                    )
                )

        def stop() -> None:
            nonlocal is_stopped
            is_stopped = True
            round_timer.stop()

        def clock_stepped(step_s: float) -> None:
            nonlocal began
            began += step_s

        round_timer = IntervalTimer(self.timers, begin, clock_stepped)
        round_timer.set(began)
        return stop

    def _receive_interest(self, neighbor: str, interest: Interest) -> None:
        if gradient := self.gradients.get((interest.sink, interest.serial)):
            gradient.add_parent(neighbor, interest)
        elif len(self.gradients) >= _MAX_GRADIENTS:
            self.log.drop("diffusion_busy", f"an interest from {neighbor}: too many rounds are in progress")
        elif interest.sink != self.config.id and (
            interest.spread != wire.INSIDE or interest.query.covers(self.position)
        ):
            self._create_gradient(interest, interest.hops + 1, neighbor, lambda _: None).add_parent(
                neighbor, interest
            )

    def _create_gradient(
        self, interest: Interest, hops: int, parent: str | None, finish: Callable[[Aggregator], None]
    ) -> Gradient:
        """Start a round at this node: create its gradient, forward the interest, and notify the filters."""
        key, query = (interest.sink, interest.serial), interest.query
        self.gradients[key] = gradient = Gradient(
            self.radio,
            interest,
            hops,
            partial(self._sample, query),
            lambda: finish(self.gradients.pop(key).aggregator),
        )
        if hops < wire.MAX_HOPS:
            spread, next_hops = self._next_hops(interest)
            forwarded = replace(interest, sender=self.config.id, hops=hops, spread=spread)
            self.radio.send((each for each in next_hops if each != parent), forwarded)
        for each in list(self._filters) if query.covers(self.position) else ():
            if each.matches(query):
                each.callback(query)
        return gradient

    def _next_hops(self, interest: Interest) -> tuple[int, tuple[str, ...]]:
        """Return how the interest spreads from here, and the neighbors to send it to.

        If greedy forwarding finds no neighbor that is closer to the region, the interest is flooded around the
        void.
        """
        query = interest.query
        if interest.spread == wire.FLOOD or query.place is None:
            return wire.FLOOD, self.config.neighbors
        if query.covers(self.position):
            return wire.INSIDE, self.config.neighbors
        nearer = self.radio.greedy_next_hop(query.place)
        return (wire.TOWARD, (nearer,)) if nearer else (wire.FLOOD, self.config.neighbors)

    def _receive_data(self, neighbor: str, data: Data) -> None:
        gradient = self.gradients.get((data.sink, data.serial))
        if gradient and gradient.aggregator.matches_query(data.summary, data.rows):
            self.radio.send([neighbor], Ack(data.sink, data.serial, data.sequence))
            gradient.receive(data)
        else:
            self.log.drop(
                "diffusion_no_gradient", f"data from {neighbor}: it matches no interest", quiet=True
            )

    def _sample(self, query: Query, aggregator: Aggregator) -> None:
        """Add this node's own reading to `aggregator`, if it matches the query."""
        position = self.position
        if self._reading is None or not query.covers(position):
            return
        own: dict[str, Value] = {"lat_deg": position.lat_deg, "lon_deg": position.lon_deg} if position else {}
        if self._name:
            own["name"] = self._name
        if values := query.values({**own, **self._reading}):
            self.log.counters["diffusion_readings_sent"] += 1
            aggregator.add_own(self.config.id, values, self._is_synthetic)
