"""Fuzz targets for bundles and the CLAs. The input goes to a running agent, which can deliver and forward it."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import cbor2

from spaceospf.dtn.actions import ClaAddress, Connect, IoAction, Send, Write
from spaceospf.dtn.origination import Request
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.bundle import CRC_32C, Block, Bundle
from spaceospf.dtn.wire.head import read_head
from spaceospf.formats.toml import convert
from spaceospf.model.errors import Malformed
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, joined, pieces, run, show

_ADDRESS = ClaAddress("::1", 4556)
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
    """A running agent. Node 1 is fuzzed, and node 2 makes the seeds. `sent` collects what each sends to the other."""

    def __init__(self, number: int, protocol: str, version: int) -> None:
        self._store, self._protocol = MemoryStore(), protocol
        self.node = Node(_config(number, protocol, version), START, store=self._store, seed=number)
        assert self.node.dtn
        self.agent = self.node.dtn
        self.stream = self.agent.accept_stream(_ADDRESS) if protocol == "tcp" and number == 1 else None
        self.sent: list[bytes] = []
        if number == 1 and protocol != "tcp":
            self.send({"to": "ipn:2.1", "custody": True}, bytes(500))

    def send(self, request: object, payload: bytes) -> None:
        self.agent.send(convert("fuzz", request, Request), payload, lambda _: None)
        self.run(0.01)

    def receive(self, data: bytes) -> None:
        if self._protocol != "tcp":
            self.agent.receive_datagram(self._protocol, _ADDRESS, data)
        elif self.stream is not None:
            self.agent.receive_stream(self.stream, data)
        self.run(0.01)

    def run(self, seconds: float) -> None:
        run(self.node, seconds, self._serve)

    def _serve(self) -> None:
        while batch := self.agent.next_batch():
            self.agent.batch_written(self._store.write(batch))
        for action in self.agent.take_actions():
            self._carry_out(action)

    def _carry_out(self, action: IoAction) -> None:
        match action:
            case Connect(stream, _) if self.stream is None:
                self.stream = stream
            case Send(_, address, data) if address == _ADDRESS:
                self.sent.append(bytes(data))
            case Write(_, data):
                self.sent.append(bytes(data))


def _seeds(protocol: str, version: int) -> list[bytes]:
    """Return what node 2 sends to node 1, for each of the requests."""
    seeds = []
    for request, payload in _REQUESTS:
        ours, theirs = _Live(1, protocol, version), _Live(2, protocol, version)
        theirs.send(request, payload)
        received = []
        for _ in range(8):
            received += theirs.sent
            for sender, receiver in ((theirs, ours), (ours, theirs)):
                sent, sender.sent = sender.sent, []
                for data in sent:
                    receiver.receive(data)
                receiver.run(0.1)
        seeds.append(joined(map(_without_crcs, received) if protocol == "udp" else received))
    return seeds


def _without_crcs(data: bytes) -> bytes:
    """Remove a bundle's CRCs, so that a mutation does not simply get it dropped."""
    bundle = Bundle.decode(data)
    primary = cbor2.loads(bundle.primary.encoded)[:-1]
    primary[2] = 0
    blocks = (Block.of(*block[:3], 0, block.data).encoded for block in (*bundle.extensions, bundle.payload))
    return b"".join([data[:1], cbor2.dumps(primary), *blocks, data[-1:]])


def _live(protocol: str, version: int, data: bytes) -> None:
    live = _Live(1, protocol, version)
    for piece in pieces(data):
        live.receive(piece)
    live.run(3)
    show(live.node)
    live.node.handle_timer(START + 30 * 86400)
    live.run(0.1)


def _record(data: bytes) -> None:
    with suppress(Malformed):
        str(decode_record(data))


def _record_seeds() -> list[bytes]:
    return [bytes(Bundle.decode(piece).payload.data) for seed in _seeds("udp", 4) for piece in pieces(seed)]


def _stream(data: bytes) -> None:
    """The decoder for large bundles, which never sees one whole, must accept just what the other does."""
    whole = streamed = None
    with suppress(Malformed):
        whole = Bundle.decode(data)
    with suppress(Malformed):
        if (head := read_head(data)) is None:
            return
        head.add(payload := data[head.size : head.size + head.length])
        head.check_tail(data[head.size + head.length :])
        streamed = head.bundle.with_payload(payload)
    assert _content(streamed) == _content(whole)


def _content(bundle: Bundle | None) -> object:
    return bundle and (bundle.primary, bundle.extensions, bundle.payload[:5])


def _stream_seeds() -> list[bytes]:
    bundles = [Bundle.decode(piece) for seed in _seeds("udp", 4) for piece in pieces(seed)]
    with_crcs = (replace(each, payload=Block.of(1, 1, 0, CRC_32C, b"checked")) for each in bundles)
    return [each.encode() for each in (*bundles, *with_crcs)]


_LAYERS = {"bundle": ("udp", 4), "ltp": ("ltp", 4), "tcpcl3": ("tcp", 3), "tcpcl4": ("tcp", 4)}
TARGETS: dict[str, Target] = {
    **{name: (partial(_live, *layer), partial(_seeds, *layer)) for name, layer in _LAYERS.items()},
    "record": (_record, _record_seeds),
    "stream": (_stream, _stream_seeds),
}
