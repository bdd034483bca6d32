from collections.abc import Callable
from mmap import mmap
from typing import Any, TypeAlias

_Ring: TypeAlias = tuple[int, mmap, Callable[[float, bytes], None] | None]

class Links:
    """It has the methods of `links.Links`, and `run`, which `compiled_loop.py` calls."""

    frames: int
    truncated: int
    def __init__(
        self,
        directions: list[tuple[int, int, bytes, bool, bool]],
        port_count: int,
        piece_at: Callable[[int, float], tuple[float, float, float, float, float]],
        limits_at: Callable[[int, float], tuple[float, int, int, float, float]],
        loss: float,
        random: Callable[[], float],
        on_probe_drop: Callable[[int, int, bool], None],
        /,
    ) -> None: ...
    def offer(self, now: float, port: int, frame: bytes, /) -> None: ...
    def take_due(self, now: float, /) -> list[tuple[float, int, bytes]]: ...
    def next_due(self) -> float: ...
    def stats(self) -> list[tuple[Any, ...]]: ...
    def carried(self, index: int, /) -> tuple[int, int]: ...
    def drop_in_flight(self, index: int, /) -> None: ...
    def forget_geometry(self) -> None: ...
    def run(
        self,
        routing: _Ring,
        data: _Ring,
        slot_bytes: int,
        sender: int,
        supervisor: int,
        clock: tuple[float, float, float],
        until: float,
        /,
    ) -> tuple[bool, float]: ...
