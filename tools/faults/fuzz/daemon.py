"""Fuzz targets for a daemon's local inputs: requests on the control socket, and the files of an earlier run."""

import asyncio
from contextlib import suppress
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import cast

import msgpack
from msgspec.structs import replace

from spaceospf.daemon import state
from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.bundle_api import BundleApi
from spaceospf.daemon.control.decoder import PayloadPiece, RequestDecoder
from spaceospf.daemon.control.query_api import QueryApi
from spaceospf.daemon.control.server import MAX_REQUEST_BYTES, ClientConnection
from spaceospf.daemon.daemon import Daemon
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.model.errors import Unavailable
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show.views import VIEWS
from spaceospf.ospf.state.restart import CryptoSequence, RestartState
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, config_of, run, show

_CONFIG = config_of("""router_id = 1
trajectory.kepler = { epoch = 2026-04-28, semi_major_axis_km = 8000 }
routing.max_stability_period = 600
dtn.node = 1
diffusion = { id = 1, base = [{ node = 2, body = "mars", lat_deg = 0, lon_deg = 0 }] }
[[interface]]
name = "eth0"
kind = "space"
key = [{ id = 1, secret = "not a real one" }]
neighbor = [{ router_id = 2, trajectory.kepler = { epoch = 2026-04-28, semi_major_axis_km = 9000 } }]
""")
_ORBIT = {"kepler": {"epoch": START, "semi_major_axis_km": 7500.0, "eccentricity": 0.01}}
_SESSIONS: list[list[dict[str, object]]] = [
    *(
        [{"command": "show", "what": what, "metric": "latency"}]
        for what in (*VIEWS, "paths", "scene", "pulse")
    ),
    [{"command": "trajectory", "table": _ORBIT}],
    [{"command": "trajectory", "table": {"site": {"lat_deg": 1.5, "lon_deg": 2.5}}}],
    [{"command": "outage", "table": {"neighbor": "0.0.0.2", "start": START + 60, "length": 9.5}}],
    [
        {"command": "outage", "table": {"after": 8.5, "length": 9}},
        {"command": "outage", "table": {"cancel": True}},
    ],
    [
        {"command": "send", "to": "ipn:1.1", "payload": b"hello", "lifetime": 60.0, "report": ["delivery"]},
        {"command": "take", "endpoint": "ipn:1.1"},
        {"command": "confirm", "receipt": 1},
        {"command": "release", "receipt": 1},
    ],
    [
        {"command": "send", "to": "ipn:2.1", "payload": b"", "deadline": 9.0},
        {"command": "fate", "transfer": "1"},
    ],
    [
        {"command": "take", "endpoint": "ipn:1.2", "id": 1},
        {"command": "cancel", "request": 1},
        {"command": "node"},
    ],
    [
        {"command": "upload", "size": 5, "to": "ipn:1.1", "priority": "bulk"},
        {"command": "write", "upload": 1, "data": b"hel", "id": 1},
        {"command": "write", "upload": 1, "data": b"lo"},
        {"command": "send", "to": "ipn:1.1", "upload": 1, "chained": True},
        {"command": "take", "endpoint": "ipn:1.1", "count": 2},
        {"command": "read", "receipt": 1, "offset": 1, "size": 3},
        {"command": "confirm", "receipt": 1},
    ],
    [
        {"command": "upload"},
        {"command": "upload"},
        {"command": "write", "upload": 1, "data": b"abandoned"},
        {"command": "write", "upload": 2, "data": b"discarded"},
        {"command": "discard", "upload": 2},
    ],
    [
        {"command": "send", "to": "ipn:2.1", "payload": b"hello", "source": "dtn:none"},
        {"command": "send", "to": "ipn:1.1", "payload": b"hello", "chained": True},
        {"command": "list", "source": "ipn:1.*", "destination": "*"},
        {"command": "list", "cursor": 1},
        {"command": "delete", "bundle": "ipn:1.0/1/1"},
    ],
    [
        {"command": "filter", "stream": 1, "attributes": ["light"]},
        {"command": "publish", "reading": {"light": 1.5}},
        {"command": "subscribe", "stream": 2, "query": "light near mars:0,0"},
        {"command": "next", "stream": 2, "id": 2},
        {"command": "end", "stream": 2},
    ],
]

_MAX_BYTES = 1 << 20

_folder = cache(TemporaryDirectory)
_loop = cache(asyncio.new_event_loop)


class _Socketless(Daemon):
    """A daemon that keeps its bundles in memory and discards everything that it sends."""

    def __init__(self) -> None:
        super().__init__(_CONFIG, Clock.wall())
        self.clock, self._store = cast(Clock, self), MemoryStore()
        self.node = node = Node(_CONFIG, START, store=self._store)
        assert node.dtn and node.diffusion and node.queries
        self.applications = BundleApi(node.dtn, self.call)
        self.queries = QueryApi(node.diffusion, node.queries, self.call, self.receive_diffusion)

    def now(self) -> float:
        return self.node.now

    def flush_outputs(self) -> None:
        while self.node.dtn and (batch := self.node.dtn.next_batch()):
            self.node.dtn.batch_written(self._store.write(batch))


