"""The margins of `NearRay` for many links, and a bound on how much they change when the ends move."""

import math
from collections.abc import Iterator, Sequence
from functools import reduce

from spaceospf.model.arrays import Mask as Mask
from spaceospf.model.arrays import np
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.bulk.spans import Index
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Site, Trajectory

NO_POSITION = -1.0
"""The margin of a link while one of its ends has no position."""


class Limits:
    """What can block a link at each end, and under each rule. A limit that does not apply is infinite."""

    def __init__(self, ends: Sequence[Trajectory], rules: Sequence[LinkRule]) -> None:
        self.is_site = np.array([isinstance(end, Site) for end in ends], bool)
        self.blocking_km = np.array(
            [BODIES[end.body].radius_km + BODIES[end.body].atmosphere_km for end in ends]
        )
        self.mask_sine, self.zenith_scale = np.zeros(len(ends)), np.zeros((3, len(ends)))
        for number, end in enumerate(ends):
            if isinstance(end, Site):
                level, north = end.normal_km
                self.mask_sine[number] = math.sin(math.radians(end.min_elevation_deg))
                self.zenith_scale[:, number] = 1 / level, 1 / level, 1 / north
        cutoffs = (rule.polar_cutoff_deg for rule in rules)
        self.polar_sine = np.array(
            [math.inf if deg is None else math.sin(math.radians(deg)) for deg in cutoffs]
        )
        self.range_km = np.array(
            [math.inf if rule.max_range_km is None else rule.max_range_km for rule in rules]
        )


class Rays:
    """Lines between positions. The first axis of `origin` and `target` is x, y and z, and the last is the link.

    All the links have the same number of sites, and a link with one site has it at `a`.
    """

    def __init__(self, limits: Limits, a: Index, b: Index, rule: Index, origin: Array, target: Array) -> None:
        self._limits, self._ends, self._rule, self._positions = limits, (a, b), rule, (origin, target)
        self._line = target - origin
        self._length = np.maximum(length(self._line), 1e-9)

    def min_margin(self) -> Array:
        smallest = reduce(np.minimum, (margin for margin, _ in self._margins(None)))
        return np.where(np.isnan(smallest), NO_POSITION, smallest)

    def certainties(self, a_km: Array, b_km: Array) -> tuple[Mask, Mask]:
        """Return where a link is in view, and where it is blocked, if its ends move by up to these distances."""
        margins = list(self._margins((a_km, b_km)))
        return (
            reduce(np.logical_and, (margin > change for margin, change in margins)),
            reduce(np.logical_or, (margin < -change for margin, change in margins)),
        )

    def _margins(self, moves_km: tuple[Array, Array] | None) -> Iterator[tuple[Array, Array | float]]:
        """Yield each margin, with the size above which `moves_km` cannot change its sign."""
        limits, line, origin = self._limits, self._line, self._positions[0]
        if not limits.is_site[self._ends[0][0]]:
            radius_km = limits.blocking_km.take(self._ends[0])
            nearest = origin + line * np.clip(-_dot(origin, line) / self._length**2, 0, 1)
            yield length(nearest) / radius_km - 1, np.maximum(*moves_km) / radius_km if moves_km else 0.0
        polar_sine, range_km = limits.polar_sine.take(self._rule), limits.range_km.take(self._rule)
        for side, (end, position) in enumerate(zip(self._ends, self._positions, strict=True)):
            if limits.is_site[end[0]]:
                scale, mask = limits.zenith_scale.take(end, axis=1), limits.mask_sine.take(end)
                height = _dot(line, [axis * factor for axis, factor in zip(position, scale, strict=True)])
                change: Array | float = 0.0
                if moves_km:
                    change = (1 + np.abs(mask)) * sum(moves_km) / self._length + moves_km[side] * scale[0]
                yield (-height if side else height) / self._length - mask, change
            if polar_sine.min() < math.inf:
                radius_km = length(position)
                change = moves_km[side] / np.maximum(radius_km - moves_km[side], 1) if moves_km else 0.0
                yield polar_sine - np.abs(position[2]) / radius_km, change
        if range_km.min() < math.inf:
            margin = np.where(range_km < math.inf, 1 - self._length / range_km, math.inf)
            yield margin, sum(moves_km) / range_km if moves_km else 0.0


def _dot(a: Array, b: Array | Sequence[Array]) -> Array:
    product: Array = a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
    return product


def length(vectors: Array) -> Array:
    return np.sqrt(_dot(vectors, vectors))
