"""The routers and links of an area, as arrays."""

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from spaceospf.model.steps import Steps

Index = NDArray[np.intp]
Floats = NDArray[np.float64]


class LinkWindows(NamedTuple):
    """Two-way contact windows, one for each element. `a` and `b` are positions in `LinkTable.routers`."""

    a: Index
    b: Index
    up: Floats
    down: Floats


class LinkTable(Protocol):
    """One state of an area's link-state database. It never changes, and it is hashed by identity."""

    @property
    def routers(self) -> NDArray[np.int64]:
        """The router IDs, in ascending order."""

    @property
    def transit(self) -> NDArray[np.bool_]:
        """Whether each router forwards the traffic of others."""

    def windows(self, start: float, end: float) -> Steps[LinkWindows]:
        """Find the windows that touch a span, yielding between steps. An edge outside the span may be inexact."""

    def delays(self, a: Index, b: Index, times: Floats) -> Floats:
        """Return the delay in seconds of each link at its time."""
