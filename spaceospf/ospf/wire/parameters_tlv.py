"""The Routing Parameters TLV of a router's own SR-LSA. docs/protocol/wire.md gives the layout."""

import struct
from typing import NamedTuple, Self

from spaceospf.ospf.wire.fields import unpack

METRICS = {1: "delay", 2: "llar"}
SNAPSHOTS = {1: "interval", 2: "events", 3: "merged"}
_MERGED = 3

_HEAD = struct.Struct("!IIBBxx")
_WEIGHTS = struct.Struct("!ddd")


class RoutingParameters(NamedTuple):
    """The settings on which all routers of a space area must agree.

    `metric` and `snapshots` are codes, which may be unknown to us. Only merged snapshots have `weights`.
    """

    guard_ms: int
    settle_ms: int
    metric: int
    snapshots: int
    weights: tuple[float, ...] = ()

    @classmethod
    def of(
        cls, guard_s: float, settle_s: float, metric: str, snapshots: str, weights: tuple[float, ...]
    ) -> Self:
        return cls(
            round(guard_s * 1000),
            round(settle_s * 1000),
            _code(METRICS, metric),
            _code(SNAPSHOTS, snapshots),
            tuple(weights) if snapshots == SNAPSHOTS[_MERGED] else (),
        )

    def encode(self) -> bytes:
        return _HEAD.pack(*self[:4]) + (_WEIGHTS.pack(*self.weights) if self.weights else b"")

    @classmethod
    def decode(cls, data: bytes) -> Self:
        guard_ms, settle_ms, metric, snapshots = unpack(_HEAD, data)
        weights = unpack(_WEIGHTS, data, _HEAD.size) if snapshots == _MERGED else ()
        return cls(guard_ms, settle_ms, metric, snapshots, weights)


def _code(names: dict[int, str], name: str) -> int:
    return next(code for code, each in names.items() if each == name)
