"""One neighbor's queues, paced to its contacts."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain, islice
from typing import Protocol

from spaceospf.dtn.cla.base import ClaPeer, Outduct
from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import Peer
from spaceospf.dtn.forwarding.fragment import PendingFragment
from spaceospf.dtn.sweeps import NEXT_TURN_S
from spaceospf.model.contact import Contact
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.timers import Timer
from spaceospf.routing.cgr.candidates import PRIORITIES
from spaceospf.routing.cgr.search import ContactGraph

# A timer that is late may make up for this much, and no turn of the loop sends more.
_CATCH_UP_S, _BURST_BYTES = 0.02, 1 << 17
_LOOK_AHEAD = 32
_MIN_CUT_BYTES, _FILL = 1024, 0.9
_REVIEW_DELAY_S = 0.05


class Dispatcher(Protocol):
    def transmit(self, parcel: PendingFragment, outlet: "EgressQueue", most: int) -> None:
        """Start a transfer of it, or of its first `most` bytes, or take it elsewhere."""

    def reforward(self, parcel: PendingFragment, cause: str) -> None: ...

    def outlet_changed(self, outlet: "EgressQueue") -> None: ...


class EgressQueue:
    """`contact` is the one in force, if any. `trouble` says why the neighbor cannot be reached in it.

    What is `due` is in a reserved window, and goes first. Nothing else begins that would run into such a window.
    """

    def __init__(
        self,
        context: Context,
        peer: Peer,
        graph: ContactGraph,
        dispatcher: Dispatcher,
        make_duct: Callable[[ClaPeer], Outduct],
    ) -> None:
        self._context, self._graph, self._dispatcher = context, graph, dispatcher
        self.peer = peer
        self.contact: Contact | None = None
        self.trouble: str | None = None
        self.sending: dict[PendingFragment, None] = {}
        self.due: dict[PendingFragment, None] = {}
        self._queues: list[OrderedDict[PendingFragment, None]] = [OrderedDict() for _ in range(PRIORITIES)]
        self._volumes = [0.0] * PRIORITIES
        self._free_at, self._is_idle = context.now, True
        self._is_closed = False
        self._timer = Timer(context.timers, self._pump)
        self._review_timer = Timer(context.timers, self._review)
        self.duct = make_duct(self)
        self.wake()

    def queued(self) -> Iterator[PendingFragment]:
        """In the order of sending."""
        return chain(*reversed(self._queues))

    def backlog(self, priority: int) -> float:
        return sum(self._volumes[priority:]) + self.duct.unsent_bytes

    def busy_until(self) -> float:
        """When all that the duct has in hand will have gone."""
        time, bits = max(self._context.now, self._free_at), self.duct.unsent_bytes * 8 / _FILL
        for contact in self._contacts() if bits else ():
            time = max(time, contact.start)
            if (end := time + bits / contact.rate) <= contact.end:
                return end
            bits -= max(0.0, contact.end - time) * contact.rate
        return time

    def is_open_during(self, windows: Sequence[Window]) -> bool:
        """To within the milliseconds that windows are given in."""
        return overlap(windows, merge((c.start - 0.002, c.end + 0.002) for c in self._contacts())) == tuple(
            windows
        )

    def add(self, parcel: PendingFragment) -> None:
        assert parcel.candidate
        priority, timers = parcel.held.priority, self._context.timers
        self._queues[priority][parcel] = None
        self._volumes[priority] += parcel.volume
        self._review_timer.start_by(parcel.candidate.hops[0].end)
        if any(self._queues[:priority]):
            self._review_timer.start_by(timers.now + _REVIEW_DELAY_S * timers.stretch)
        self.wake()

    def remove(self, parcel: PendingFragment) -> None:
        """It may be one that an earlier outlet to this neighbor had."""
        if self._queues[parcel.held.priority].pop(parcel, True) is None:
            self.lighten(parcel.held.priority, parcel.volume)

    def lighten(self, priority: int, volume: float) -> None:
        self._volumes[priority] = self._volumes[priority] - volume if self._queues[priority] else 0.0

    def wake(self) -> None:
        self._timer.start_by(self._context.now)

    def set_trouble(self, trouble: str | None) -> None:
        was, self.trouble = self.trouble, trouble
        if bool(was) != bool(trouble):
            self._dispatcher.outlet_changed(self)

    def forgive(self) -> None:
        """The clock has stepped back, so what is owed for earlier bytes cannot be told."""
        self._free_at = self._context.now

    def close(self) -> None:
        self._timer.stop()
        self._review_timer.stop()
        self._is_closed = True
        self.duct.close()

    def _contacts(self) -> Iterator[Contact]:
        return self._graph.contacts(self._context.node, self.peer.node, self._context.now)

    def _pump(self) -> None:
        now, was_open = self._context.now, self.contact is not None
        contact = next(self._contacts(), None)
        self.contact = contact if contact and contact.start <= now else None
        if self.contact:
            self._timer.start_by(min(self._send(self.contact), self.contact.end))
        else:
            if was_open:
                self._is_idle = True
                self.duct.link_closed()
            self._timer.start_by(contact.start if contact else math.inf)

    def _send(self, contact: Contact) -> float:
        """Returns when there may be more to do."""
        now, sent = self._context.now, 0
        catch_up_s = 0.0 if self._is_idle else _CATCH_UP_S * self._context.timers.stretch
        self._free_at, self._is_idle = max(self._free_at, now - catch_up_s), False
        while self._free_at <= now and sent < _BURST_BYTES:
            if size := self.duct.emit():
                sent += max(size, 512)
                self._free_at += size * 8 / contact.rate
                self._context.count("bundle_bytes_sent", size)
                continue
            start, end = self._context.ledger.next_window(self.peer.node, now)
            room = int(min(max(0.0, start - now) * contact.rate / 8 * _FILL, 2**62))
            # A session is opened ahead of a window.
            is_ready = (self.due or any(self._queues) or start < contact.end) and self.duct.prepare()
            if not (is_ready and (parcel := next(iter(self.due), None) or self._next(contact, room))):
                self._is_idle = True
                return end
            self._dispatcher.transmit(
                parcel, self, parcel.size if parcel.leg or parcel.held.is_signal else room
            )
        return max(self._free_at, now + NEXT_TURN_S)

    def _next(self, contact: Contact, room: int) -> PendingFragment | None:
        """The first that can be sent before the contact ends. One that was booked for a later contact may go early."""
        for parcel in islice(self.queued(), _LOOK_AHEAD):
            least = (
                min(parcel.size, parcel.overhead + _MIN_CUT_BYTES)
                if parcel.held.is_divisible
                else parcel.size
            )
            if self._fits(parcel, contact):
                if least <= room or parcel.held.is_signal:
                    return parcel
            elif parcel.candidate and parcel.candidate.hops[0] == contact:
                self._review_timer.start_by(self._context.now)
        return None

    def _fits(self, parcel: PendingFragment, contact: Contact) -> bool:
        return self._context.now + parcel.size * 8 / contact.rate <= contact.end

    def _review(self) -> None:
        self._context.sweeps.run(self._reviewing(), self)

    def _reviewing(self) -> Iterator[None]:
        """Give back those that have missed their contact, or will, since others have gone before them (VI.B)."""
        now, ahead = self._context.now, float(self.duct.unsent_bytes)
        capacities: dict[float, float] = {}
        for parcel in list(self.queued()):
            yield
            if self._is_closed:
                return
            if parcel not in self._queues[parcel.held.priority]:
                continue
            assert parcel.candidate
            contact = parcel.candidate.hops[0]
            end = contact.end
            if end not in capacities:
                spans = ((min(c.end, end) - max(c.start, now), c.rate) for c in self._contacts())
                capacities[end] = sum(seconds * rate / 8 for seconds, rate in spans if seconds > 0)
            if ahead + parcel.size > capacities[end] or (
                contact == self.contact and not self._fits(parcel, contact)
            ):
                self._dispatcher.reforward(parcel, "missed" if end <= now or not ahead else "overbooked")
            else:
                ahead += parcel.size
                self._review_timer.start_by(end)
        if not self._is_closed:
            self.wake()
