"""The geometry of one direction of a link for some time ahead, kept for as long as a link uses it."""

import math

from spaceospf.model.cache import ResultCache
from spaceospf.model.schedule import Quality, Window
from spaceospf.orbit.uncertainty import certain_windows
from spaceospf.orbit.visibility import Sightline

_GRAIN_S = 120.0


class Forecast:
    """A line's `schedule` in a span that begins and ends at multiples of `_GRAIN_S`.

    A link is predicted again each time that a router learns more of its neighbor, mostly with the same geometry.
    The same forecast also serves each area of the link, and its far end if the two routers share a cache.
    """

    __slots__ = ("__weakref__", "_certain", "_errors_km", "_line", "_span", "schedule")

    def __init__(self, line: Sightline, span: Window, quality: Quality) -> None:
        self._line, self._span, self.schedule = line, span, line.schedule(*span, quality)
        self._errors_km, self._certain = (0.0, 0.0), self.schedule.windows

    @classmethod
    def of(cls, line: Sightline, span: Window, quality: Quality, cache: ResultCache) -> "Forecast":
        """Return a forecast that covers the span. It is a new one unless one is already in use."""
        wider = math.floor(span[0] / _GRAIN_S) * _GRAIN_S, math.ceil(span[1] / _GRAIN_S) * _GRAIN_S
        return cache.shared(cls, (line, wider, quality), lambda: cls(line, wider, quality))

    def certain_windows(self, a_km: float, b_km: float) -> tuple[Window, ...]:
        """Return the parts of the windows that remain if the line's ends are up to `a_km` and `b_km` off."""
        if (errors_km := (a_km, b_km)) != self._errors_km:
            self._certain = certain_windows(self._line, self.schedule.windows, a_km, b_km, self._span)
            self._errors_km = errors_km
        return self._certain
