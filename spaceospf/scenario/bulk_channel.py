"""The geometry of a large scenario's channel, computed for all its near links together, one period at a time."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from spaceospf.model.schedule import Window
from spaceospf.model.steps import finish
from spaceospf.orbit.bulk.spans import expand_ranges, fill_gaps
from spaceospf.orbit.bulk.usable import LinkGeometry
from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import Site
from spaceospf.orbit.visibility import STEP_S
from spaceospf.scenario.model import Link

PERIOD_S = 120.0
OVERSHOOT_S = 60.0
"""Windows are known this far beyond a period, so that it is known whether its last frames arrive."""

# Delays are interpolated linearly. At this step, the error is a microsecond for a satellite overhead at 550 km.
_GROUND_STEP_S = 5.0


class _Period(NamedTuple):
    """The windows of link `i` are `windows[i]`, and its delays start at `delays[offsets[i]]`."""

    windows: dict[int, list[Window]]
    offsets: list[int]
    delays: Array


class BulkChannel:
    """`numbers` gives the number by which a link is known here, by the numbers of its routers.

    Links that are planned or far, or that have an end that maneuvers, are left out.
    """

    def __init__(self, links: Sequence[Link]) -> None:
        self._links = [
            link
            for link in links
            if len(link.a.trajectories) == len(link.b.trajectories) == 1 and link.is_symmetric
        ]
        self.numbers = {(link.a.number, link.b.number): number for number, link in enumerate(self._links)}
        self._period = lru_cache(3)(self._compute)

    def windows(self, link: int, start: float) -> Sequence[Window]:
        """Return when a link is in view, in and around the period that begins at `start`."""
        return self._period(start).windows.get(link, ())

    def light_times(self, link: int, start: float) -> tuple[list[float], list[float]]:
        """Return instants that cover the period, and the light time at each. The link must have a window."""
        period, step_s = self._period(start), self._steps_s.item(link)
        delays = period.delays[period.offsets[link] : period.offsets[link + 1]].tolist()
        return [start + step_s * index for index in range(len(delays))], delays

    @cached_property
    def _geometry(self) -> LinkGeometry:
        specs = {spec.number: spec for link in self._links for spec in (link.a, link.b)}
        places = {number: place for place, number in enumerate(specs)}
        rules = {rule: number for number, rule in enumerate(dict.fromkeys(link.rule for link in self._links))}
        rows = [(places[link.a.number], places[link.b.number], rules[link.rule]) for link in self._links]
        a, b, rule = np.array(rows, np.intp).T.copy()
        ends = [spec.trajectories[0][1] for spec in specs.values()]
        return LinkGeometry(ends, np.zeros(len(ends)), a, b, rule, np.zeros(a.size), list(rules))

    @cached_property
    def _steps_s(self) -> Array:
        is_site = np.array([isinstance(end, Site) for end in self._geometry.ends])
        return np.where(is_site[self._geometry.a] | is_site[self._geometry.b], _GROUND_STEP_S, STEP_S)

    def _compute(self, start: float) -> _Period:
        geometry = self._geometry
        since = start - max(rule.acquisition_s for rule in geometry.rules) - 1
        spans = finish(geometry.usable_windows(since, start + PERIOD_S + OVERSHOOT_S))
        windows: dict[int, list[Window]] = {}
        for link, rise, set_time in zip(*(column.tolist() for column in spans[:3]), strict=True):
            windows.setdefault(link, []).append((rise, set_time))
        counts = np.zeros(geometry.a.size, np.intp)
        counts[spans.line] = PERIOD_S // self._steps_s[spans.line] + 1
        links, steps = expand_ranges(0 * counts, counts)
        delays = geometry.delays(geometry.a[links], geometry.b[links], start + steps * self._steps_s[links])
        return _Period(windows, [0, *np.cumsum(counts).tolist()], fill_gaps(delays, links))
