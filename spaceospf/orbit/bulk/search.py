"""The window search of `orbit/search.py` with the margins of `NearRay`, for many similar links in shared arrays."""

import math
from dataclasses import dataclass

import numpy as np

from spaceospf.orbit.bodies import Body
from spaceospf.orbit.bulk.prefilter import possible_passes
from spaceospf.orbit.bulk.samples import REACH, Index, Samples, expand_ranges, interpolation
from spaceospf.orbit.earth import LIGHT_KM_S, Array
from spaceospf.orbit.rays import LinkRule, dot, norm
from spaceospf.orbit.search import find_extrema, may_hide_crossing
from spaceospf.orbit.visibility import STEP_S

_PRECISION = 1e-6 / STEP_S
_MAX_ITERATIONS = 60


@dataclass(frozen=True, slots=True)
class Batch:
    """Links that are searched together. Link `i` is from `senders.rows[a[i]]` to `receivers.rows[b[i]]`.

    Both ends are sampled at `times`. The receivers are satellites. The senders are either all satellites or all
    sites, and `masks_rad` holds the elevation mask of each site.
    """

    times: Array
    senders: Samples
    receivers: Samples
    a: Index
    b: Index
    masks_rad: Array | None
    body: Body
    rule: LinkRule

    def windows(self, start: float, end: float) -> tuple[Index, Array, Array]:
        """Return the link, the rise time and the set time of each window, sorted in that order."""
        run_links, firsts, lasts = self._runs()
        counts = lasts - firsts + 1
        runs, steps = expand_ranges(firsts, counts)
        links = run_links[runs]
        values = self._margins(links, *self._ends(links, steps))
        positive, joined = values > 0, runs[1:] == runs[:-1]

        # A bracket around a crossing consists of a sample, two offsets from it in steps, and the margin at each
        # offset.
        plain = np.flatnonzero((positive[1:] != positive[:-1]) & joined)
        turns = np.flatnonzero(may_hide_crossing(values) & joined[1:] & joined[:-1]) + 1
        one = np.ones(turns.size)
        offsets, peaks = find_extrema(
            lambda grid: self._between(links[turns], steps[turns], grid), -one, one, positive[turns]
        )
        crossed = (peaks > 0) != positive[turns]
        turns, offsets, peaks, one = turns[crossed], offsets[crossed], peaks[crossed], one[crossed]
        at = np.concatenate([plain, turns, turns])
        found = self._crossings(
            links[at],
            steps[at],
            (np.concatenate([0.0 * plain, -one, offsets]), np.concatenate([0.0 * plain + 1, offsets, one])),
            (
                np.concatenate([values[plain], values[turns - 1], peaks]),
                np.concatenate([values[plain + 1], peaks, values[turns + 1]]),
            ),
        )

        ends = np.cumsum(counts)
        opened, unclosed = run_links[positive[ends - counts]], run_links[positive[ends - 1]]
        owners = np.concatenate([opened, links[at], unclosed])
        crossings = to_milliseconds(self.times[steps[at]], found * STEP_S)
        edges = np.concatenate([np.full(opened.size, start), crossings, np.full(unclosed.size, end)])
        order = np.lexsort((edges := np.clip(edges, start, end), owners))
        owners, rises, sets = owners[order[::2]], edges[order[::2]], edges[order[1::2]]
        return owners[rises < sets], rises[rises < sets], sets[rises < sets]

    def light_times(self, links: Index, steps: Index) -> Array:
        senders, receivers = self._ends(links, steps)
        return np.maximum(norm(receivers - senders[:, :3]), 1e-9) / LIGHT_KM_S

    def _runs(self) -> tuple[Index, Index, Index]:
        """Return the link, the first sample and the last sample of each run that must be searched."""
        first, last = REACH, self.times.size - REACH - 1
        if self.masks_rad is None:
            return np.arange(self.a.size), np.full(self.a.size, first), np.full(self.a.size, last)
        links, firsts, lasts = possible_passes(
            self.senders.rows, self.masks_rad, self.receivers.rows, self.a, self.b
        )
        firsts, lasts = np.maximum(firsts, first), np.minimum(lasts, last)
        return links[firsts < lasts], firsts[firsts < lasts], lasts[firsts < lasts]

    def _ends(self, links: Index, steps: Index) -> tuple[Array, Array]:
        size = self.times.size
        return self.senders.at(self.a[links] * size + steps), self.receivers.at(self.b[links] * size + steps)

    def _between(self, links: Index, steps: Index, offsets: Array) -> Array:
        """Return the interpolated margins at one row of offsets from each sample."""
        size, weights = self.times.size, interpolation(offsets)
        senders = self.senders.near(self.a[links] * size + steps, weights)
        receivers = self.receivers.near(self.b[links] * size + steps, weights)
        margins = self._margins(
            np.repeat(links, offsets.shape[1]),
            senders.reshape(-1, senders.shape[2]),
            receivers.reshape(-1, 3),
        )
        return margins.reshape(offsets.shape)

    def _margins(self, links: Index, senders: Array, receivers: Array) -> Array:
        origin, rule = senders[:, :3], self.rule
        line = receivers - origin
        length = np.maximum(norm(line), 1e-9)
        if self.masks_rad is None:
            nearest = origin + line * np.clip(-dot(origin, line) / length**2, 0, 1)[:, None]
            min_margin: Array = norm(nearest) / (self.body.radius_km + self.body.atmosphere_km) - 1
        else:
            min_margin = dot(line, senders[:, 3:]) / length - np.sin(self.masks_rad)[self.a[links]]
        if rule.polar_cutoff_deg is not None:
            limit = math.sin(math.radians(rule.polar_cutoff_deg))
            for end in (origin, receivers):
                min_margin = np.minimum(min_margin, limit - np.abs(end[:, 2]) / norm(end))
        if rule.max_range_km is not None:
            min_margin = np.minimum(min_margin, 1 - length / rule.max_range_km)
        return min_margin

    def _crossings(
        self, links: Index, steps: Index, offsets: tuple[Array, Array], margins: tuple[Array, Array]
    ) -> Array:
        """Find the offset at which each margin changes sign, by the Anderson-Björck false position method."""
        (old, new), (at_old, at_new) = offsets, margins
        found = np.empty(links.size)
        remaining: Index = np.arange(links.size)
        for _ in range(_MAX_ITERATIONS):
            found[remaining] = guess = new - at_new * (new - old) / (at_new - at_old)
            if not (unconverged := np.abs(guess - new) > _PRECISION).any():
                break
            remaining, guess, old, new = (
                remaining[unconverged],
                guess[unconverged],
                old[unconverged],
                new[unconverged],
            )
            at_old, at_new = at_old[unconverged], at_new[unconverged]
            at_guess = self._between(links[remaining], steps[remaining], guess[:, None])[:, 0]
            same_side, shrink = (at_guess > 0) == (at_new > 0), 1 - at_guess / at_new
            old = np.where(same_side, old, new)
            at_old = np.where(same_side, at_old * np.where(shrink > 0.01, shrink, 0.5), at_new)
            new, at_new = guess, at_guess
        return found


def to_milliseconds(whole_s: Array, more_s: Array) -> Array:
    """Compute `round(whole_s + more_s, 3)` for arrays.

    An instant is so large that multiplying it by 1000 before rounding would lose precision.
    """
    return (whole_s * 1000 + np.rint((whole_s + more_s - whole_s) * 1000)) / 1000
