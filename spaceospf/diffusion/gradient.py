"""One round of one interest at one node: where its data goes, and when (One Phase Pull).

The further a node is from the sink, the sooner it reports, so that each has its children's data by its own turn.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from spaceospf.diffusion.aggregation import Aggregator
from spaceospf.diffusion.radio import Radio
from spaceospf.diffusion.wire import MAX_HOPS, Data, Interest
from spaceospf.model.timers import Timer

ROUND_SLOTS = MAX_HOPS + 24
"""What is left after the last turn is for retries."""

_ACK_SLOTS = 2
_TRIES = 4


@dataclass(slots=True)
class _Unacknowledged:
    data: Data
    parent: str = ""
    tries: int = 0
    due: float = 0.0


class Gradient:
    """`sample` adds our own reading, and `on_end` is called when the round is over.

    `parents` are the neighbors that data may go to, each with its hops from the sink. The sink has none.
    """

    def __init__(
        self,
        radio: Radio,
        interest: Interest,
        hops: int,
        sample: Callable[[Aggregator], None],
        on_end: Callable[[], None],
    ) -> None:
        self._radio, self._interest, self._hops = radio, interest, hops
        self._sample, self._on_end = sample, on_end
        self.tally = Aggregator(interest.query)
        self.parents: dict[str, int] = {}
        self._silences: Counter[str] = Counter()
        self._sequence = count()
        self._waiting: dict[int, _Unacknowledged] = {}
        self._has_reported = False
        timers = radio.timers
        self._retry = Timer(timers, self._transmit)
        Timer(timers, self._report).start(timers.now + (MAX_HOPS - hops + 1) * radio.slot_s)
        Timer(timers, self._end).start(timers.now + ROUND_SLOTS * radio.slot_s)

    def heard(self, neighbor: str, interest: Interest) -> None:
        """Data only goes to a node that is lower by hops and then by ID, so it cannot loop."""
        if (interest.hops, interest.sender) < (self._hops, self._radio.config.id):
            self.parents[neighbor] = interest.hops

    def receive(self, data: Data) -> None:
        """What comes after our turn is passed on at once."""
        if not self.tally.add(data.summary, data.rows, data.is_synthetic):
            self._radio.log.counters["diffusion_repeats"] += 1
        elif self._has_reported:
            self._pass_on()

    def acknowledged(self, sequence: int) -> None:
        self._waiting.pop(sequence, None)

    def _report(self) -> None:
        self._has_reported = True
        self._sample(self.tally)
        self._pass_on()

    def _pass_on(self) -> None:
        for summary, rows in self.tally.take() if self.parents else ():
            interest, sequence = self._interest, next(self._sequence)
            data = Data(interest.sink, interest.serial, sequence, self.tally.is_synthetic, summary, rows)
            self._waiting[sequence] = _Unacknowledged(data)
        self._transmit()

    def _transmit(self) -> None:
        """To the nearest parent that was heard first. One that stays silent gives way to the next."""
        radio = self._radio
        for waiting in self._waiting.values():
            if waiting.due <= radio.timers.now:
                if waiting.tries % _TRIES == 0:
                    self._silences[waiting.parent] += 1
                    waiting.parent = min(self.parents, key=lambda p: (self._silences[p], self.parents[p]))
                radio.send([waiting.parent], waiting.data)
                waiting.tries += 1
                waiting.due = radio.timers.now + _ACK_SLOTS * radio.slot_s
            self._retry.start_by(waiting.due)

    def _end(self) -> None:
        if self._waiting:
            self._radio.log.drop("diffusion_unacknowledged", "data that no neighbor took", quiet=True)
        self._waiting.clear()
        self._on_end()
