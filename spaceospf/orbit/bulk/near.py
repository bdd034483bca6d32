"""The windows of near links that hold for every orbit error, in two passes.

The first pass looks at each link once a minute. The ends move only so far in that time, so it settles nearly
every minute as in view or as blocked. The second pass searches the other minutes as `Sightline` does, once for each
combination of errors. The first pass only skips work, so the result does not depend on how the work is divided.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from spaceospf.model.arrays import np
from spaceospf.model.steps import Steps
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.bulk.crossings import positive_spans
from spaceospf.orbit.bulk.margins import Limits, Mask, Rays, length
from spaceospf.orbit.bulk.prefilter import may_pass
from spaceospf.orbit.bulk.propagation import Propagator
from spaceospf.orbit.bulk.spans import Index, Spans, batches, times_of
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Kepler, Sgp4, Trajectory
from spaceospf.orbit.uncertainty import mean_speed_km_s
from spaceospf.orbit.visibility import STEP_S

_CELL_STEPS = 3
_CELL_S = _CELL_STEPS * STEP_S
_SPEED_FACTOR = 1.1
_JUMP_KM = 1.0  # A leap second moves a site by up to half of this.
_ERRORS = ((0, 0), *product((-1, 1), repeat=2))

_PERIOD_CELLS = 400_000
"""The size of a period, in cells of one link. It is short if there are many links, which helps the prefilter."""
_MAX_PREFILTERED_CELLS = 32
# Each of these is the work between two yields.
_SLICE_ENDS, _SLICE_POSITIONS, _SLICE_CELLS, _SLICE_SAMPLES = 150, 30_000, 100_000, 25_000


class Links(NamedTuple):
    """Links that all have the same number of sites. A link with one site has it at `a`."""

    number: Index
    a: Index
    b: Index
    rule: Index

    def take(self, rows: Index | slice) -> "Links":
        return Links(*(column[rows] for column in self))


class NearSearch:
    def __init__(
        self,
        ends: Sequence[Trajectory],
        uncertainty_km: Array,
        rules: Sequence[LinkRule],
        propagator: Propagator,
    ) -> None:
        self.limits, self._propagator = Limits(ends, rules), propagator
        mean, self._top_speed = np.array([_speeds_km_s(end) for end in ends]).reshape(-1, 2).T
        self._error_s = np.divide(uncertainty_km, mean, out=np.zeros(len(ends)), where=mean > 0)

    def windows(self, kinds: Sequence[Links], start: float, end: float) -> Steps[Spans]:
        """Return the windows of the links. They are clipped to a span that contains the one asked for."""
        is_used = np.zeros(self._error_s.size, bool)
        for links in kinds:
            is_used[links.a] = is_used[links.b] = True
        used, column = np.flatnonzero(is_used), np.cumsum(is_used) - 1
        first, last = math.floor(start / _CELL_S), math.ceil(end / _CELL_S)
        stride = min(max(_PERIOD_CELLS // (sum(links.a.size for links in kinds) + 1), 16), 400)
        parts: list[Spans] = []
        for cell in range(first, last if used.size else first, stride):
            cells = min(stride, last - cell)
            table, moves_km = yield from self._sample(used, cell, cells)
            for kind in kinds:
                links, unsettled = (yield from self._prefiltered(kind, used, column, table, moves_km)), []
                for offset in range(0, links.a.size, size := _SLICE_CELLS // cells):
                    part = links.take(slice(offset, offset + size))
                    a, b = column.take(part.a), column.take(part.b)
                    rays = Rays(self.limits, *part[1:], table.take(a, axis=2), table.take(b, axis=2))
                    in_view, blocked = rays.certainties(moves_km.take(a), moves_km.take(b))
                    rows, begins, ends = _runs(in_view, cell)
                    parts.append(Spans.of_windows(part.number[rows], times_of(begins), times_of(ends)))
                    rows, begins, ends = _runs(~(in_view | blocked), cell)
                    unsettled.append((rows + offset, begins, ends))
                    yield
                if not unsettled:
                    continue
                rows, begins, ends = map(np.concatenate, zip(*unsettled, strict=True))
                for found in self._search(links.take(rows), begins, ends):
                    parts.append(found)
                    yield
        return Spans.join(parts).merged()

    def _sample(self, ends: Index, first: int, cells: int) -> Steps[tuple[Array, Array]]:
        """Return the positions in the middle of each cell, with the shape (3, cells, ends).

        Also return how far from there each end may be within a cell. That is NaN for one that decays.
        """
        table, moves_km = np.empty((3, cells, ends.size)), np.empty(ends.size)
        extra = math.ceil(self._error_s[ends].max() / _CELL_S) + 1
        times = (np.arange(first - extra, first + cells + extra) + 0.5) * _CELL_S
        for offset in range(0, ends.size, size := min(_SLICE_POSITIONS // times.size + 1, _SLICE_ENDS)):
            part = slice(offset, offset + size)
            positions = self._propagator.table(ends[part], times)
            table[:, :, part] = positions[:, :, extra:-extra].transpose(0, 2, 1)
            speed = np.maximum(length(np.diff(positions)).max(axis=1) / _CELL_S, self._top_speed[ends[part]])
            moves_km[part] = _SPEED_FACTOR * speed * (_CELL_S / 2 + self._error_s[ends[part]]) + _JUMP_KM
            yield
        return table, moves_km

    def _prefiltered(
        self, links: Links, used: Index, column: Index, table: Array, moves_km: Array
    ) -> Steps[Links]:
        is_ground = self.limits.is_site[links.a[0]] and not self.limits.is_site[links.b[0]]
        if not is_ground or table.shape[1] > _MAX_PREFILTERED_CELLS:
            return links
        kept = []
        for offset in range(0, links.a.size, _SLICE_CELLS):
            a, b = (column.take(ends[offset : offset + _SLICE_CELLS]) for ends in (links.a, links.b))
            kept.append(offset + may_pass(self.limits, used, table, moves_km, a, b))
            yield
        return links.take(np.concatenate(kept))

    def _search(self, links: Links, firsts: Index, lasts: Index) -> Iterator[Spans]:
        """Search each link between two steps, for the predicted orbits and each combination of the largest errors."""
        has_a, has_b = self._error_s[links.a, None] > 0, self._error_s[links.b, None] > 0
        signs = np.array(_ERRORS)
        is_needed = (has_a | (signs[:, 0] < 0)) & (has_b | (signs[:, 1] < 0)) & (has_a | has_b)
        is_needed[:, 0] = True
        counts = is_needed.sum(axis=1)
        for part in batches(counts * (lasts - firsts + 10), _SLICE_SAMPLES):
            runs, errors = np.nonzero(is_needed[part])
            runs += part.start
            found = self._with_errors(links.take(runs), signs[errors], firsts[runs], lasts[runs])
            common = _common(found._replace(line=runs[found.line]), counts)
            yield common._replace(line=links.number[common.line])

    def _with_errors(self, links: Links, signs: Index, firsts: Index, lasts: Index) -> Spans:
        a_early_s, b_early_s = self._error_s[links.a] * signs[:, 0], self._error_s[links.b] * signs[:, 1]

        def margin(lines: Index, times: Array) -> Array:
            a, b = links.a.take(lines), links.b.take(lines)
            origin = self._propagator.at(a, times + a_early_s.take(lines))
            target = self._propagator.at(b, times + b_early_s.take(lines))
            return Rays(self.limits, a, b, links.rule.take(lines), origin, target).min_margin()

        return positive_spans(margin, firsts, lasts)


def _speeds_km_s(end: Trajectory) -> tuple[float, float]:
    """Return the mean speed of an orbit and the speed at its periapsis. Both are zero for any other trajectory."""
    if not isinstance(end, Kepler | Sgp4):
        return 0.0, 0.0
    mean, e, body = mean_speed_km_s(end), end.eccentricity, BODIES[end.body]
    escape = math.sqrt(2 * body.gm_km3_s2 / body.radius_km)
    return mean, min(mean * math.sqrt((1 + e) / (1 - e)), escape)


def _runs(cells: Mask, first_cell: int) -> tuple[Index, Index, Index]:
    """Return the column, the first step and the last step of each run of true cells. A row is one instant."""
    columns = np.flatnonzero(cells.any(axis=0))
    padded = np.zeros((columns.size, len(cells) + 2), bool)
    padded[:, 1:-1] = cells.take(columns, axis=1).T
    rows, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    steps = (edges + first_cell) * _CELL_STEPS
    return columns[rows[::2]], steps[::2], steps[1::2]


def _common(windows: Spans, counts: Index) -> Spans:
    """Return the times at which `counts[i]` windows of line `i` overlap."""
    lines, edges = np.tile(windows.line, 2), np.concatenate([windows.end, windows.start])
    order = np.lexsort((edges, lines))
    lines, edges = lines[order], edges[order]
    full = np.flatnonzero(np.cumsum(np.where(order < windows.line.size, -1, 1)) == counts[lines])
    return Spans.of_windows(lines[full], edges[full], edges[full + 1])
