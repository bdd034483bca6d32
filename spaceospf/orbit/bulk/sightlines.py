"""The windows and segments of many sightlines at once. They match those of `Sightline` to within a millisecond.

The result for a line does not depend on which other lines are computed with it, so the work can be split
freely.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from spaceospf.model.schedule import Quality
from spaceospf.model.steps import finish
from spaceospf.orbit.bulk.spans import Index, Spans, batches, expand_ranges, times_of, to_milliseconds
from spaceospf.orbit.bulk.usable import LinkGeometry, near_bodies
from spaceospf.orbit.rays import LinkRule
from spaceospf.orbit.trajectory import Site, Trajectory
from spaceospf.orbit.visibility import STEP_S, Sightline, delays_of

_BATCH_SAMPLES = 100_000
_GROUND_WORK = 0.05  # A satellite is below the horizon of a site most of the time.
_EXTRA_SAMPLES = 12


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
        lines = float(np.where(from_site, _GROUND_WORK, 1).sum())
        return (lines + 4 * len(self.ends)) * ((self.end - self.start) / STEP_S + _EXTRA_SAMPLES)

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
        bodies = near_bodies(self.ends)[self.lines[:, 1:3]]
        is_near = (bodies[:, 0] == bodies[:, 1]) & (bodies[:, 0] >= 0)
        numbers, a, b, rules = self.lines[is_near].T.copy()
        geometry = LinkGeometry(
            self.ends, np.zeros(len(self.ends)), a, b, rules, np.zeros(a.size), self.rules
        )
        parts = [windows := finish(geometry.usable_windows(self.start, self.end))]
        if with_delays:
            samples = ((windows.end - windows.start) // STEP_S).astype(np.intp) + 2
            parts = [_bands(geometry, windows.take(part)) for part in batches(samples, _BATCH_SAMPLES)]
        parts = [part._replace(line=numbers[part.line]) for part in parts]
        for number, sender, receiver, rule in self.lines[~is_near].tolist():
            line = Sightline(self.ends[sender], self.ends[receiver], self.rules[rule])
            each = (
                [segment[:3] for segment in line.segments(self.start, self.end, Quality(0))]
                if with_delays
                else [(*window, 0.0) for window in line.windows(self.start, self.end)]
            )
            parts.append(Spans(np.full(len(each), number), *np.array(each, float).reshape(-1, 3).T))
        return Spans.join(parts)


def _bands(geometry: LinkGeometry, windows: Spans) -> Spans:
    """Cut each window into segments at the same times as `Sightline.segments`."""
    every, (owners, steps, levels) = np.arange(windows.line.size), geometry.levels(windows)
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))

    bands = levels.astype(np.intp)
    before = np.flatnonzero((bands[1:] != bands[:-1]) & (owners[1:] == owners[:-1]))
    which, crossed = expand_ranges(
        np.minimum(bands[before], bands[before + 1]) + 1, np.abs(bands[before + 1] - bands[before])
    )
    before = before[which]
    into_s = STEP_S * (crossed - levels[before]) / (levels[before + 1] - levels[before])
    cut = owners[before]
    cuts = np.clip(to_milliseconds(times_of(steps[before]), into_s), windows.start[cut], windows.end[cut])

    window, edges = np.concatenate([every, cut, every]), np.concatenate([windows.start, cuts, windows.end])
    order = np.lexsort((edges, window))
    window, edges = window[order], edges[order]
    whole, rest_s = np.divmod(edges, STEP_S)
    below = whole.astype(np.intp) + (firsts - steps[firsts])[window]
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
