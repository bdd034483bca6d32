"""The source's side of a transfer with a deadline: plan it, have each node on its path agree, and watch it."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Literal

from spaceospf.dtn.context import Context
from spaceospf.dtn.forwarding.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.reservation.admission import Tell
from spaceospf.dtn.reservation.table import SLACK_S
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.admin import Subject
from spaceospf.dtn.wire.bundle import Bundle, from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import Kind, Message, to_ms
from spaceospf.model.contact import Route, ticks
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.time import format_duration
from spaceospf.model.timers import StrictTimer
from spaceospf.routing.tcg.cumulative_flow import BufferReservation
from spaceospf.routing.tcg.schedule import Allowances, TransferSchedule, timetable
from spaceospf.routing.tcg.search import ContinuousGraph

MAX_ATTEMPTS, MAX_OPEN = 12, 256

_MAX_REMEMBERED = 1000
_OVERHEAD_BYTES, _HOP_BYTES = 160, 32
_OUTLOOK_S = 86400.0

State = Literal["asking", "promised", "refused", "arrived", "broken", "unconfirmed"]
Store = Callable[[list[Bundle], Callable[[bool], None]], None]


@dataclass(slots=True, eq=False)
class Promise:
    """`watchers` are called at each change of state. The times of `table` count from `base`."""

    id: str
    to: str
    size: int
    deadline: float
    bundle: Bundle | None
    base: float
    lead_s: float
    watchers: list[Callable[["Promise"], None]]
    state: State = "asking"
    why: str = ""
    table: TransferSchedule | None = None
    arrived: float | None = None
    attempt: int = 0
    awaited: set[str] = field(default_factory=set)
    windows: dict[tuple[str, str], list[Window]] = field(default_factory=dict)
    holds: dict[str, list[BufferReservation]] = field(default_factory=dict)
    quotas: dict[str, float] = field(default_factory=dict)
    alarm: StrictTimer = field(init=False)

    @property
    def arrival(self) -> float | None:
        return self.base + self.table.arrival if self.table else None


class ReservationRequester:
    """`store` puts a transfer's fragments on disk, all or none."""

    def __init__(
        self, context: Context, plan: ContactPlanManager, forwarder: Forwarder, tell: Tell, store: Store
    ) -> None:
        self._context, self._plan, self._forwarder, self._tell, self._store = (
            context,
            plan,
            forwarder,
            tell,
            store,
        )
        self.known: OrderedDict[str, Promise] = OrderedDict()
        self._open: dict[str, Promise] = {}

    @property
    def _slack_s(self) -> float:
        return SLACK_S * self._context.timers.stretch

    def request(self, bundle: Bundle, within_s: float, watcher: Callable[[Promise], None]) -> None:
        now, size = self._context.now, len(bundle.payload.data)
        name, to = str(Subject.of(bundle)), str(bundle.primary.destination)
        promise = Promise(
            name, to, size, now + within_s, bundle, math.floor(now), 4 * self._slack_s, [watcher]
        )
        promise.alarm = StrictTimer(self._context.timers, lambda: self._time_out(promise))
        self.known[name] = self._open[name] = promise
        if len(self.known) > _MAX_REMEMBERED:
            del self.known[next(name for name in self.known if name not in self._open)]
        if len(self._open) > MAX_OPEN:
            self._become(promise, "refused", f"{MAX_OPEN} transfers from this node are under way already")
        else:
            self._attempt(promise)

    def receive(self, sender: str, message: Message) -> None:
        promise = self.known.get(message.transfer)
        if not (promise and promise.table and sender in promise.table.nodes):
            return
        if message.kind is Kind.ARRIVED and promise.state != "refused":
            promise.arrived = from_dtn_time(message.time)
            late_s = promise.arrived - promise.base - promise.table.arrival
            late = f"it arrived {format_duration(late_s)} late; {promise.why}".rstrip("; ")
            self._become(promise, "arrived" if late_s <= 0 else "broken", "" if late_s <= 0 else late)
        elif message.kind is Kind.BROKEN and promise.state == "promised":
            self._become(promise, "broken", f"at {Eid.of_node(sender)}, {message.reason}")
        elif message.attempt == promise.attempt and sender in promise.awaited:
            promise.awaited.remove(sender)
            if message.kind is Kind.REFUSE:
                promise.why = f"{Eid.of_node(sender)} refused, since {message.reason}"
                promise.windows[sender, message.neighbor] = [
                    (from_dtn_time(a), from_dtn_time(b)) for a, b in message.windows
                ]
                promise.holds[sender] = [
                    BufferReservation(from_dtn_time(a), from_dtn_time(b), size)
                    for a, b, size in message.holds
                ]
                promise.quotas[sender] = message.quota
                promise.awaited.clear()
                # Sources that collided must not do so again. The alarm starts the next attempt.
                promise.alarm.set(self._context.now + self._context.random.random() * self._slack_s)
            elif not promise.awaited:
                self._commit(promise)

    def plan_changed(self) -> None:
        for promise in list(self._open.values()):
            if promise.state == "promised" and (lost := self._lost_link(promise)):
                self._become(promise, "broken", f"the link from {lost[0]} to {lost[1]} has failed")

    def _attempt(self, promise: Promise) -> None:
        assert promise.bundle
        self._forwarder.activate()
        now, table = self._context.now, self._planned(promise)
        if table and (needed_s := self._round_trip_s(table.nodes)) > promise.lead_s:
            promise.lead_s = needed_s  # No window may begin before every answer is in.
            table = self._planned(promise) if needed_s < math.inf else None
        why, promise.attempt = "", promise.attempt + 1
        if promise.lead_s == math.inf:
            why = "a node on its path could not answer a request for its link"
        elif table is None:
            why = f"no path that is known can carry {promise.size:,} bytes to {promise.to}"
        elif (late_s := promise.base + table.arrival - promise.deadline) > 0:
            why = f"the earliest that can be promised is {format_duration(late_s)} after the deadline"
        elif promise.attempt > MAX_ATTEMPTS:
            why = f"no timetable was agreed in {MAX_ATTEMPTS} attempts"
        self._cancel(promise, promise.attempt - 1, table.nodes if table and not why else ())
        promise.table = None if why else table
        if why or table is None:
            self._become(promise, "refused", "; ".join(filter(None, (why, promise.why))))
            return
        promise.awaited = set(table.nodes)
        promise.alarm.set(max(now, promise.base + table.fragments[0].windows[0][0] - self._slack_s))
        for index, node in enumerate(table.nodes):
            self._tell(node, self._ask(promise, table, index))

    def _cancel(self, promise: Promise, attempt: int, spared: tuple[str, ...]) -> None:
        """A node that is asked again needs no word: the new request replaces the old."""
        for node in promise.table.nodes if promise.table else ():
            if node not in spared:
                self._tell(node, Message(Kind.CANCEL, promise.id, attempt, to_ms(promise.arrival or 0.0)))

    def _planned(self, promise: Promise) -> TransferSchedule | None:
        assert promise.bundle
        context, survey, base = self._context, self._plan.current, promise.base
        goal = self._plan.goals(promise.bundle.primary.destination.node)[0]
        until = promise.deadline + _OUTLOOK_S  # So that a refusal can say by how much it misses.
        contacts = (
            replace(c, start=c.start - base, end=min(c.end, until) - base)
            for some in survey.links.values()
            for c in some
            if c.end > context.now and c.start < until and c.confidence == 1
        )
        graph = ContinuousGraph(contacts, {**survey.buffers, **promise.quotas})
        for pair, windows in self._taken(promise):
            for start, end in windows:
                graph.take(*pair, start - base, end - base)
        for node, holds in promise.holds.items():
            graph.holds[node] = [
                BufferReservation(start - base, end - base, size) for start, end, size in holds
            ]
        return timetable(
            graph,
            (context.node, goal),
            context.now + promise.lead_s - base,
            promise.size,
            self._allowances(promise),
        )

    def _allowances(self, promise: Promise) -> Allowances:
        assert promise.bundle
        return Allowances(len(promise.bundle.primary.encoded) + _OVERHEAD_BYTES, _HOP_BYTES, self._slack_s)

    def _taken(self, promise: Promise) -> list[tuple[tuple[str, str], list[Window]]]:
        """What refusals have told of, what we have granted to others, and what our other transfers have asked for."""
        taken, us = list(promise.windows.items()), self._context.node
        taken += (
            ((us, b.neighbor), b.windows)
            for name, b in self._context.ledger.bookings.items()
            if name != promise.id
        )
        for other in (other for other in self._open.values() if other is not promise):
            taken += _windows(other)
        return taken

    def _round_trip_s(self, nodes: tuple[str, ...]) -> float:
        now, latest = self._context.now, 0.0
        for node in nodes[1:]:
            there = self._word_arrives(nodes[0], node, now)
            latest = max(
                latest, self._word_arrives(node, nodes[0], there + self._slack_s) - now + 2 * self._slack_s
            )
        return latest

    def _word_arrives(self, source: str, goal: str, time: float) -> float:
        hops = (
            self._forwarder.router.table.graph.search(source, goal, ticks(time)) if time < math.inf else None
        )
        return Route.along(goal, hops, time).arrival + len(hops) * self._slack_s / 4 if hops else math.inf

    def _ask(self, promise: Promise, table: TransferSchedule, index: int) -> Message:
        """The source holds all of it from now until its last window, and the destination from then on."""
        base, last = promise.base, len(table.nodes) - 1
        whole = promise.size + len(table.fragments) * self._allowances(promise).around(last)
        if 0 < index < last:
            holds = [fragment.holds[index - 1] for fragment in table.fragments]
        else:
            holds = [BufferReservation(0.0, math.inf if index else table.arrival, whole)]
        windows = (
            merge(sorted(fragment.windows[index] for fragment in table.fragments)) if index < last else ()
        )
        return Message(
            Kind.ASK,
            promise.id,
            promise.attempt,
            to_ms(base + table.arrival),
            table.nodes[index + 1] if index < last else "",
            [(to_ms(base + start), to_ms(base + end)) for start, end in windows],
            [(to_ms(base + start), to_ms(base + end), int(size)) for start, end, size in holds],
        )

    def _commit(self, promise: Promise) -> None:
        bundle, table, fragments, offset = promise.bundle, promise.table, [], 0
        assert bundle
        assert table
        for size, windows, _, _ in table.fragments:
            segments = [
                blocks.Leg(node, promise.base + start, promise.base + end).encode()
                for node, (start, end) in zip(table.nodes[1:], windows, strict=True)
            ]
            part = bundle.fragment(offset, offset := offset + size, blocks.UNDERSTOOD)
            fragments.append(
                blocks.rewrite(part, blocks.ExtensionBlocks.of(part), {blocks.ITINERARY: segments})
            )

        def stored(is_stored: bool) -> None:
            if not is_stored:
                self._cancel(promise, promise.attempt, ())
                promise.table = None
                self._become(promise, "refused", "this node's disk is full")
                return
            self._become(promise, "promised", "")
            arrival = promise.base + table.arrival
            heard = self._word_arrives(table.nodes[-1], table.nodes[0], arrival)
            promise.alarm.set((heard if heard < math.inf else arrival) + 2 * promise.lead_s)

        promise.alarm.stop()
        self._store(fragments, stored)

    def _time_out(self, promise: Promise) -> None:
        if promise.state == "promised":
            self._become(promise, "unconfirmed", "the destination has not said that it arrived")
            return
        if promise.awaited:
            promise.why = f"{Eid.of_node(min(promise.awaited))} did not answer in time"
            promise.lead_s *= 2
        self._attempt(promise)

    def _lost_link(self, promise: Promise) -> tuple[Eid, Eid] | None:
        for pair, windows in _windows(promise):
            up = merge((c.start - 0.002, c.end + 0.002) for c in self._plan.current.links.get(pair, ()))
            if any(overlap([window], up) != (window,) for window in windows if window[0] > self._context.now):
                return Eid.of_node(pair[0]), Eid.of_node(pair[1])
        return None

    def _become(self, promise: Promise, state: State, why: str) -> None:
        if state != promise.state:
            self._context.count(f"transfers_{state}")
            log = self._context.log
            write = log.warning if state in ("broken", "unconfirmed") else log.info
            write(f"transfer {promise.id}: {state}{why and ': '}{why}")
        promise.state, promise.why, promise.bundle = state, why, None
        promise.windows, promise.holds = {}, {}
        if state != "promised":
            promise.alarm.stop()
            self._open.pop(promise.id, None)
        for watcher in list(promise.watchers):
            watcher(promise)
        if state != "promised":
            promise.watchers.clear()


def _windows(promise: Promise) -> list[tuple[tuple[str, str], list[Window]]]:
    table, base = promise.table, promise.base
    if table is None:
        return []
    return [
        (pair, [(base + f.windows[index][0], base + f.windows[index][1]) for f in table.fragments])
        for index, pair in enumerate(pairwise(table.nodes))
    ]
