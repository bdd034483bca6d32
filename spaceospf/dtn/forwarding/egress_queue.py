"""The egress queue of one neighbor: its fragments by priority, and the state that paces them. egress.py acts on it."""

from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain, islice

from spaceospf.dtn.cla.base import ClaPeer, Outduct
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import Peer
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.model.contact import Contact
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.timers import Timer, Timers
from spaceospf.routing.cgr.candidates import PRIORITIES
from spaceospf.routing.cgr.search import ContactGraph

_LOOK_AHEAD = 32
_MIN_CUT_BYTES = 1024

FILL_RATIO = 0.9
"""The share of the time before a reserved window that other bundles may use."""


class EgressQueue:
    """The fragments that are waiting for one neighbor, or are being sent to it.

    `contact` is the current contact, if any, and `unreachable_reason` is set if the CLA cannot reach the neighbor
    during it. `free_at` is when the link will have carried what was sent so far. Fragments that are `due` are in
    their reserved window, and go first. No other transfer starts if it would run into a reserved window.
    """

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        peer: Peer,
        graph: ContactGraph,
        make_outduct: Callable[[ClaPeer], Outduct],
        *,
        on_send_timer: Callable[["EgressQueue"], None],
        on_review_timer: Callable[["EgressQueue"], None],
        on_reachability_change: Callable[["EgressQueue"], None],
    ) -> None:
        self._config, self._timers = config, timers
        self._graph, self._on_reachability_change = graph, on_reachability_change
        self.peer = peer
        self.contact: Contact | None = None
        self.unreachable_reason: str | None = None
        self.sending: dict[PendingFragment, None] = {}
        self.due: dict[PendingFragment, None] = {}
        self._by_priority: list[OrderedDict[PendingFragment, None]] = [
            OrderedDict() for _ in range(PRIORITIES)
        ]
        self._volumes = [0.0] * PRIORITIES
        self.free_at, self.is_idle = timers.now, True
        self.is_closed = False
        self.send_timer = Timer(timers, partial(on_send_timer, self))
        self.review_timer = Timer(timers, partial(on_review_timer, self))
        self.outduct = make_outduct(self)
        self.wake()

    def queued(self) -> Iterator[PendingFragment]:
        """Return the queued fragments in the order in which they will be sent."""
        return chain(*reversed(self._by_priority))

    @property
    def has_queued(self) -> bool:
        return any(self._by_priority)

    def is_queued(self, fragment: PendingFragment) -> bool:
        return fragment in self._by_priority[fragment.metadata.priority]

    def backlog(self, priority: int) -> float:
        """Return the bytes that will be sent before a new fragment of this priority."""
        return sum(self._volumes[priority:]) + self.outduct.unsent_bytes

    def busy_until(self) -> float:
        """Return when the outduct will have sent everything that it has already been given."""
        time, bits = max(self._timers.now, self.free_at), self.outduct.unsent_bytes * 8 / FILL_RATIO
        for contact in self.contacts() if bits else ():
            time = max(time, contact.start)
            if (end := time + bits / contact.rate) <= contact.end:
                return end
            bits -= max(0.0, contact.end - time) * contact.rate
        return time

    def is_open_during(self, windows: Sequence[Window]) -> bool:
        """Whether contacts cover all the windows, allowing for the rounding of windows to milliseconds."""
        return overlap(windows, merge((c.start - 0.002, c.end + 0.002) for c in self.contacts())) == tuple(
            windows
        )

    def add(self, fragment: PendingFragment) -> None:
        assert fragment.candidate
        priority, timers = fragment.metadata.priority, self._timers
        waiting = self._by_priority[priority]
        waiting[fragment] = None
        # A part that has failed goes ahead of the rest of its bundle. Otherwise such parts would pile up behind it,
        # and all of them would be routed again after each further failure.
        if fragment.failures and next(iter(waiting)).metadata is fragment.metadata:
            waiting.move_to_end(fragment, last=False)
        self._volumes[priority] += fragment.volume
        self.review_timer.start_by(fragment.candidate.hops[0].end)
        if any(self._by_priority[:priority]):
            self.review_timer.start_by(timers.now + timers.values.egress_review_delay_s)
        self.wake()

    def remove(self, fragment: PendingFragment) -> None:
        """Remove a fragment if it is here. It may have been in an earlier queue for the same neighbor instead."""
        if self._by_priority[fragment.metadata.priority].pop(fragment, True) is None:
            self.reduce_backlog(fragment.metadata.priority, fragment.volume)

    def reduce_backlog(self, priority: int, volume: float) -> None:
        self._volumes[priority] = self._volumes[priority] - volume if self._by_priority[priority] else 0.0

    def wake(self) -> None:
        """Have the queue serviced as soon as timers next run."""
        self.send_timer.start_by(self._timers.now)

    def set_unreachable(self, unreachable_reason: str | None) -> None:
        was, self.unreachable_reason = self.unreachable_reason, unreachable_reason
        if bool(was) != bool(unreachable_reason):
            self._on_reachability_change(self)

    def reset_pacing(self) -> None:
        """Forget the time that earlier bytes still need, which is unknown after the clock has stepped back."""
        self.free_at = self._timers.now

    def close(self) -> None:
        self.send_timer.stop()
        self.review_timer.stop()
        self.is_closed = True
        self.outduct.close()

    def contacts(self) -> Iterator[Contact]:
        return self._graph.contacts(self._config.node, self.peer.node, self._timers.now)

    def next_to_send(self, contact: Contact, available_bytes: int) -> PendingFragment | None:
        """Return the first fragment that can be sent before the contact ends, even one booked for a later contact."""
        for fragment in islice(self.queued(), _LOOK_AHEAD):
            min_size = (
                min(fragment.size, fragment.overhead + _MIN_CUT_BYTES)
                if fragment.metadata.is_divisible
                else fragment.size
            )
            if self.fits(fragment, contact):
                if min_size <= available_bytes or fragment.metadata.is_signal:
                    return fragment
            elif fragment.candidate and fragment.candidate.hops[0] == contact:
                self.review_timer.start_by(self._timers.now)
        return None

    def fits(self, fragment: PendingFragment, contact: Contact) -> bool:
        """Whether the whole fragment can be sent before the contact ends."""
        return self._timers.now + fragment.size * 8 / contact.rate <= contact.end
