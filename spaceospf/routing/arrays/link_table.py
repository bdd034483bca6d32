"""The routers and links of an area, as arrays."""

from typing import NamedTuple, Protocol

from spaceospf.model.arrays import Array, Integers, Mask
from spaceospf.model.arrays import Index as Index
from spaceospf.model.steps import Steps

Floats = Array


class LinkWindows(NamedTuple):
    """Two-way contact windows, one for each element. `a` and `b` are positions in `LinkTable.routers`."""

    a: Index
    b: Index
    up: Floats
    down: Floats


class LinkTable(Protocol):
    """One state of an area's link-state database. It never changes, and it is hashed by identity."""

    @property
    def routers(self) -> Integers:
        """The router IDs, in ascending order."""

    @property
    def transit(self) -> Mask:
        """Whether each router forwards the traffic of others."""

    def windows(self, start: float, end: float) -> Steps[LinkWindows]:
        """Find the windows that touch a span, yielding between steps. An edge outside the span may be inexact."""

    def delays(self, a: Index, b: Index, times: Floats) -> Floats:
        """Return the delay in seconds of each link at its time."""
