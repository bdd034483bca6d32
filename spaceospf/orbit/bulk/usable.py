"""The usable windows and the delays of all the links of an area, from the trajectories of its routers.

The windows match those that a router predicts for its own link to within a millisecond. Those of a link are the
same to the last bit, whatever the span and the other links, so routers that start at different times agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from spaceospf.model.arrays import np
from spaceospf.model.schedule import Quality, gaps
from spaceospf.model.steps import Steps
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.bulk.margins import Mask, length
from spaceospf.orbit.bulk.near import Links, NearSearch
from spaceospf.orbit.bulk.propagation import Propagator, groups
from spaceospf.orbit.bulk.spans import (
    Index,
    Spans,
    batches,
    expand_ranges,
    fill_gaps,
    times_of,
    to_milliseconds,
)
from spaceospf.orbit.earth import LIGHT_KM_S, Array
from spaceospf.orbit.rays import FarRay, LinkRule, is_near
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.orbit.uncertainty import certain_windows
from spaceospf.orbit.visibility import STEP_S, Sightline, delays_of, levels_of

_SLICE_SAMPLES = 40_000


@dataclass(frozen=True, eq=False)
class LinkGeometry:
    """Link `i` is from `ends[a[i]]` to `ends[b[i]]`, under `rules[rule[i]]`. Each end has an uncertainty.

    The `line` of a result is the number of the link. A far link is computed by `Sightline`, which is much slower,
    and in the direction from `a` to `b` only. Keep an instance for as long as it is valid, since it holds caches.
    """

    ends: Sequence[Trajectory]
    uncertainty_km: Array
    a: Index
    b: Index
    rule: Index
    acquisition_s: Array
    rules: Sequence[LinkRule]

    def usable_windows(self, start: float, end: float) -> Steps[Spans]:
        """Return the times in view for every orbit error, less the acquisition. Yield between slices of work."""
        # A pass that began before the span was being acquired from its real start.
        since = start - float(self.acquisition_s.max(initial=0)) - 1
        search = self._search
        yield
        kinds, far = self._kinds
        yield
        parts = [(yield from search.windows(kinds, since, end))]
        for number in far.tolist():
            line = self._sightline(number)
            a_km, b_km = self.uncertainty_km[[self.a[number], self.b[number]]].tolist()
            found = certain_windows(line, tuple(line.windows(since, end)), a_km, b_km, (since, end))
            parts.append(Spans.of_windows(np.full(len(found), number), *np.reshape(found, (-1, 2)).T))
            yield
        links, rises, sets, _ = Spans.join(parts) if far.size else parts[0]
        whole_s = np.floor(rises)
        acquired = to_milliseconds(whole_s, rises + self.acquisition_s[links] - whole_s)
        return Spans.of_windows(links, np.maximum(acquired, start), np.minimum(sets, end))

    def segments(self, start: float, end: float) -> Steps[Spans]:
        """Return the usable windows, cut into the delay bands of `Sightline.schedule`."""
        windows = yield from self.usable_windows(start, end)
        is_near = self._is_near(self.a[windows.line], self.b[windows.line])
        near, parts = windows.take(is_near), []
        for part in batches(((near.end - near.start) // STEP_S).astype(np.intp) + 2, _SLICE_SAMPLES):
            parts.append(self._bands(near.take(part)))
            yield
        for number in np.unique(windows.line[~is_near]).tolist():
            own = windows.line == number
            unusable = gaps(list(zip(windows.start[own].tolist(), windows.end[own].tolist(), strict=True)))
            found = self._sightline(number).schedule(start, end, Quality(0)).without(unusable).segments
            parts.append(Spans(np.full(len(found), number), *np.reshape([s[:3] for s in found], (-1, 3)).T))
            yield
        return Spans.join(parts)

    def delays(self, a: Index, b: Index, times: Array) -> Array:
        """Return the light time from each of `a` to each of `b`. It is infinite where an end has no position."""
        a, b, times = np.broadcast_arrays(a, b, np.asarray(times, float))
        if not a.size:
            return np.empty(0)
        origins, targets = np.split(self._propagator.at(np.concatenate([a, b]), np.tile(times, 2)), 2, axis=1)
        delays = np.maximum(length(targets - origins), 1e-9) / LIGHT_KM_S
        far = np.flatnonzero(~self._is_near(a, b))
        for rows in groups(a[far] * len(self.ends) + b[far]):
            first = far[rows[0]]
            delays[far[rows]] = FarRay(self.ends[a[first]], self.ends[b[first]], times[far[rows]]).light_times
        return np.where(np.isnan(delays), np.inf, delays)

    def positions(self, times: Array) -> Array:
        """Return the position of every end at every time, with the shape (ends, times, 3)."""
        return self._propagator.table(np.arange(len(self.ends)), times).transpose(1, 2, 0)

    def levels(self, windows: Spans) -> tuple[Index, Index, Array]:
        """Return the window, the step and the `levels_of` the light time, for the samples that cover each window."""
        firsts = (windows.start // STEP_S).astype(np.intp)
        owners, steps = expand_ranges(firsts, (windows.end // STEP_S).astype(np.intp) + 2 - firsts)
        links = windows.line[owners]
        return (
            owners,
            steps,
            levels_of(fill_gaps(self.delays(self.a[links], self.b[links], times_of(steps)), owners)),
        )

    def _bands(self, windows: Spans) -> Spans:
        """Cut windows where the light time, interpolated between samples, passes from one band to the next."""
        owners, steps, levels = self.levels(windows)
        joined, bands = owners[1:] == owners[:-1], levels.astype(np.intp)
        firsts = np.flatnonzero(np.diff(owners, prepend=-1))

        before = np.flatnonzero((bands[1:] != bands[:-1]) & joined)
        change = bands[before + 1] - bands[before]
        which, nth = expand_ranges(np.ones_like(before), np.abs(change))
        before, is_rising = before[which], change[which] > 0
        entered = bands[before] + np.where(is_rising, nth, -nth)
        into_s = STEP_S * (entered + ~is_rising - levels[before]) / (levels[before + 1] - levels[before])

        window = np.concatenate([np.arange(firsts.size), owners[before]])
        order = np.argsort(window, kind="stable")
        window, band = window[order], np.concatenate([bands[firsts], entered])[order]
        starts = np.concatenate([windows.start, to_milliseconds(times_of(steps[before]), into_s)])[order]
        starts = np.clip(starts, windows.start[window], windows.end[window])
        ends = np.where(np.diff(window, append=-1) == 0, np.roll(starts, -1), windows.end[window])
        kept = starts < ends
        return Spans(windows.line[window[kept]], starts[kept], ends[kept], delays_of(band[kept] + 0.5))

    def _sightline(self, number: int) -> Sightline:
        return Sightline(self.ends[self.a[number]], self.ends[self.b[number]], self.rules[self.rule[number]])

    def _is_near(self, a: Index, b: Index) -> Mask:
        body = self._bodies.take(a)
        found: Mask = (body == self._bodies.take(b)) & (body >= 0)
        return found

    @cached_property
    def _bodies(self) -> Index:
        return near_bodies(self.ends)

    @cached_property
    def _propagator(self) -> Propagator:
        return Propagator(self.ends)

    @cached_property
    def _search(self) -> NearSearch:
        return NearSearch(self.ends, self.uncertainty_km, self.rules, self._propagator)

    @cached_property
    def _kinds(self) -> tuple[list[Links], Index]:
        """The near links, grouped by their number of sites, and the numbers of the far links."""
        is_site, is_near = self._search.limits.is_site, self._is_near(self.a, self.b)
        site_a, site_b = is_site.take(self.a), is_site.take(self.b)
        links = Links(
            np.arange(self.a.size),
            np.where(site_b, self.b, self.a),
            np.where(site_b, self.a, self.b),
            self.rule,
        )
        kinds = (~(site_a | site_b), site_a ^ site_b, site_a & site_b)
        rows = (np.flatnonzero(kind & is_near) for kind in kinds)
        return [links.take(each) for each in rows if each.size], np.flatnonzero(~is_near)


def near_bodies(ends: Sequence[Trajectory]) -> Index:
    """Return the index of the body that each end is near, or -1. Two ends near the same body have a near link."""
    numbers = {name: number for number, name in enumerate(BODIES)}
    return np.array([numbers[end.body] if is_near(end, end) else -1 for end in ends], np.intp)
