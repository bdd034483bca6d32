"""The windows and segments of many sightlines at once. They match those of `Sightline` to within a millisecond.

The result for a line does not depend on which other lines are computed with it, so the work can be split
freely.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spaceospf.model.schedule import Quality
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.bulk.samples import REACH, Index, Samples, expand_ranges, sample
from spaceospf.orbit.bulk.search import Batch, to_milliseconds
from spaceospf.orbit.bulk.spans import Spans as Spans
from spaceospf.orbit.earth import Array
from spaceospf.orbit.rays import LinkRule, is_near
from spaceospf.orbit.search import sample_times
from spaceospf.orbit.trajectory import Site, Trajectory
from spaceospf.orbit.visibility import STEP_S, Sightline, delays_of, levels_of

# These limit the number of samples over all links of a batch. The limit is higher for links from sites, because
# the prefilter discards most of their samples.
_BATCH_SAMPLES, _PREFILTERED_SAMPLES = 100_000, 2_000_000
_MAX_CACHED_SAMPLES = 1_000_000


@dataclass(frozen=True, slots=True)
class Sightlines:
    """A set of lines of sight to compute between `start` and `end`.

    Each row of `lines` holds the number that identifies the line in the result, the indexes of the sender and
    the receiver in `ends`, and an index into `rules`.
    """

    ends: Sequence[Trajectory]
    rules: Sequence[LinkRule]
    lines: Index
    start: float
    end: float

    @property
    def work(self) -> float:
        """An estimate of the cost, in link samples. Propagating a trajectory by one step costs as much as four."""
        from_site = np.array([isinstance(end, Site) for end in self.ends], bool)[self.lines[:, 1:3]].any(
            axis=1
        )
        lines = float(np.where(from_site, _BATCH_SAMPLES / _PREFILTERED_SAMPLES, 1).sum())
        return (lines + 4 * len(self.ends)) * ((self.end - self.start) / STEP_S + 4 * REACH)

    def split(self, parts: int) -> Iterator["Sightlines"]:
        """Split the work.

        Each part has only the trajectories that it needs, and the lines of a satellite stay together.
        """
        lines = self.lines[np.argsort(self.lines[:, 1:3].min(axis=1), kind="stable")]
        for part in np.array_split(lines, max(1, min(parts, len(lines)))):
            used, renumbered = np.unique(part[:, 1:3], return_inverse=True)
            part[:, 1:3] = renumbered.reshape(-1, 2)
            yield Sightlines([self.ends[i] for i in used], self.rules, part, self.start, self.end)

    def windows(self) -> Spans:
        return self._search(with_delays=False)

    def segments(self) -> Spans:
        return self._search(with_delays=True)

    def _search(self, with_delays: bool) -> Spans:
        times = sample_times(self.start - REACH * STEP_S, self.end + REACH * STEP_S, STEP_S)
        sampled = lru_cache(max(2, _MAX_CACHED_SAMPLES // times.size))(
            lambda end: sample(self.ends[end], times)
        )
        parts, remaining = [], np.ones(len(self.lines), bool)
        for rows, a, b in self._group_lines(times.size):
            rows, batch = self._batch(rows, a, b, times, sampled)
            if batch:
                remaining[rows] = False
                spans = Spans(*(found := batch.windows(self.start, self.end)), 0 * found[1])
                spans = _bands(batch, spans) if with_delays and spans.line.size else spans
                parts.append(spans._replace(line=self.lines[rows[spans.line], 0]))
        for number, sender, receiver, rule in self.lines[remaining].tolist():
            line = Sightline(self.ends[sender], self.ends[receiver], self.rules[rule])
            each = (
                [segment[:3] for segment in line.segments(self.start, self.end, Quality(0))]
                if with_delays
                else [(*window, 0.0) for window in line.windows(self.start, self.end)]
            )
            parts.append(Spans(np.full(len(each), number), *np.array(each, float).reshape(-1, 3).T))
        return Spans.join(parts)

    def _group_lines(self, instants: int) -> Iterator[tuple[Index, Index, Index]]:
        """Yield the rows, the senders and the receivers of each batch.

        A batch has near lines to satellites, all with the same body, the same rule and the same kind of sender.
        """
        _, a, b, rule = self.lines.T
        is_site, body = np.array([isinstance(end, Site) for end in self.ends], bool), near_bodies(self.ends)
        a, b = np.where(is_site[b], b, a), np.where(is_site[b], a, b)
        rows = np.flatnonzero((body[a] == body[b]) & (body[a] >= 0) & ~is_site[b])
        kinds = ((rule * len(BODIES) + body[a]) * 2 + is_site[a])[rows]
        order = np.argsort(kinds * len(self.ends) + b[rows], kind="stable")
        for group in np.split(rows[order], np.flatnonzero(np.diff(kinds[order])) + 1) if rows.size else ():
            # The prefilter compares every site with every satellite, and the samples of each satellite need
            # memory too.
            sites = np.unique(a[group]).size if is_site[a[group[0]]] else 0
            if sites:
                nth_orbit = np.cumsum(np.diff(b[group], prepend=-1) != 0) - 1
                batches = nth_orbit // max(1, _PREFILTERED_SAMPLES // (instants * (sites + 20)))
            else:
                batches = np.arange(group.size) // max(1, _BATCH_SAMPLES // instants)
            max_lines = max(1, _PREFILTERED_SAMPLES // instants)
            for batch in np.split(group, np.flatnonzero(np.diff(batches)) + 1):
                for part_rows in np.array_split(batch, math.ceil(batch.size / max_lines)):
                    yield part_rows, a[part_rows], b[part_rows]

    def _batch(
        self, rows: Index, a: Index, b: Index, times: Array, sampled: Callable[[int], Array | None]
    ) -> tuple[Index, Batch | None]:
        """Return the rows whose two ends can be interpolated, and a batch for them."""
        tables = {end: table for end in np.union1d(a, b).tolist() if (table := sampled(end)) is not None}
        smooth = np.isin(a, list(tables)) & np.isin(b, list(tables))
        if not smooth.any():
            return rows[smooth], None
        (senders, a), (receivers, b) = (np.unique(ends[smooth], return_inverse=True) for ends in (a, b))
        masks = [site.min_elevation_deg for i in senders if isinstance(site := self.ends[i], Site)]
        return rows[smooth], Batch(
            times,
            Samples([tables[end] for end in senders.tolist()]),
            Samples([tables[end] for end in receivers.tolist()]),
            a,
            b,
            np.radians(masks) if masks else None,
            BODIES[self.ends[senders[0]].body],
            self.rules[self.lines[rows[0], 3]],
        )


def near_bodies(ends: Sequence[Trajectory]) -> Index:
    """Return the index of the body that each end is near, or -1. Two ends near the same body have a near link."""
    numbers = {name: number for number, name in enumerate(BODIES)}
    return np.array([numbers[end.body] if is_near(end, end) else -1 for end in ends], np.intp)


def _bands(batch: Batch, windows: Spans) -> Spans:
    """Cut each window into segments at the same times as `Sightline.segments`."""
    origin, every = batch.times[0], np.arange(windows.line.size)
    firsts = ((windows.start - origin) // STEP_S).astype(np.intp)
    counts = ((windows.end - origin) // STEP_S).astype(np.intp) + 2 - firsts
    owners, steps = expand_ranges(firsts, counts)
    levels = levels_of(batch.light_times(windows.line[owners], steps))

    bands = levels.astype(np.intp)
    before = np.flatnonzero((bands[1:] != bands[:-1]) & (owners[1:] == owners[:-1]))
    which, crossed = expand_ranges(
        np.minimum(bands[before], bands[before + 1]) + 1, np.abs(bands[before + 1] - bands[before])
    )
    before = before[which]
    into_s = STEP_S * (crossed - levels[before]) / (levels[before + 1] - levels[before])
    cut = owners[before]
    cuts = np.clip(to_milliseconds(batch.times[steps[before]], into_s), windows.start[cut], windows.end[cut])

    window, edges = np.concatenate([every, cut, every]), np.concatenate([windows.start, cuts, windows.end])
    order = np.lexsort((edges, window))
    window, edges = window[order], edges[order]
    whole, rest_s = np.divmod(edges - origin, STEP_S)
    below = whole.astype(np.intp) + (np.cumsum(counts) - counts - firsts)[window]
    at_edges = levels[below] + (levels[below + 1] - levels[below]) / STEP_S * rest_s
    inner = below + (rest_s > 0)
    extremes = []
    for pick in (np.minimum, np.maximum):
        of_edges = pick(at_edges[:-1], at_edges[1:])
        of_all = pick(of_edges, pick.reduceat(levels, inner)[:-1])
        extremes.append(np.where(inner[:-1] < inner[1:], of_all, of_edges))
    kept = np.flatnonzero((window[1:] == window[:-1]) & (edges[:-1] < edges[1:]))
    delays = delays_of((extremes[0] + extremes[1])[kept] / 2)
    return Spans(windows.line[window[kept]], edges[kept], edges[kept + 1], delays)
