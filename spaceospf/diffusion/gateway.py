"""Carries queries and answers in bundles, between the node that asks and a base station (ASCoT, section 5)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from spaceospf.diffusion import wire
from spaceospf.diffusion.core import Diffusion, Stop
from spaceospf.diffusion.query import Query
from spaceospf.diffusion.wire import Answer, Ask, Cancel, Message, Refusal
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.timers import StrictTimer

SERVICE = 900
MAX_QUERIES = 256
_MAX_REMEMBERED_CANCELS = 1024

SendBundle = Callable[[str, bytes, Callable[[], None]], None]
"""Sends a payload to the query service of a bundle node. It calls its last argument if that fails."""

Listener = Callable[[dict[str, Any] | None], None]
"""Receives each answer, and None at the end. If the query fails, the last answer has the key `error`."""


@dataclass(slots=True)
class _PendingQuery:
    """A query that this node has asked. `base` is its base station, or None if this node is the sink."""

    query: Query
    listener: Listener
    base: str | None
    stop: Stop
    expiry: StrictTimer
    answered: set[int] = field(default_factory=set)


class Gateway:
    """Sends this node's queries to base stations, and serves the queries of other nodes.

    `node` is the local bundle node. It and `send_bundle` are None if there is no bundle protocol agent. `number` is
    the starting point for numbering queries, and must be different after each restart.
    """

    def __init__(
        self, core: Diffusion, node: str | None, send_bundle: SendBundle | None, number: int
    ) -> None:
        self._core, self._node, self._send_bundle, self._number = core, node, send_bundle, number
        self._pending: dict[int, _PendingQuery] = {}
        self.serving: dict[tuple[str, int], Stop] = {}
        self._canceled: dict[tuple[str, int], None] = {}

    def ask(self, query: Query, listener: Listener) -> Stop:
        """Start a query, and return a function that cancels it. Raises `InputError` if it cannot be started."""
        core, base = self._core, self._base_for(query)
        if len(self._pending) >= MAX_QUERIES:
            raise InputError(f"query: {MAX_QUERIES} queries are already running on this node; cancel one")
        self._number = number = (self._number + 1) % 2**32
        stop = (
            partial(self._send, base, Cancel(number))
            if base
            else core.start(number, query, partial(self._receive_answer, None))
        )
        expiry = StrictTimer(
            core.timers, partial(self._fail, number, "it expired before all the answers had arrived")
        )
        self._pending[number] = _PendingQuery(query, listener, base, stop, expiry)
        if base:
            expiry.set(core.timers.now + query.duration_s + 2 * core.config.lifetime)
            self._send(base, Ask(number, query), partial(self._fail, number, "the bundle store is full"))
        return partial(self._cancel, number)

    def receive(self, node: str, payload: bytes) -> None:
        """Process the payload of a bundle from the query service of `node`."""
        try:
            message = wire.decode_payload(payload)
        except Malformed as error:
            self._core.log.drop("diffusion_malformed", f"a query's bundle from node {node}: {error}")
            return
        match message:
            case Ask():
                self._serve(node, message)
            case Cancel() if stop := self.serving.pop((node, message.number), None):
                stop()
            case Cancel():  # It may have arrived before the query that it cancels.
                self._canceled[node, message.number] = None
                if len(self._canceled) > _MAX_REMEMBERED_CANCELS:
                    del self._canceled[next(iter(self._canceled))]
            case Answer() if message.number not in self._pending:
                # Either this node has restarted, or its Cancel has not reached the base station yet.
                self._send(node, Cancel(message.number))
            case Answer():
                self._receive_answer(node, message)
            case Refusal() if (pending := self._pending.get(message.number)) and pending.base == node:
                self._fail(message.number, f"node {node} refused it: {ascii(message.reason)[1:-1]}")

    def _base_for(self, query: Query) -> str | None:
        """Return the base station closest to the query's place, or None to query the local proximity network."""
        config, place, here = self._core.config, query.place, self._core.position
        if place is None:
            if not config.listen:
                raise InputError('query: this node has no proximity network; add "near BODY:LAT,LON"')
            return None
        bases: list[tuple[float, str | None]] = [
            (base.point.distance_km(place), str(base.node)) for base in config.base if base.body == place.body
        ]
        if config.listen and (here is None or here.body == place.body) and (here or not bases):
            bases.insert(0, (here.distance_km(place) if here else 0.0, None))
        if not bases:
            raise InputError(f"query: no base station is known on {place.body}; add a [[diffusion.base]]")
        closest = min(bases, key=lambda base: base[0])[1]
        return None if closest == self._node else closest

    def _send(self, node: str, message: Message, failed: Callable[[], None] | None = None) -> None:
        assert self._send_bundle
        log, payload = self._core.log, wire.encode(message)
        log.counters["diffusion_bundle_bytes"] += len(payload)
        lost = partial(log.drop, "diffusion_unsent", f"a query's bundle for node {node}: it cannot be stored")
        self._send_bundle(node, payload, failed or lost)

    def _serve(self, node: str, ask: Ask) -> None:
        key, rounds_left = (node, ask.number), ask.query.rounds

        def answer(message: Answer) -> None:
            nonlocal rounds_left
            if not (rounds_left := rounds_left - 1):
                del self.serving[key]
            self._send(node, message)

        if not self._core.config.listen:
            self._send(node, Refusal(ask.number, "it has no proximity network"))
        elif len(self.serving) >= MAX_QUERIES:
            self._send(node, Refusal(ask.number, f"it is serving {MAX_QUERIES} queries already"))
        elif key not in self.serving and key not in self._canceled:
            self.serving[key] = self._core.start(ask.number, ask.query, answer)

    def _receive_answer(self, base: str | None, answer: Answer) -> None:
        """Pass an answer to its listener once. The answers may arrive in any order."""
        pending = self._pending[answer.number]
        if pending.base != base or answer.round in pending.answered or answer.round >= pending.query.rounds:
            return
        pending.answered.add(answer.round)
        pending.listener(_describe(pending.query, answer, self._core.timers.now))
        if len(pending.answered) == pending.query.rounds and answer.number in self._pending:
            del self._pending[answer.number]
            pending.expiry.stop()
            pending.listener(None)

    def _cancel(self, number: int) -> None:
        if pending := self._pending.pop(number, None):
            pending.expiry.stop()
            pending.stop()

    def _fail(self, number: int, reason: str) -> None:
        if pending := self._pending.pop(number, None):
            pending.expiry.stop()
            pending.listener({"error": f"query: {reason}"})
            pending.listener(None)


def _describe(query: Query, answer: Answer, now: float) -> dict[str, Any]:
    fields: dict[str, Any] = {"round": answer.round, "time": answer.time, "arrived": now}
    if query.aggregate:
        value = answer.count if query.aggregate == "count" else answer.value
        fields |= {"aggregate": query.aggregate, "attribute": query.select[0], "value": value}
    else:
        fields["readings"] = [
            {"node": source, **dict(zip(query.select, values, strict=False))}
            for source, values in answer.rows
        ]
    return fields | {"count": answer.count, "synthetic": answer.is_synthetic}
