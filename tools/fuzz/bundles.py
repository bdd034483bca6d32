"""Bundles and their convergence layers, fed to a live agent that can deliver them and send them on."""

from contextlib import suppress
from functools import cache, partial

import cbor2

from spaceospf.dtn.bpa.origination import Request
from spaceospf.dtn.context import ClaAddress, Connect, IoAction, Send, Write
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.bundle import Block, Bundle
from spaceospf.formats.toml import convert
from spaceospf.model.errors import Malformed
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from tools.fuzz import Target
from tools.fuzz._nodes import START, joined, pieces, run, show

_PLACE = ClaAddress("::1", 4556)
_REPORTS = ["reception", "forwarding", "delivery", "deletion"]
_REQUESTS = [
    ({"to": "ipn:1.1"}, b"hello"),
    ({"to": "ipn:1.1", "custody": True, "crc": "crc16"}, bytes(600)),
    ({"to": "ipn:3.1", "priority": "expedited", "report": _REPORTS}, b"onward"),
    ({"to": "ipn:1.7"}, b"ping"),
]


@cache
def _config(number: int, protocol: str, version: int) -> RouterConfig:
    peer = {"node": 3 - number, "protocol": protocol, "address": "[::1]:4556", "version": version}
    onward = {"node": 3, "protocol": "udp", "address": "[::1]:4557"}
    peers = [peer | {"datagram": 400, "default": number == 2}, *[onward] * (number == 1)]
    return convert("fuzz", {"dtn": {"node": number, "status_reports": True, "peer": peers}}, RouterConfig)


class _Live:
    """Node 1 is fuzzed, and node 2 makes the seeds. `said` gathers what it sends to the other."""

    def __init__(self, number: int, protocol: str, version: int) -> None:
        self._store, self._protocol = MemoryStore(), protocol
        self.node = Node(_config(number, protocol, version), START, store=self._store, seed=number)
        assert self.node.dtn
        self.agent = self.node.dtn
        self.stream = self.agent.tcp.accept(_PLACE) if protocol == "tcp" and number == 1 else None
        self.said: list[bytes] = []
        if number == 1 and protocol != "tcp":
            self.send({"to": "ipn:2.1", "custody": True}, bytes(500))

    def send(self, request: object, payload: bytes) -> None:
        self.agent.reception.send(convert("fuzz", request, Request), payload, lambda _: None)
        self.run(0.01)

    def hear(self, data: bytes) -> None:
        if self._protocol != "tcp":
            self.agent.receive_datagram(self._protocol, _PLACE, data)
        elif self.stream is not None:
            self.agent.tcp.receive(self.stream, data)
        self.run(0.01)

    def run(self, seconds: float) -> None:
        run(self.node, seconds, self._serve)

    def _serve(self) -> None:
        while batch := self.agent.next_batch():
            self.agent.batch_written(self._store.write(batch))
        for order in self.agent.take_actions():
            self._carry_out(order)

    def _carry_out(self, order: IoAction) -> None:
        match order:
            case Connect(stream, _) if self.stream is None:
                self.stream = stream
            case Send(_, place, data) if place == _PLACE:
                self.said.append(bytes(data))
            case Write(_, data):
                self.said.append(bytes(data))


def _seeds(protocol: str, version: int) -> list[bytes]:
    """Node 2's side of a conversation, for each request."""
    seeds = []
    for request, payload in _REQUESTS:
        ours, theirs = _Live(1, protocol, version), _Live(2, protocol, version)
        theirs.send(request, payload)
        heard = []
        for _ in range(8):
            heard += theirs.said
            for sender, receiver in ((theirs, ours), (ours, theirs)):
                said, sender.said = sender.said, []
                for data in said:
                    receiver.hear(data)
                receiver.run(0.1)
        seeds.append(joined(map(_without_crcs, heard) if protocol == "udp" else heard))
    return seeds


def _without_crcs(data: bytes) -> bytes:
    """So that a change to it is not simply dropped."""
    bundle = Bundle.decode(data)
    primary = cbor2.loads(bundle.primary.encoded)[:-1]
    primary[2] = 0
    blocks = (Block.of(*block[:3], 0, block.data).encoded for block in (*bundle.extensions, bundle.payload))
    return b"".join([data[:1], cbor2.dumps(primary), *blocks, data[-1:]])


def _live(protocol: str, version: int, data: bytes) -> None:
    live = _Live(1, protocol, version)
    for piece in pieces(data):
        live.hear(piece)
    live.run(3)
    show(live.node)
    live.node.handle_timer(START + 30 * 86400)
    live.run(0.1)


def _record(data: bytes) -> None:
    with suppress(Malformed):
        str(decode_record(data))


def _record_seeds() -> list[bytes]:
    return [bytes(Bundle.decode(piece).payload.data) for seed in _seeds("udp", 4) for piece in pieces(seed)]


_LAYERS = {"bundle": ("udp", 4), "ltp": ("ltp", 4), "tcpcl3": ("tcp", 3), "tcpcl4": ("tcp", 4)}
TARGETS: dict[str, Target] = {
    **{name: (partial(_live, *layer), partial(_seeds, *layer)) for name, layer in _LAYERS.items()},
    "record": (_record, _record_seeds),
}