class _Client(asyncio.WriteTransport):
    def __init__(self) -> None:
        super().__init__()
        self.answers = msgpack.Unpacker(strict_map_key=False)

    def get_write_buffer_size(self) -> int:
        return 0

    def is_closing(self) -> bool:
        return False

    def write(self, data: bytes | bytearray | memoryview) -> None:
        self.answers.feed(data)

    def close(self) -> None:
        """There is nothing to close."""


async def _run_session(data: bytes) -> None:
    daemon, reader, loop = _Socketless(), asyncio.StreamReader(), asyncio.get_running_loop()
    connection = ClientConnection(
        asyncio.StreamWriter(client := _Client(), asyncio.StreamReaderProtocol(reader), None, loop),
        daemon.handle,
    )
    reader.feed_data(data)
    reader.feed_eof()
    tasks = {asyncio.create_task(connection.serve(reader, MAX_REQUEST_BYTES))}
    for _ in range(12):
        tasks |= asyncio.all_tasks() - {asyncio.current_task()}
        await asyncio.sleep(0)
        run(daemon.node, 0.1, daemon.flush_outputs)
    connection.close()
    show(daemon.node)
    for task in tasks:
        task.cancel()
    for outcome in await asyncio.gather(*tasks, return_exceptions=True):
        if isinstance(outcome, Exception):
            raise outcome
    assert daemon.node.dtn and not daemon.node.dtn.storage.spooled_bytes, "an upload outlived its connection"
    assert all(("result" in answer) != ("error" in answer) for answer in client.answers)


def _control(data: bytes) -> None:
    _loop().run_until_complete(_run_session(data))


def _control_seeds() -> list[bytes]:
    return [b"".join(map(msgpack.packb, session)) for session in _SESSIONS]


def _requests(data: bytes) -> None:
    """However a stream is cut, the decoder must find the requests that msgpack finds in all of it."""
    step, stream = 1 + data[0] if data else 1, data[1:]
    whole = msgpack.Unpacker(max_buffer_size=_MAX_BYTES, max_array_len=MAX_REQUEST_BYTES, max_map_len=1024)
    decoder, found, payload = RequestDecoder(_MAX_BYTES, large_bytes=40), list[object](), b""
    try:
        for start in range(0, len(stream), step):
            for item in decoder.feed(stream[start : start + step]):
                if isinstance(item, PayloadPiece):
                    assert item.offset == len(payload)
                    payload += item.data
                    continue
                if payload and isinstance(item, dict) and item["payload"] is None:
                    item["payload"] = payload
                found.append(item)
                payload = b""
    except (ValueError, TypeError, msgpack.UnpackException):
        return
    whole.feed(stream)
    expected = list(whole)
    assert len(found) == len(expected)
    assert stream.count(b"payload") > len(found) or repr(found) == repr(expected)  # A key may be repeated.


def _requests_seeds() -> list[bytes]:
    start = msgpack.packb({"command": "send", "to": "ipn:1.1", "payload": None, "id": 1})
    send = start.replace(b"\xc0", b"\xc6" + (300).to_bytes(4) + bytes(range(100)) * 3)
    return [bytes([step]) + send + msgpack.packb({"command": "node"}) + send for step in (0, 6, 99)]


def _on_disk() -> RouterConfig:
    return replace(_CONFIG, state_dir=_folder().name, control_socket=f"{_folder().name}/control")


def _state(data: bytes) -> None:
    """Use the data as both state files, and then start a node from whatever was accepted."""
    config, sequence, restart_file = _on_disk(), 0, None
    for name in ("sequence.json", "control.restart"):
        Path(_folder().name, name).write_bytes(data)
    with suppress(Unavailable):
        sequence = state.first_sequence(config, START)
    with suppress(Unavailable):
        restart_file = state.take_restart_file(config)
    if restart_file or sequence:
        node = Node(config, START, restart=restart_file.handover if restart_file else None, sequence=sequence)
        node.interface_up(START, "eth0", "fe80::1", 1500)
        run(node, 6)
        show(node)


def _state_seeds() -> list[bytes]:
    config, outages = _on_disk(), {2: ((START + 9.5, START + 99.5),)}
    Path(_folder().name, "sequence.json").unlink(missing_ok=True)
    state.first_sequence(config, START)
    restart_state = RestartState(
        START + 120, [("eth0", 0, 2)], dict(outages), (CryptoSequence("eth0", 0, 2, 1, 77),)
    )
    state.write_restart_file(config, state.RestartFile(1, 1, restart_state, _ORBIT))
    return [Path(_folder().name, name).read_bytes() for name in ("sequence.json", "control.restart")]


TARGETS: dict[str, Target] = {
    "control": (_control, _control_seeds),
    "requests": (_requests, _requests_seeds),
    "state": (_state, _state_seeds),
}
