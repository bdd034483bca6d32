"""The gradient of one round of an interest at one node: where its data is sent, and when (One Phase Pull).

A node that is farther from the sink reports earlier. Each node therefore has the data of its children by the time
of its own reporting slot.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

from spaceospf.diffusion.aggregation import Aggregator
from spaceospf.diffusion.radio import Radio
from spaceospf.diffusion.wire import MAX_HOPS, Data, Interest
from spaceospf.model.timers import IntervalTimer, Timer

ROUND_SLOTS = MAX_HOPS + 24
"""The length of a round. The slots after the last reporting slot are for retransmissions."""

_ACK_SLOTS = 2
_TRIES_PER_PARENT = 4


@dataclass(slots=True)
class _Unacknowledged:
    data: Data
    parent: str = ""
    tries: int = 0
    due: float = -math.inf


class Gradient:
    """Collects the data of one round, and sends it toward the sink until it is acknowledged.

    `sample` adds this node's own reading, and `on_end` is called when the round is over. `parents` maps each
    neighbor that data may be sent to, to its hop count from the sink. The sink has no parents.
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
        self.aggregator = Aggregator(interest.query)
        self.parents: dict[str, int] = {}
        self._timeouts: Counter[str] = Counter()
        self._sequence = count()
        self._unacknowledged: dict[int, _Unacknowledged] = {}
        self._has_reported = False
        timers = radio.timers
        self._retry = Timer(timers, self._transmit, self._clock_stepped)
        IntervalTimer(timers, self._report).set(timers.now + (MAX_HOPS - hops + 1) * radio.slot_s)
        IntervalTimer(timers, self._end).set(timers.now + ROUND_SLOTS * radio.slot_s)

    def add_parent(self, neighbor: str, interest: Interest) -> None:
        """Accept the sender of an interest as a parent if its hop count, and then its ID, is lower than ours.

        This order prevents forwarding loops.
        """
        if (interest.hops, interest.sender) < (self._hops, self._radio.config.id):
            self.parents[neighbor] = interest.hops

    def receive(self, data: Data) -> None:
        """Add the data of a child. Data that arrives after our reporting slot is forwarded immediately."""
        if not self.aggregator.add(data.summary, data.rows, data.is_synthetic):
            self._radio.log.counters["diffusion_repeats"] += 1
        elif self._has_reported:
            self._forward()

    def receive_ack(self, sequence: int) -> None:
        self._unacknowledged.pop(sequence, None)

    def _clock_stepped(self, step_s: float) -> None:
        for waiting in self._unacknowledged.values():
            waiting.due += step_s

    def _report(self) -> None:
        self._has_reported = True
        self._sample(self.aggregator)
        self._forward()

    def _forward(self) -> None:
        for summary, rows in self.aggregator.take() if self.parents else ():
            interest, sequence = self._interest, next(self._sequence)
            data = Data(interest.sink, interest.serial, sequence, self.aggregator.is_synthetic, summary, rows)
            self._unacknowledged[sequence] = _Unacknowledged(data)
        self._transmit()

    def _transmit(self) -> None:
        """Send the data that is due to the parent with the fewest hops, or on a tie to the one that was learned
        first.

        If a parent does not acknowledge the data, the next best parent is tried.
        """
        radio = self._radio
        for waiting in self._unacknowledged.values():
            if waiting.due <= radio.timers.now:
                if waiting.tries % _TRIES_PER_PARENT == 0:
                    self._timeouts[waiting.parent] += 1
                    waiting.parent = min(self.parents, key=lambda p: (self._timeouts[p], self.parents[p]))
                radio.send([waiting.parent], waiting.data)
                waiting.tries += 1
                waiting.due = radio.timers.now + _ACK_SLOTS * radio.slot_s
            self._retry.start_by(waiting.due)

    def _end(self) -> None:
        if self._unacknowledged:
            self._radio.log.drop("diffusion_unacknowledged", "data that no neighbor acknowledged", quiet=True)
        self._unacknowledged.clear()
        self._on_end()
