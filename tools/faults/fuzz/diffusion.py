"""Fuzz targets for directed diffusion.

One feeds messages to a running base station, as datagrams and as bundles. The other feeds text to the query parser.
"""

from contextlib import suppress

import msgpack

from spaceospf.diffusion import wire
from spaceospf.diffusion.query import Point
from spaceospf.diffusion.syntax import parse_query
from spaceospf.model.errors import InputError
from spaceospf.node.node import Node
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, config_of, joined, pieces, run

QUERIES = [
    "mean temperature near mars:0,0 where light < 10 every 1s",
    "light within 100m of mars:0,0.03 by greedy",
    "count light near moon:1,2",
]
_NEIGHBORS = ["[::1]:4601", "[::1]:4602"]
_BASE = config_of(f"""[dtn]
node = 1
[diffusion]
id = 1
listen = "[::1]:4600"
neighbors = {_NEIGHBORS}
position = {{ body = "mars", lat_deg = 0, lon_deg = 0 }}
reading = {{ temperature = -60, light = 3 }}
base = [{{ node = 2, body = "moon", lat_deg = 0, lon_deg = 0 }}]
""")


def _fuzz_messages(data: bytes) -> None:
    node = Node(_BASE, START)
    assert node.diffusion and node.queries
    for text in QUERIES:
        node.queries.ask(parse_query(text), msgpack.packb)
    for number, piece in enumerate(pieces(data)):
        run(node, 0.01)
        node.diffusion.receive(_NEIGHBORS[number % 2], piece)
        node.queries.receive("2", piece)
    run(node, 4)


def _message_seeds() -> list[bytes]:
    node = Node(_BASE, START)
    assert node.diffusion and node.queries
    node.queries.ask(parse_query(QUERIES[0]), msgpack.packb)
    run(node, 0.01)
    ((_, serial),) = node.diffusion.gradients
    summary, rows = wire.Summary((7, 8), 1.5), ((7, (2.0,)), (8, ("dark",)))
    mean, light, count = map(parse_query, QUERIES)
    exchanges: list[list[wire.Message]] = [
        [
            wire.Data(1, serial, 0, True, summary, ()),
            wire.Data(1, (serial + 1) % 2**32, 0, False, None, rows),
        ],
        [
            wire.Interest(5, 1, 5, 0, wire.FLOOD, mean),
            wire.Data(5, 1, 0, False, summary, ()),
            wire.Ack(5, 1, 0),
        ],
        [wire.Beacon(Point("mars", 0, 0.02), True), wire.Interest(5, 2, 6, 1, wire.TOWARD, light)],
        [wire.Ask(1, mean), wire.Ask(2, count), wire.Cancel(1)],
        [
            wire.Answer((serial + 2) % 2**32, 0, START, 2, False, 1.0, rows),
            wire.Refusal((serial + 2) % 2**32, "no"),
        ],
    ]
    return [joined(map(wire.encode, exchange)) for exchange in exchanges]


def _fuzz_query(data: bytes) -> None:
    """Check that every query that parses is also accepted by the decoder of the base station."""
    with suppress(InputError):
        query = parse_query(data.decode(errors="replace"))
        assert wire.decode_payload(wire.encode(wire.Ask(1, query))) == wire.Ask(1, query)


TARGETS: dict[str, Target] = {
    "diffusion": (_fuzz_messages, _message_seeds),
    "query": (_fuzz_query, lambda: [text.encode() for text in QUERIES]),
}
