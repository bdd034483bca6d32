"""The windows of every direction of every link, in arrays, and their delays."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from spaceospf.model.schedule import Window
from spaceospf.orbit.bulk.propagation import Propagator, groups
from spaceospf.orbit.earth import LIGHT_KM_S, Array
from spaceospf.orbit.rays import FarRay
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.scenario.model import Link

_PLANNED, _NEAR, _FAR = range(3)
_ROW = np.dtype(
    [(name, np.int32) for name in ("sender", "receiver", "kind", "a", "b")]
    + [(name, float) for name in ("up", "down", "delay_s")]
)

LinkWindows = tuple[Link, Sequence[Window], Sequence[Window]]
"""A link, its windows from a to b, and its windows from b to a."""


@dataclass(frozen=True, slots=True)
class Hops:
    """A table of hops, sorted by sender. A hop is one direction of a link during one period, `[up, down)`.

    `sender` and `receiver` are router numbers. The hop of a contact plan has a fixed `delay_s`. Any other runs from
    `trajectories[a]` to `trajectories[b]`, so a maneuver ends one hop and starts another.
    """

    rows: NDArray[Any]
    trajectories: Sequence[Trajectory]
    propagator: Propagator

    @classmethod
    def of(cls, links: Iterable[LinkWindows]) -> "Hops":
        # Hashing a trajectory is slow, and the links of a router share the object.
        known: dict[int, tuple[int, Trajectory]] = {}

        def index(trajectory: Trajectory) -> int:
            return known.setdefault(id(trajectory), (len(known), trajectory))[0]

        def hops(link: Link, backward: bool, window: Window) -> Iterator[tuple[float, ...]]:
            ends = (link.b.number, link.a.number) if backward else (link.a.number, link.b.number)
            if link.planned:
                for up, down, delay_s, _ in link.planned[backward].between(*window).segments:
                    yield *ends, _PLANNED, 0, 0, up, down, delay_s
                return
            for line, up, down in link.sightlines(*window, backward):
                yield *ends, _NEAR if line.is_symmetric else _FAR, index(line.a), index(line.b), up, down, 0.0

        rows = [
            hop
            for link, forward, back in links
            for backward, windows in ((False, forward), (True, back))
            for window in windows
            for hop in hops(link, backward, window)
        ]
        table = np.array(rows, _ROW)
        trajectories = [each for _, each in known.values()]
        return cls(table[np.argsort(table["sender"], kind="stable")], trajectories, Propagator(trajectories))

    def __getitem__(self, which: NDArray[np.bool_]) -> "Hops":
        return replace(self, rows=self.rows[which])

    def during(self, first: float, last: float) -> "Hops":
        """Return the hops that are up at some time from `first` to `last`, inclusive."""
        return self[(self.rows["up"] <= last) & (first < self.rows["down"])]

    def may_serve(self, source: int, destination: int, non_transit: Collection[int]) -> NDArray[np.bool_]:
        """Return which hops a path between two routers may use."""
        senders, receivers, closed = self.rows["sender"], self.rows["receiver"], list(non_transit)
        may_send = (senders == source) | ~np.isin(senders, closed)
        allowed: NDArray[np.bool_] = may_send & ((receivers == destination) | ~np.isin(receivers, closed))
        return allowed

    def are_up(self, times: Array) -> NDArray[np.bool_]:
        """Return whether each hop is up, with one row for each instant."""
        up: NDArray[np.bool_] = (self.rows["up"] <= times[:, None]) & (times[:, None] < self.rows["down"])
        return up

    def delays(self, times: Array) -> Array:
        """Return the delay of each hop, with one row for each instant, whether or not the hop is up then."""
        delays = np.tile(self.rows["delay_s"], (times.size, 1))
        if (near := np.flatnonzero(self.rows["kind"] == _NEAR)).size:
            delays[:, near] = self._near_delays(self.rows[near], times)
        far = np.flatnonzero(self.rows["kind"] == _FAR)
        pairs = self.rows["a"][far].astype(np.intp) * len(self.trajectories) + self.rows["b"][far]
        for passes in groups(pairs):
            a, b = (self.trajectories[self.rows[end][far[passes[0]]]] for end in "ab")
            delays[:, far[passes]] = FarRay(a, b, times).light_times[:, None]
        return delays

    def _near_delays(self, rows: NDArray[Any], times: Array) -> Array:
        """Compute each trajectory once, and each pair of trajectories once for both directions."""
        used, ends = np.unique([rows["a"], rows["b"]], return_inverse=True)
        ends = ends.reshape(2, -1)
        pairs, pair_of_hop = np.unique(ends.min(axis=0) * used.size + ends.max(axis=0), return_inverse=True)
        positions = self.propagator.table(used, times)
        lines = positions.take(pairs // used.size, axis=1) - positions.take(pairs % used.size, axis=1)
        delays: Array = np.sqrt(np.einsum("kij,kij->ji", lines, lines), order="C") / LIGHT_KM_S
        return delays.take(pair_of_hop, axis=1)
