"""A node of a proximity network, and the doors that a shell uses.

In: `receive`, `publish`, `radio.move`, and `start` for a sink. The caller sets `timers.now` first.
Out: `datagrams`, and the callbacks of filters and sinks.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from msgspec.structs import replace

from spaceospf.diffusion import wire
from spaceospf.diffusion.aggregation import Aggregator
from spaceospf.diffusion.config import DiffusionConfig
from spaceospf.diffusion.gradient import Gradient
from spaceospf.diffusion.query import Query, Value
from spaceospf.diffusion.radio import Radio
from spaceospf.diffusion.wire import Ack, Answer, Beacon, Data, Interest
from spaceospf.model.errors import Malformed
from spaceospf.model.events import EventLog
from spaceospf.model.timers import StrictTimer, Timers

_MAX_GRADIENTS = 4096

Stop = Callable[[], None]


@dataclass(frozen=True, slots=True, eq=False)
class Filter:
    """`callback` hears each interest that covers this node and names one of `attributes`; with none, every one."""

    attributes: frozenset[str]
    callback: Callable[[Query], None]

    def matches(self, query: Query) -> bool:
        named = {*query.select, *(condition.attribute for condition in query.where)}
        return not self.attributes or not self.attributes.isdisjoint(named)


class Diffusion:
    """`serial` numbers our rounds as a sink, and must differ from one start to the next."""

    def __init__(
        self, config: DiffusionConfig, name: str | None, timers: Timers, log: EventLog, serial: int
    ) -> None:
        self.config, self.timers, self.log = config, timers, log
        self.radio = Radio(config, timers, log)
        self.filters: list[Filter] = []
        self.gradients: dict[tuple[int, int], Gradient] = {}
        self._name, self._serial = name, serial
        self._reading: Mapping[str, Value] | None = config.reading
        self._is_synthetic = config.synthetic

    def publish(self, reading: Mapping[str, Value], is_synthetic: bool = False) -> None:
        """It takes the place of the last, and stays here until a gradient draws it."""
        self._reading, self._is_synthetic = reading, is_synthetic or self.config.synthetic

    def datagrams(self) -> list[tuple[str, bytes]]:
        taken, self.radio.outbox = self.radio.outbox, []
        return taken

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
                gradient.acknowledged(message.sequence)

    def start(self, number: int, query: Query, on_answer: Callable[[Answer], None]) -> Stop:
        """Be the sink of `query`. Each round sends the interest afresh, so gradients follow the network."""
        began, rounds, is_stopped = self.timers.now, iter(range(query.rounds)), False

        def begin() -> None:
            index, self._serial = next(rounds), (self._serial + 1) % 2**32
            spread = wire.TOWARD if query.is_greedy else wire.FLOOD
            once = replace(query, period_s=None, rounds=1)
            interest = Interest(self.config.id, self._serial, self.config.id, 0, spread, once)
            self._adopt(interest, 0, None, partial(finish, index, self.timers.now))
            if query.period_s and index + 1 < query.rounds:
                # Rounds that a step of the clock has skipped are made up at twice the pace, not all at once.
                alarm.set(max(began + (index + 1) * query.period_s, self.timers.now + query.period_s / 2))

        def finish(index: int, time: float, tally: Aggregator) -> None:
            if not is_stopped:
                rows = tuple(sorted(tally.rows, key=lambda row: row[0]))
                on_answer(Answer(number, index, time, tally.count, tally.is_synthetic, tally.value, rows))

        def stop() -> None:
            nonlocal is_stopped
            is_stopped = True
            alarm.stop()

        alarm = StrictTimer(self.timers, begin)
        alarm.set(began)
        return stop

    def _receive_interest(self, neighbor: str, interest: Interest) -> None:
        if gradient := self.gradients.get((interest.sink, interest.serial)):
            gradient.heard(neighbor, interest)
        elif len(self.gradients) >= _MAX_GRADIENTS:
            self.log.drop("diffusion_busy", f"an interest from {neighbor}: too many are under way")
        elif interest.sink != self.config.id and (
            interest.spread != wire.INSIDE or interest.query.covers(self.radio.position)
        ):
            self._adopt(interest, interest.hops + 1, neighbor, lambda _: None).heard(neighbor, interest)

    def _adopt(
        self, interest: Interest, hops: int, parent: str | None, finish: Callable[[Aggregator], None]
    ) -> Gradient:
        key, query = (interest.sink, interest.serial), interest.query
        self.gradients[key] = gradient = Gradient(
            self.radio,
            interest,
            hops,
            partial(self._sample, query),
            lambda: finish(self.gradients.pop(key).tally),
        )
        if hops < wire.MAX_HOPS:
            spread, onward = self._onward(interest)
            passed = replace(interest, sender=self.config.id, hops=hops, spread=spread)
            self.radio.send((each for each in onward if each != parent), passed)
        for each in list(self.filters) if query.covers(self.radio.position) else ():
            if each.matches(query):
                each.callback(query)
        return gradient

    def _onward(self, interest: Interest) -> tuple[int, tuple[str, ...]]:
        """Greedy forwarding that finds no nearer neighbor gets round the void by flooding."""
        query = interest.query
        if interest.spread == wire.FLOOD or query.place is None:
            return wire.FLOOD, self.config.neighbors
        if query.covers(self.radio.position):
            return wire.INSIDE, self.config.neighbors
        nearer = self.radio.toward(query.place)
        return (wire.TOWARD, (nearer,)) if nearer else (wire.FLOOD, self.config.neighbors)

    def _receive_data(self, neighbor: str, data: Data) -> None:
        gradient = self.gradients.get((data.sink, data.serial))
        if gradient and gradient.tally.fits(data.summary, data.rows):
            self.radio.send([neighbor], Ack(data.sink, data.serial, data.sequence))
            gradient.receive(data)
        else:
            self.log.drop("diffusion_no_gradient", f"data from {neighbor}: nobody wants it", quiet=True)

    def _sample(self, query: Query, tally: Aggregator) -> None:
        position = self.radio.position
        if self._reading is None or not query.covers(position):
            return
        own: dict[str, Value] = {"lat_deg": position.lat_deg, "lon_deg": position.lon_deg} if position else {}
        if self._name:
            own["name"] = self._name
        if values := query.values({**own, **self._reading}):
            self.log.counters["diffusion_readings_sent"] += 1
            tally.add_own(self.config.id, values, self._is_synthetic)
