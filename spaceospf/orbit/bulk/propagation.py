"""The positions of many trajectories in one call, each at a time of its own.

A position depends on its trajectory and its time alone, down to the last bit. For that reason nothing here uses a
matrix product, whose order of addition varies with the size of the arrays.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

from spaceospf.model.arrays import np
from spaceospf.orbit.bodies import BODIES, EARTH
from spaceospf.orbit.bulk.spans import Index, distinct, times_of
from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, Trajectory
from spaceospf.orbit.visibility import STEP_S

_MANY_POSITIONS = 1000
_KNOT_S, _NODES = 100.0, 8
_PAGE_STEPS, _PAGES = 24, 8
_PAGE_KNOTS = _PAGE_STEPS + _NODES
_DENOMINATORS = [math.prod(i - j for j in range(_NODES) if j != i) for i in range(_NODES)]
# The interpolation error is about 1/1000 of the eighth finite difference.
_MAX_DIFFERENCE_KM = 1e-2
_MIN_RADIUS_KM = EARTH.radius_km + 100


class _Kind(Protocol):
    def at(self, which: Index, times: Array) -> Array: ...


class Propagator:
    """Trajectories whose elements are stored as columns."""

    def __init__(self, ends: Sequence[Trajectory]) -> None:
        members: dict[tuple[type, str], list[int]] = {}
        for number, end in enumerate(ends):
            members.setdefault((type(end), end.body), []).append(number)
        self._kind, self._row = np.empty((2, len(ends)), np.intp)
        self._kinds: list[_Kind] = []
        for (kind, _), numbers in members.items():
            self._kind[numbers], self._row[numbers] = len(self._kinds), np.arange(len(numbers))
            self._kinds.append(_KINDS.get(kind, _OneByOne)([ends[number] for number in numbers]))

    def at(self, ends: Index, times: Array) -> Array:
        """Return x, y and z as three rows, with a column for each end and its time. NaN means no position."""
        if ends.size > _MANY_POSITIONS and (shared := self._from_table(ends, times)) is not None:
            return shared
        return self._each(ends, times)

    def _from_table(self, ends: Index, times: Array) -> Array | None:
        """If the times are samples or are all the same, and positions repeat, compute each position only once."""
        first = times.min()
        steps = ((times - first) / STEP_S).astype(np.intp)
        if not np.array_equal(first + times_of(steps), times):
            return None
        (distinct_ends, rows), instants = distinct(ends, self._kind.size), int(steps.max()) + 1
        if distinct_ends.size * instants > ends.size:
            return None
        table = self.table(distinct_ends, first + times_of(np.arange(instants)))
        found: Array = table.reshape(3, -1).take(rows * instants + steps, axis=1)
        return found

    def _each(self, ends: Index, times: Array) -> Array:
        found, kinds = np.empty((3, ends.size)), self._kind.take(ends)
        for number, kind in enumerate(self._kinds):
            if (chosen := np.flatnonzero(kinds == number)).size == ends.size > 0:
                return kind.at(self._row.take(ends), times)
            if chosen.size:
                found[:, chosen] = kind.at(self._row.take(ends.take(chosen)), times.take(chosen))
        return found

    def table(self, ends: Index, times: Array) -> Array:
        """Return the positions of all `ends` at all `times`, with the shape (3, ends, times)."""
        return self._each(np.repeat(ends, times.size), np.tile(times, ends.size)).reshape(
            3, ends.size, times.size
        )


def groups(keys: Index) -> list[Index]:
    """Return the indexes of equal keys, for each key in ascending order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if keys.size else []


class _OneByOne:
    def __init__(self, ends: Sequence[Trajectory]) -> None:
        self._ends = ends

    def at(self, which: Index, times: Array) -> Array:
        found = np.empty((3, which.size))
        for rows in groups(which):
            found[:, rows] = self._ends[which[rows[0]]].positions(times[rows]).T
        return found


class _Sites:
    def __init__(self, sites: Sequence[Site]) -> None:
        self._body = BODIES[sites[0].body]
        self._columns = np.array(
            [(*site.cylindrical_km, math.radians(site.lon_deg)) for site in sites]
        ).T.copy()

    def at(self, which: Index, times: Array) -> Array:
        from_axis, north, longitude = self._columns.take(which, axis=1)
        angle = self._body.rotation_angle(times) + longitude
        return np.array([from_axis * np.cos(angle), from_axis * np.sin(angle), north])


