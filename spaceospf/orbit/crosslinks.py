"""Chooses the crosslinks of the shells that were found in real orbital elements.

The result is a "+Grid" where the satellites allow one. Each satellite has four terminals: one ahead, one behind,
one to the east and one to the west. Lines of sight are tested at instants that are spread over one orbit.
"""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from spaceospf.orbit.bodies import EARTH
from spaceospf.orbit.earth import Array
from spaceospf.orbit.grid import ring
from spaceospf.orbit.pieces import Pieces
from spaceospf.orbit.planes import Plane, count_slots, fit_slots, gaps, signed
from spaceospf.orbit.shells import Shell
from spaceospf.orbit.trajectory import Orbit

Pair = tuple[str, str]
Index = NDArray[np.intp]

_TERMINALS = 4
_SAMPLES = 32
_MAX_REACH_DEG = 90.0
_MAX_PLANES_SKIPPED = 30
_REGULAR_FIT = 0.7
_TIE_SLOTS = 0.01
_CANDIDATES = 8
_BLOCK = 256


class Crosslinks:
    """The links of `shells`, as pairs of names in `in_plane` and `cross_plane`.

    A link to the east goes `slot_offset` slots further ahead than the satellite that is nearest in phase.
    """

    def __init__(
        self,
        shells: Sequence[Shell],
        orbits: Mapping[str, Orbit],
        time: float,
        max_range_km: float | None = None,
        slot_offset: int = 0,
    ) -> None:
        self._slot_offset, self._file_order = slot_offset, {name: index for index, name in enumerate(orbits)}
        self.in_plane: list[Pair] = []
        self.cross_plane: list[Pair] = []
        self._orbits, self._time, self._max_range_km = orbits, time, max_range_km or math.inf
        self._names = [name for shell in shells for name in shell.names]
        self._index = {name: index for index, name in enumerate(self._names)}
        self._positions = np.empty((len(self._names), _SAMPLES, 3))
        self._east, self._west = np.full((2, len(self._names)), -1)
        self._downstream: dict[int, set[int]] = {}
        self._pairs: set[frozenset[str]] = set()
        self._used: Counter[str] = Counter()
        self._pieces = Pieces(self._names)
        for shell in shells:
            self._sample(shell.names)
            self._link_within_planes(shell)
            self._link_planes(shell)
        # Different shells can be compared only at common instants, and only at similar heights.
        remaining = sorted(shells, key=lambda shell: shell.planes[0].radius_km)
        while remaining:
            limit_km = 1.1 * remaining[0].planes[0].radius_km
            similar = [shell for shell in remaining if shell.planes[0].radius_km <= limit_km]
            self._join_pieces([name for shell in similar for name in shell.names])
            remaining = remaining[len(similar) :]
        for shell in shells:
            self._link_distant_planes(shell)
            self._link_thin_planes(shell)

    def _add(self, links: list[Pair], pair: Pair) -> None:
        links.append(pair)
        self._pairs.add(frozenset(pair))
        self._used.update(pair)
        self._pieces.join(*pair)

    def _is_free(self, pair: Pair) -> bool:
        has_terminals = self._used[pair[0]] < _TERMINALS and self._used[pair[1]] < _TERMINALS
        return has_terminals and frozenset(pair) not in self._pairs

    def _sample(self, names: Sequence[str]) -> None:
        period_s = 2 * math.pi / self._orbits[names[0]].mean_motion_rad_s
        times = self._time + np.arange(_SAMPLES) * period_s / _SAMPLES
        self._positions[self._indexes(names)] = [self._orbits[name].positions(times) for name in names]

    def _indexes(self, names: Sequence[str]) -> Index:
        return np.array([self._index[name] for name in names], np.intp)

    def _share_in_view(self, a: Index, b: Index) -> Array:
        """Return, for each pair, the fraction of an orbit in which the two satellites see each other."""
        start = self._positions[a]
        line = self._positions[b] - start
        squares = np.maximum(np.einsum("ijk,ijk->ij", line, line), 1e-9)
        nearest = start + line * np.clip(-np.einsum("ijk,ijk->ij", start, line) / squares, 0, 1)[..., None]
        is_clear = np.einsum("ijk,ijk->ij", nearest, nearest) > (EARTH.radius_km + EARTH.atmosphere_km) ** 2
        share: Array = (is_clear & (squares < self._max_range_km**2)).mean(axis=1)
        return share

    def _link_within_planes(self, shell: Shell) -> None:
        pairs = [pair for plane in shell.planes for pair in ring(plane.names)]
        shares = self._share_in_view(*(self._indexes([pair[end] for pair in pairs]) for end in (0, 1)))
        for pair in compress(pairs, shares >= 0.5):
            self._add(self.in_plane, pair)

    def _link_planes(self, shell: Shell) -> None:
        """Link each plane to the next one. A satellite with no partner there looks in the planes beyond it."""
        slots = count_slots(shell.planes)
        for step in range(1, min(len(shell.planes), _MAX_PLANES_SKIPPED + 2)):
            for west, east in _facing(shell, step):
                if step == 1 or (east.node_deg - west.node_deg) % 360 < _MAX_REACH_DEG:
                    self._match(west, east, slots, min_share=1)

    def _link_distant_planes(self, shell: Shell) -> None:
        """Link adjacent planes that nothing else joins, if they see each other near the latitudes where they cross."""
        slots, find = count_slots(shell.planes), self._pieces.find
        apart = [
            (west, east)
            for west, east in _facing(shell, 1)
            if set(map(find, west.names)).isdisjoint(map(find, east.names))
        ]
        if apart:
            self._sample(shell.names)
        for west, east in apart:
            self._match(west, east, slots, min_share=1 / 8)

    def _link_thin_planes(self, shell: Shell) -> None:
        """Give satellites with no link in their own plane a second pair of links to other planes.

        Their first links form chains around the Earth. A second link is useful only if it leaves the chain.
        """
        in_rings = {name for pair in self.in_plane for name in pair}
        thin = self._indexes([name for name in shell.names if name not in in_rings])
        if 2 * thin.size < len(shell):
            return
        self._sample(shell.names)
        self._downstream = {index: self._chain(index) for index in thin.tolist()}
        self._east[thin] = self._west[thin] = -1
        self._link_planes(shell)

    def _chain(self, first: int) -> set[int]:
        """Follow the links to the east, and return the satellites before the first one that is out of view."""
        chain = [first]
        while len(chain) <= _MAX_PLANES_SKIPPED + 1 and self._east[chain[-1]] >= 0:
            chain.append(int(self._east[chain[-1]]))
        in_view = self._share_in_view(np.full(len(chain), first), np.array(chain)) == 1
        return set(compress(chain, np.logical_and.accumulate(in_view)))

    def _match(self, west: Plane, east: Plane, slots: int, min_share: float) -> None:
        """Link the free terminals that face each other, the closest in phase first."""
        ours, theirs = self._indexes(west.names), self._indexes(east.names)
        rows, columns = np.flatnonzero(self._east[ours] < 0), np.flatnonzero(self._west[theirs] < 0)
        if not rows.size or not columns.size:
            return
        # If both planes keep to slots, all of their links lean the same way, even at half a slot of phasing.
        fits = fit_slots(west, slots), fit_slots(east, slots)
        is_regular = min(map(abs, fits)) > _REGULAR_FIT
        lean_deg = np.degrees(np.angle(fits[1] / fits[0])) / slots if is_regular else 0.0
        # At half a slot, two satellites are equally near. A generated file lists equal slots in the same order.
        listed_deg = float(signed(self._first_listed_deg(east) - self._first_listed_deg(west))[0])
        if is_regular and abs(abs(listed_deg) * slots / 360 - 0.5) < _TIE_SLOTS:
            lean_deg = listed_deg
        spacing_deg = max(float(np.median(gaps(plane.phases_deg))) for plane in (west, east))
        reach_deg = 180 / slots if is_regular else spacing_deg
        lean_deg += self._slot_offset * (360 / slots if is_regular else spacing_deg)
        offsets = np.abs(signed(east.phases_deg[columns] - west.phases_deg[rows, None] - lean_deg))
        row, column = np.nonzero(offsets <= reach_deg)
        order = np.argsort(offsets[row, column], kind="stable")[: _CANDIDATES * (rows.size + columns.size)]
        a, b = ours[rows[row[order]]], theirs[columns[column[order]]]
        in_view = self._share_in_view(a, b) >= min_share
        for left, right in zip(a[in_view].tolist(), b[in_view].tolist(), strict=True):
            pair = self._names[left], self._names[right]
            if (
                self._east[left] < 0
                and self._west[right] < 0
                and right not in self._downstream.get(left, ())
                and self._is_free(pair)
            ):
                self._east[left], self._west[right] = right, left
                self._add(self.cross_plane, pair)

    def _first_listed_deg(self, plane: Plane) -> Array:
        """Return, as an array of one, the phase of the satellite of a plane that comes first in the file."""
        return plane.phases_deg[[np.argmin([self._file_order[name] for name in plane.names])]]

    def _join_pieces(self, names: list[str]) -> None:
        """Use the terminals that are still free to link the pieces of the network, within and between shells."""
        pieces, free = self._pieces, [name for name in names if self._used[name] < _TERMINALS]
        labels = self._indexes([pieces.find(name) for name in free])
        if np.unique(labels).size < 2:
            return
        self._sample(free)
        indexes = self._indexes(free)
        # The distance between two of these rows measures how far apart two satellites are over the whole orbit.
        tracks = np.nan_to_num(self._positions[indexes, :: _SAMPLES // 4].reshape(len(free), -1))
        squares = (tracks**2).sum(axis=1)
        candidates: list[tuple[float, int, int]] = []
        outside = np.flatnonzero(labels != np.bincount(labels).argmax())
        for rows in np.split(outside, range(_BLOCK, outside.size, _BLOCK)):
            distances = squares[rows, None] + squares - 2 * tracks[rows] @ tracks.T
            distances[labels[rows, None] == labels] = np.inf
            count = min(_CANDIDATES, len(free))
            row = np.repeat(np.arange(rows.size), count)
            column = np.argpartition(distances, count - 1, axis=1)[:, :count].ravel()
            a, b, distance = indexes[rows[row]], indexes[column], distances[row, column]
            is_good = np.isfinite(distance) & (self._share_in_view(a, b) == 1)
            ends = (
                each[is_good].tolist() for each in (np.round(distance), np.minimum(a, b), np.maximum(a, b))
            )
            candidates += zip(*ends, strict=True)
        unused = [(self._names[a], self._names[b]) for _, a, b in sorted(set(candidates))]
        # The links that join two pieces come first, so that further links cannot use up their terminals.
        for must_join in (True, False):
            for pair in unused:
                is_wanted = not must_join or pieces.find(pair[0]) != pieces.find(pair[1])
                if is_wanted and self._is_free(pair):
                    self._add(self.cross_plane, pair)


def _facing(shell: Shell, step: int) -> list[tuple[Plane, Plane]]:
    """Pair each plane with the one that is `step` planes to its east, unless the seam is between them."""
    planes = shell.planes
    return list(zip(planes, planes[step:] + (() if shell.has_seam else planes[:step]), strict=False))
