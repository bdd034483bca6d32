"""The source's side of a transfer with a deadline: plan it, reserve each node on its path, and track its arrival."""

import math
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from random import Random
from typing import Literal

from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import ContactPlanManager
from spaceospf.dtn.forwarding.forwarder import Forwarder
from spaceospf.dtn.origination import Originator
from spaceospf.dtn.reservation.sender import MessageSender
from spaceospf.dtn.reservation_table import ReservationTable
from spaceospf.dtn.wire import blocks
from spaceospf.dtn.wire.admin import BundleId
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.dtn.wire.bundle import Bundle, from_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.reservation import Kind, Message, to_ms
from spaceospf.model.contact import Route, ticks
from spaceospf.model.events import EventLog
from spaceospf.model.schedule import Window, merge, overlap
from spaceospf.model.time import format_duration
from spaceospf.model.timers import StrictTimer, Timers
from spaceospf.routing.tcg.cumulative_flow import BufferReservation
from spaceospf.routing.tcg.schedule import Allowances, TransferSchedule, schedule_transfer
from spaceospf.routing.tcg.search import ContinuousGraph

MAX_ATTEMPTS, MAX_OPEN = 12, 256

_MAX_REMEMBERED = 1000
_OVERHEAD_BYTES, _HOP_BYTES = 160, 32
_HORIZON_S = 86400.0

State = Literal["asking", "promised", "refused", "arrived", "broken", "unconfirmed"]


@dataclass(slots=True, eq=False)
class DeadlineTransfer:
    """One transfer with a deadline. Its `watchers` are called at each change of state.

    The times in the schedule, `table`, count from `base`. `lead_s` is the time allowed for all the nodes to answer,
    and `awaited` holds those that have not. `windows`, `holds` and `quotas` hold what refusals have reported to be
    in use or available.
    """

    id: str
    to: str
    size: int
    deadline: float
    bundle: Bundle | None
    base: float
    lead_s: float
    watchers: list[Callable[["DeadlineTransfer"], None]]
    state: State = "asking"
    why: str = ""
    table: TransferSchedule | None = None
    arrived: float | None = None
    attempt: int = 0
    awaited: set[str] = field(default_factory=set)
    windows: dict[tuple[str, str], list[Window]] = field(default_factory=dict)
    holds: dict[str, list[BufferReservation]] = field(default_factory=dict)
    quotas: dict[str, float] = field(default_factory=dict)
    timeout: StrictTimer = field(init=False)

    @property
    def arrival(self) -> float | None:
        return self.base + self.table.arrival if self.table else None