class _KeplerOrbits:
    def __init__(self, orbits: Sequence[Kepler]) -> None:
        self._columns = np.array(
            [
                (each.epoch, each.semi_major_axis_km, each.eccentricity, each.inclination_deg, *each.angles)
                for each in orbits
            ]
        ).T.copy()
        inclination = np.radians(self._columns[3])
        self._columns[3] = np.cos(inclination)
        self._columns = np.vstack([self._columns, np.sin(inclination)])

    def at(self, which: Index, times: Array) -> Array:
        epoch, radius, e, cos_i, node, node_rate, periapsis, periapsis_rate, anomaly, rate, sin_i = (
            self._columns.take(which, axis=1)
        )
        elapsed = times - epoch
        node, anomaly = node + node_rate * elapsed, anomaly + rate * elapsed
        if (elliptic := np.flatnonzero(e)).size:
            e = e[elliptic]
            eccentric = _solve_kepler(anomaly[elliptic] % (2 * np.pi), e)
            cosine = np.cos(eccentric)
            anomaly[elliptic] = np.arctan2(np.sqrt(1 - e * e) * np.sin(eccentric), cosine - e)
            radius[elliptic] *= 1 - e * cosine
        latitude = periapsis + periapsis_rate * elapsed + anomaly
        along, across = radius * np.cos(latitude), radius * np.sin(latitude)
        level, cos_node, sin_node = across * cos_i, np.cos(node), np.sin(node)
        return np.array(
            [along * cos_node - level * sin_node, along * sin_node + level * cos_node, across * sin_i]
        )


def _solve_kepler(mean: Array, e: Array) -> Array:
    """Solve Kepler's equation by Newton's method. Each element stops as soon as it has converged."""
    eccentric, left = np.where(e < 0.8, mean, np.pi), np.arange(mean.size)
    for _ in range(50):
        guess = eccentric[left]
        step = (guess - e[left] * np.sin(guess) - mean[left]) / (1 - e[left] * np.cos(guess))
        eccentric[left] = guess - step
        if not (left := left[np.abs(step) > 1e-8]).size:
            break
    return eccentric


class _Sgp4Orbits:
    """SGP4 is slow, so it runs only at knots, and positions between them are interpolated to a few millimeters.

    The knots are cached in pages of 40 minutes. In a page where the orbit is not smooth or not well above
    the ground, as when it decays, SGP4 runs for every position.
    """

    def __init__(self, orbits: Sequence[Sgp4]) -> None:
        self._orbits, self._exact = orbits, _OneByOne(orbits)
        slots = _PAGES * len(orbits)
        self._page, self._is_smooth = np.full(slots, np.iinfo(np.intp).min), np.zeros(slots, bool)
        self._knots = np.zeros((3, slots, _PAGE_KNOTS))

    def at(self, which: Index, times: Array) -> Array:
        steps = np.floor(times / _KNOT_S).astype(np.intp)
        pages = steps // _PAGE_STEPS
        if pages.max() - pages.min() >= _PAGES:
            found = np.empty((3, which.size))
            for rows in groups(pages // _PAGES):
                found[:, rows] = self.at(which[rows], times[rows])
            return found
        slots = pages % _PAGES * len(self._orbits) + which
        missing = np.flatnonzero(self._page.take(slots) != pages)
        for rows in groups(pages[missing]):
            self._fill(int(pages[missing[rows[0]]]), np.unique(which[missing[rows]]))

        first, knots = slots * _PAGE_KNOTS + steps - pages * _PAGE_STEPS, self._knots.reshape(3, -1)
        found = np.zeros((3, which.size))
        for node, weight in enumerate(_lagrange_weights((times - steps * _KNOT_S) / _KNOT_S)):
            found += weight * knots.take(first + node, axis=1)
        if (rough := np.flatnonzero(~self._is_smooth.take(slots))).size:
            found[:, rough] = self._exact.at(which[rough], times[rough])
        return found

    def _fill(self, page: int, which: Index) -> None:
        times = (page * _PAGE_STEPS + 1 - _NODES // 2 + np.arange(_PAGE_KNOTS, dtype=float)) * _KNOT_S
        knots = Sgp4.positions_of([self._orbits[each] for each in which.tolist()], times).transpose(2, 0, 1)
        slots = page % _PAGES * len(self._orbits) + which
        self._page[slots], self._knots[:, slots] = page, knots
        is_high = (knots * knots).sum(axis=0).min(axis=1) > _MIN_RADIUS_KM**2
        self._is_smooth[slots] = is_high & (
            np.abs(np.diff(knots, _NODES)).max(axis=(0, 2)) < _MAX_DIFFERENCE_KM
        )


def _lagrange_weights(fractions: Array) -> list[Array]:
    """Return the weight of each knot, for points between the two knots in the middle."""
    distances = [fractions + (_NODES // 2 - 1 - node) for node in range(_NODES)]
    before, after = [np.ones(fractions.size)], [np.ones(fractions.size)]
    for node in range(_NODES - 1):
        before.append(before[-1] * distances[node])
        after.append(after[-1] * distances[-1 - node])
    return [a * b / each for a, b, each in zip(before, reversed(after), _DENOMINATORS, strict=True)]


_KINDS: dict[type, Any] = {Kepler: _KeplerOrbits, Sgp4: _Sgp4Orbits, Site: _Sites}
