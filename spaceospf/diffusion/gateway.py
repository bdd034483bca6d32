"""Queries and answers as bundles: the end that asks, and the base station that answers (ASCoT, section 5)."""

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
_CANCELS_REMEMBERED = 1024

Post = Callable[[str, bytes, Callable[[], None]], None]
"""Sends a payload to a bundle node's query service, and calls back if it cannot."""

Listener = Callable[[dict[str, Any] | None], None]
"""Hears each answer, and then None. A query that fails ends with an `error`."""


@dataclass(slots=True)
class _Asked:
    """`base` is None if the sink is this node."""

    query: Query
    listener: Listener
    base: str | None
    stop: Stop
    expiry: StrictTimer
    answered: set[int] = field(default_factory=set)


class Gateway:
    """`node` is our bundle node, and `post` is None without one. `number` must differ from one start to the next."""

    def __init__(self, core: Diffusion, node: str | None, post: Post | None, number: int) -> None:
        self._core, self._node, self._post, self._number = core, node, post, number
        self._asked: dict[int, _Asked] = {}
        self.serving: dict[tuple[str, int], Stop] = {}
        self._cancelled: dict[tuple[str, int], None] = {}

    def ask(self, query: Query, listener: Listener) -> Stop:
        """Returns what cancels it. Raises `InputError`."""
        core, base = self._core, self._base_for(query)
        if len(self._asked) >= MAX_QUERIES:
            raise InputError(f"query: {MAX_QUERIES} are under way here already; cancel one")
        self._number = number = (self._number + 1) % 2**32
        stop = (
            partial(self._send, base, Cancel(number))
            if base
            else core.start(number, query, partial(self._answered, None))
        )
        expiry = StrictTimer(
            core.timers, partial(self._fail, number, "it expired before every answer had come")
        )
        self._asked[number] = _Asked(query, listener, base, stop, expiry)
        if base:
            expiry.set(core.timers.now + query.duration_s + 2 * core.config.lifetime)
            self._send(base, Ask(number, query), partial(self._fail, number, "the bundle store is full"))
        return partial(self._cancel, number)

    def receive(self, node: str, payload: bytes) -> None:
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
            case Cancel():  # It may have overtaken its query.
                self._cancelled[node, message.number] = None
                if len(self._cancelled) > _CANCELS_REMEMBERED:
                    del self._cancelled[next(iter(self._cancelled))]
            case Answer() if (
                message.number not in self._asked
            ):  # We have restarted, or a Cancel is on its way.
                self._send(node, Cancel(message.number))
            case Answer():
                self._answered(node, message)
            case Refusal() if (asked := self._asked.get(message.number)) and asked.base == node:
                self._fail(message.number, f"node {node} refused it: {ascii(message.why)[1:-1]}")

    def _base_for(self, query: Query) -> str | None:
        """The base station closest to the query's place, or None to ask our own proximity network."""
        config, place, here = self._core.config, query.place, self._core.radio.position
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
        assert self._post
        log, payload = self._core.log, wire.encode(message)
        log.counters["diffusion_bundle_bytes"] += len(payload)
        lost = partial(log.drop, "diffusion_unsent", f"a query's bundle for node {node}: it cannot be stored")
        self._post(node, payload, failed or lost)

    def _serve(self, node: str, ask: Ask) -> None:
        key, left = (node, ask.number), ask.query.rounds

        def answer(message: Answer) -> None:
            nonlocal left
            if not (left := left - 1):
                del self.serving[key]
            self._send(node, message)

        if not self._core.config.listen:
            self._send(node, Refusal(ask.number, "it has no proximity network"))
        elif len(self.serving) >= MAX_QUERIES:
            self._send(node, Refusal(ask.number, f"it is serving {MAX_QUERIES} queries already"))
        elif key not in self.serving and key not in self._cancelled:
            self.serving[key] = self._core.start(ask.number, ask.query, answer)

    def _answered(self, base: str | None, answer: Answer) -> None:
        """Bundles may come in any order."""
        asked = self._asked[answer.number]
        if asked.base != base or answer.round in asked.answered or answer.round >= asked.query.rounds:
            return
        asked.answered.add(answer.round)
        asked.listener(_describe(asked.query, answer, self._core.timers.now))
        if len(asked.answered) == asked.query.rounds and answer.number in self._asked:
            del self._asked[answer.number]
            asked.expiry.stop()
            asked.listener(None)

    def _cancel(self, number: int) -> None:
        if asked := self._asked.pop(number, None):
            asked.expiry.stop()
            asked.stop()

    def _fail(self, number: int, why: str) -> None:
        if asked := self._asked.pop(number, None):
            asked.expiry.stop()
            asked.listener({"error": f"query: {why}"})
            asked.listener(None)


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