class ReservationRequester:
    """Runs the transfers that start on this node. `transfers` also holds those that ended recently."""

    def __init__(
        self,
        config: DtnConfig,
        timers: Timers,
        log: EventLog,
        rng: Random,
        reservation_table: ReservationTable,
        plan: ContactPlanManager,
        forwarder: Forwarder,
        sender: MessageSender,
        originator: Originator,
    ) -> None:
        self._config, self._timers, self._log = config, timers, log
        self._rng, self._reservation_table = rng, reservation_table
        self._plan, self._forwarder, self._sender, self._originator = plan, forwarder, sender, originator
        self.transfers: OrderedDict[str, DeadlineTransfer] = OrderedDict()
        self._open: dict[str, DeadlineTransfer] = {}

    @property
    def _slack_s(self) -> float:
        return self._timers.values.reservation_slack_s

    def request(self, bundle: Bundle, deadline: float, watcher: Callable[[DeadlineTransfer], None]) -> None:
        """Start a transfer that must arrive by the time `deadline`."""
        now, size = self._timers.now, len(bundle.payload.data)
        name, to = str(BundleId.of(bundle)), str(bundle.primary.destination)
        transfer = DeadlineTransfer(
            name, to, size, deadline, bundle, math.floor(now), 4 * self._slack_s, [watcher]
        )
        transfer.timeout = StrictTimer(self._timers, lambda: self._time_out(transfer))
        self.transfers[name] = self._open[name] = transfer
        if len(self.transfers) > _MAX_REMEMBERED:
            del self.transfers[next(name for name in self.transfers if name not in self._open)]
        if len(self._open) > MAX_OPEN:
            self._set_state(
                transfer, "refused", f"{MAX_OPEN} transfers from this node are already in progress"
            )
        else:
            self._attempt(transfer)

    def receive(self, sender: str, message: Message) -> None:
        """Process a grant, a refusal, or a notice of arrival or failure, from a node on a transfer's path."""
        transfer = self.transfers.get(message.transfer)
        if not (transfer and transfer.table and sender in transfer.table.nodes):
            return
        if message.kind is Kind.ARRIVED and transfer.state != "refused":
            transfer.arrived = from_dtn_time(message.time)
            late_s = transfer.arrived - transfer.base - transfer.table.arrival
            late = f"it arrived {format_duration(late_s)} late; {transfer.why}".rstrip("; ")
            self._set_state(transfer, "arrived" if late_s <= 0 else "broken", "" if late_s <= 0 else late)
        elif message.kind is Kind.BROKEN and transfer.state == "promised":
            self._set_state(transfer, "broken", f"at {Eid.of_node(sender)}, {message.reason}")
        elif message.attempt == transfer.attempt and sender in transfer.awaited:
            transfer.awaited.remove(sender)
            if message.kind is Kind.REFUSE:
                transfer.why = f"{Eid.of_node(sender)} refused, since {message.reason}"
                transfer.windows[sender, message.neighbor] = [
                    (from_dtn_time(a), from_dtn_time(b)) for a, b in message.windows
                ]
                transfer.holds[sender] = [
                    BufferReservation(from_dtn_time(a), from_dtn_time(b), size)
                    for a, b, size in message.holds
                ]
                transfer.quotas[sender] = message.quota
                transfer.awaited.clear()
                # The timer starts the next attempt after a random delay, so that sources do not collide again.
                transfer.timeout.set(self._timers.now + self._rng.random() * self._slack_s)
            elif not transfer.awaited:
                self._commit(transfer)

    def plan_changed(self) -> None:
        """Mark a promised transfer as broken if a contact that it needs has left the plan."""
        for transfer in list(self._open.values()):
            if transfer.state == "promised" and (lost := self._lost_link(transfer)):
                self._set_state(transfer, "broken", f"the link from {lost[0]} to {lost[1]} has failed")

    def _attempt(self, transfer: DeadlineTransfer) -> None:
        """Plan a schedule and send a request to each node on its path, or refuse the transfer."""
        assert transfer.bundle
        self._forwarder.activate()
        now, table = self._timers.now, self._plan_transfer(transfer)
        if table and (needed_s := self._round_trip_s(table.nodes)) > transfer.lead_s:
            # No window may begin before all the answers have arrived.
            transfer.lead_s = needed_s
            table = self._plan_transfer(transfer) if needed_s < math.inf else None
        why, transfer.attempt = "", transfer.attempt + 1
        if transfer.lead_s == math.inf:
            why = "a node on its path could not answer a request for its link"
        elif table is None:
            why = f"no path that is known can carry {transfer.size:,} bytes to {transfer.to}"
        elif len(table.nodes) - 1 > (ExtensionBlocks.of(transfer.bundle).hop_limit or math.inf):
            why = f"its path has {len(table.nodes) - 1} hops, which is more than its hop limit"
        elif (late_s := transfer.base + table.arrival - transfer.deadline) > 0:
            why = f"the earliest that can be promised is {format_duration(late_s)} after the deadline"
        elif transfer.attempt > MAX_ATTEMPTS:
            why = f"no schedule was agreed in {MAX_ATTEMPTS} attempts"
        self._cancel(transfer, transfer.attempt - 1, table.nodes if table and not why else ())
        transfer.table = None if why else table
        if why or table is None:
            self._set_state(transfer, "refused", "; ".join(filter(None, (why, transfer.why))))
            return
        transfer.awaited = set(table.nodes)
        transfer.timeout.set(max(now, transfer.base + table.fragments[0].windows[0][0] - self._slack_s))
        for index, node in enumerate(table.nodes):
            self._sender.send(node, self._request_for(transfer, table, index))

    def _cancel(self, transfer: DeadlineTransfer, attempt: int, asked_again: tuple[str, ...]) -> None:
        """Cancel an attempt, except on the nodes that are `asked_again`, where the new request replaces the old."""
        for node in transfer.table.nodes if transfer.table else ():
            if node not in asked_again:
                self._sender.send(
                    node, Message(Kind.CANCEL, transfer.id, attempt, to_ms(transfer.arrival or 0.0))
                )

    def _plan_transfer(self, transfer: DeadlineTransfer) -> TransferSchedule | None:
        assert transfer.bundle
        plan_state, base = self._plan.current, transfer.base
        goal = self._plan.goals(transfer.bundle.primary.destination.node)[0]
        # The search looks beyond the deadline, so that a refusal can report how late the transfer would be.
        until = transfer.deadline + _HORIZON_S
        contacts = (
            replace(c, start=c.start - base, end=min(c.end, until) - base)
            for some in plan_state.links.values()
            for c in some
            if c.end > self._timers.now and c.start < until and c.confidence == 1
        )
        graph = ContinuousGraph(contacts, {**plan_state.buffers, **transfer.quotas})
        for pair, windows in self._busy_windows(transfer):
            for start, end in windows:
                graph.take(*pair, start - base, end - base)
        for node, holds in transfer.holds.items():
            graph.holds[node] = [
                BufferReservation(start - base, end - base, size) for start, end, size in holds
            ]
        return schedule_transfer(
            graph,
            (self._config.node, goal),
            self._timers.now + transfer.lead_s - base,
            transfer.size,
            self._allowances(transfer),
        )

    def _allowances(self, transfer: DeadlineTransfer) -> Allowances:
        assert transfer.bundle
        security = [b.encoded for b in transfer.bundle.extensions if b.type not in blocks.SUPPORTED_TYPES]
        headers = sum(map(len, [transfer.bundle.primary.encoded, *security]))
        return Allowances(headers + _OVERHEAD_BYTES, _HOP_BYTES, self._slack_s)

    def _busy_windows(self, transfer: DeadlineTransfer) -> list[tuple[tuple[str, str], list[Window]]]:
        """Return the link time that refusals reported, that we granted, or that our other transfers requested."""
        taken, us = list(transfer.windows.items()), self._config.node
        taken += (
            ((us, b.neighbor), b.windows)
            for name, b in self._reservation_table.by_transfer.items()
            if name != transfer.id
        )
        for other in (other for other in self._open.values() if other is not transfer):
            taken += _windows(other)
        return taken

    def _round_trip_s(self, nodes: tuple[str, ...]) -> float:
        """Return how long it takes for every node on a path to receive a request and answer it."""
        now, latest = self._timers.now, 0.0
        for node in nodes[1:]:
            there = self._message_arrival(nodes[0], node, now)
            latest = max(
                latest, self._message_arrival(node, nodes[0], there + self._slack_s) - now + 2 * self._slack_s
            )
        return latest

    def _message_arrival(self, source: str, goal: str, time: float) -> float:
        """Return when a reservation message that is sent at `time` arrives, or infinity if it has no route."""
        graph = self._forwarder.selector.graph_for(source) or self._forwarder.selector.route_table.graph
        hops = graph.search(source, goal, ticks(time)) if time < math.inf else None
        return Route.along(goal, hops, time).arrival + len(hops) * self._slack_s / 4 if hops else math.inf

    def _request_for(self, transfer: DeadlineTransfer, table: TransferSchedule, index: int) -> Message:
        """Build the request for one node of the path.

        The source stores the whole payload from now until its last window, and the destination stores it from then
        on.
        """
        base, last = transfer.base, len(table.nodes) - 1
        whole = transfer.size + len(table.fragments) * self._allowances(transfer).around(last)
        if 0 < index < last:
            holds = [fragment.holds[index - 1] for fragment in table.fragments]
        else:
            holds = [BufferReservation(0.0, math.inf if index else table.arrival, whole)]
        windows = (
            merge(sorted(fragment.windows[index] for fragment in table.fragments)) if index < last else ()
        )
        return Message(
            Kind.ASK,
            transfer.id,
            transfer.attempt,
            to_ms(base + table.arrival),
            table.nodes[index + 1] if index < last else "",
            [(to_ms(base + start), to_ms(base + end)) for start, end in windows],
            [(to_ms(base + start), to_ms(base + end), int(size)) for start, end, size in holds],
        )

    def _commit(self, transfer: DeadlineTransfer) -> None:
        """Store the fragments, each with its itinerary, once every node has granted its request."""
        bundle, table, fragments, offset = transfer.bundle, transfer.table, [], 0
        assert bundle
        assert table
        for size, windows, _, _ in table.fragments:
            segments = [
                blocks.ItineraryHop(node, transfer.base + start, transfer.base + end).encode()
                for node, (start, end) in zip(table.nodes[1:], windows, strict=True)
            ]
            part = bundle.fragment(offset, offset := offset + size, blocks.SUPPORTED_TYPES)
            fragments.append(
                blocks.rewrite(part, blocks.ExtensionBlocks.of(part), {blocks.ITINERARY: segments})
            )

        def stored(is_stored: bool) -> None:
            if not is_stored:
                self._cancel(transfer, transfer.attempt, ())
                transfer.table = None
                self._set_state(transfer, "refused", "this node's disk is full")
                return
            self._set_state(transfer, "promised", "")
            arrival = transfer.base + table.arrival
            confirmation = self._message_arrival(table.nodes[-1], table.nodes[0], arrival)
            transfer.timeout.set((confirmation if confirmation < math.inf else arrival) + 2 * transfer.lead_s)

        transfer.timeout.stop()
        self._originator.store_all(fragments, stored)

    def _time_out(self, transfer: DeadlineTransfer) -> None:
        if transfer.state == "promised":
            self._set_state(transfer, "unconfirmed", "the destination has not confirmed its arrival")
            return
        if transfer.awaited:
            transfer.why = f"{Eid.of_node(min(transfer.awaited))} did not answer in time"
            transfer.lead_s *= 2
        self._attempt(transfer)

    def _lost_link(self, transfer: DeadlineTransfer) -> tuple[Eid, Eid] | None:
        for pair, windows in _windows(transfer):
            up = merge((c.start - 0.002, c.end + 0.002) for c in self._plan.current.links.get(pair, ()))
            if any(overlap([window], up) != (window,) for window in windows if window[0] > self._timers.now):
                return Eid.of_node(pair[0]), Eid.of_node(pair[1])
        return None

    def _set_state(self, transfer: DeadlineTransfer, state: State, why: str) -> None:
        if state != transfer.state:
            self._log.count(f"transfers_{state}")
            log = self._log
            write = log.warning if state in ("broken", "unconfirmed") else log.info
            write(f"transfer {transfer.id}: {state}{why and ': '}{why}")
        transfer.state, transfer.why, transfer.bundle = state, why, None
        transfer.windows, transfer.holds = {}, {}
        if state != "promised":
            transfer.timeout.stop()
            self._open.pop(transfer.id, None)
        for watcher in list(transfer.watchers):
            watcher(transfer)
        if state != "promised":
            transfer.watchers.clear()


def _windows(transfer: DeadlineTransfer) -> list[tuple[tuple[str, str], list[Window]]]:
    table, base = transfer.table, transfer.base
    if table is None:
        return []
    return [
        (pair, [(base + f.windows[index][0], base + f.windows[index][1]) for f in table.fragments])
        for index, pair in enumerate(pairwise(table.nodes))
    ]
