"""Mutations that change one value and keep the input well formed. Byte mutations mostly break the syntax."""

import io
import math
import re
import struct
from collections.abc import Callable
from contextlib import suppress
from random import Random
from typing import Any

import cbor2
import msgpack

from spaceospf.dtn.wire import sdnv
from spaceospf.dtn.wire.bundle import to_dtn_time
from tools.faults.fuzz._nodes import START, joined, pieces

_INTEGERS = [
    0,
    1,
    2,
    3,
    7,
    23,
    24,
    1000,
    *(2**bits - less for bits in (8, 16, 31, 32, 63) for less in (0, 1)),
]
_INTEGERS += [2**64 - 1, -1, -(2**63), int(START), to_dtn_time(START)]
_FLOATS = [0.0, -0.0, -1.0, 0.5, 90.0, 5e-324, 1e-300, 1e-9, 1e9, 1e15, 1e100, 1.7e308, -1.7e308]
_FLOATS += [START - 1, START, START + 1, math.inf, -math.inf, math.nan]
_WORDS = [
    "",
    " ",
    "é",
    "\0",
    "x" * 300,
    "::",
    "ipn:0.0",
    f"ipn:{2**64}.1",
    "dtn:none",
    "//a/b",
    "sun",
    "1e99d",
]
_WORDS += ["0001-01-01T00:00:00+14:00", "9999-12-31T23:59:59-14:00", "2016-12-31T23:59:60"]
_VALUES: list[Any] = [*_INTEGERS, *_FLOATS, *_WORDS, None, True, False, b"", bytes(2000), [], [[]], {}]
_TOKEN = re.compile(r'"[^"\n]*"|[-+]?\.?\d[\d.:eETZ+-]*|\w+')
_BUNDLE = b"\x9f", b"\xff"


def change_a_value(data: bytes, chance: Random) -> bytes:
    parts = pieces(data)
    at = chance.randrange(len(parts))
    if len(parts) > 1 and chance.random() < 0.2:
        parts.insert(chance.randint(0, len(parts)), parts[at] if chance.random() < 0.5 else parts.pop(at))
        return joined(parts)
    for change in (_in_text, _in_cbor, _in_msgpack, _in_fields):
        # Each library raises its own kind of exception if the input is not in its format.
        with suppress(Exception):
            parts[at] = change(parts[at], chance)
            break
    return joined(parts)


def _in_text(data: bytes, chance: Random) -> bytes:
    text = data.decode()
    if "\0" in text:
        raise ValueError("not text")
    if chance.random() < 0.2:
        lines = text.splitlines(keepends=True)
        lines[(at := chance.randrange(len(lines))) : at + 1] = chance.choices(lines, k=chance.randint(0, 2))
        return "".join(lines).encode()
    old, other = chance.choices(list(_TOKEN.finditer(text)), k=2)
    if old[0].startswith('"'):
        new = f'"{chance.choice(_WORDS)}"'
    else:
        new = str(chance.choice([*_INTEGERS, *_FLOATS, *_WORDS[-3:]]))
    return (text[: old.start()] + chance.choice((new, new, other[0])) + text[old.end() :]).encode()


def _in_cbor(data: bytes, chance: Random) -> bytes:
    """Mutate CBOR. A bundle keeps its indefinite-length array, and the CBOR inside its blocks is mutated too."""
    value = cbor2.CBORDecoder(stream := io.BytesIO(data)).decode()
    if stream.read() or not isinstance(value, list):
        raise ValueError("not CBOR")
    value = _in_tree(value, chance, _in_cbor)
    if data.startswith(_BUNDLE[0]):
        return b"".join(map(cbor2.dumps, value)).join(_BUNDLE)
    return cbor2.dumps(value)


def _in_msgpack(data: bytes, chance: Random) -> bytes:
    """Mutate a series of control requests, or a version byte followed by a message."""
    values = list(msgpack.Unpacker(io.BytesIO(data), strict_map_key=False))
    if not all(isinstance(value, list | dict) for value in values[values[0] == 1 :]):
        raise ValueError("not msgpack")
    return b"".join(map(msgpack.packb, _in_tree(values, chance, _in_msgpack)))


def _in_tree(root: list[Any], chance: Random, inner: Callable[[bytes, Random], bytes]) -> list[Any]:
    places: list[tuple[Any, Any]] = []
    containers: list[Any] = [root]
    for container in containers:
        for key in container if isinstance(container, dict) else range(len(container)):
            places.append((container, key))
            containers += [container[key]] * isinstance(container[key], list | dict)
    container, key = chance.choice(places)
    old, way = container[key], chance.random()
    if isinstance(old, bytes) and way < 0.7:
        with suppress(Exception):
            container[key] = inner(old, chance)
            return root
    if way < 0.7:
        container[key] = chance.choice([v for v in _VALUES if type(v) is type(old)] or _VALUES)
    elif way < 0.9:
        container[key] = chance.choice(_VALUES)
    elif way < 0.95 and isinstance(container, list):
        container.insert(key, old)
    else:
        del container[key]
    return root


def _in_fields(data: bytes, chance: Random) -> bytes:
    """Mutate a fixed-width field, or turn one byte of LTP or TCPCL into a longer SDNV."""
    at, number = chance.randrange(len(data)), chance.choice(_INTEGERS) % 2**64
    if chance.random() < 0.15:
        return data[:at] + sdnv.encode(number) + data[at + 1 :]
    new = chance.choice(
        (number.to_bytes(8)[-chance.choice((1, 2, 4, 8)) :], struct.pack("!d", chance.choice(_FLOATS)))
    )
    return (data[:at] + new + data[at + len(new) :])[: len(data)]
