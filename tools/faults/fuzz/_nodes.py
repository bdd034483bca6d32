"""What the network targets share: inputs of several pieces, and live nodes in virtual time."""

import tomllib
from collections.abc import Callable, Iterable

import msgpack

from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show.views import VIEWS

START = 1_777_334_400.0

_BETWEEN = b"\xfe\xed\xfa\xce"
_MAX_PIECES = 64
_MAX_TURNS = 20_000


def joined(pieces: Iterable[bytes]) -> bytes:
    return _BETWEEN.join(pieces)


def pieces(data: bytes) -> list[bytes]:
    return data.split(_BETWEEN)[:_MAX_PIECES]


def config_of(text: str) -> RouterConfig:
    return convert("fuzz", tomllib.loads(text), RouterConfig)


def run(node: Node, seconds: float, serve: Callable[[], object] = lambda: None) -> None:
    """Run the node's timers, and call `serve` after each."""
    end = node.now + seconds
    for _ in range(_MAX_TURNS):
        serve()
        if (wake := node.next_timer()) > end:
            node.set_time(end)
            return
        node.handle_timer(max(wake, node.now))
    raise TimeoutError("the timers never rest")


def show(node: Node) -> None:
    """Encode every `show` view, as the control socket would."""
    for view in VIEWS.values():
        msgpack.packb(view(node))
