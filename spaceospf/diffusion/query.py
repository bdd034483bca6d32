"""The parts of a query: attributes, conditions and regions."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

from spaceospf.model.errors import InputError
from spaceospf.orbit.bodies import BODIES, BodyName

MAX_NUMBER = 1e100
MAX_ROUNDS = 1_000_000

Attribute = Annotated[str, Meta(pattern=r"^[A-Za-z_][A-Za-z0-9_]*\Z", max_length=32)]
Value = Annotated[float, Meta(ge=-MAX_NUMBER, le=MAX_NUMBER)] | Annotated[str, Meta(max_length=64)]
Reading = Annotated[dict[Attribute, Value], Meta(max_length=32)]
Aggregate = Literal["count", "min", "max", "mean"]
Comparison = Literal["<", "<=", "=", "!=", ">=", ">"]
Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-360, le=360)]

COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "!=": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}


class Point(Struct, frozen=True, array_like=True):
    body: BodyName
    lat_deg: Latitude
    lon_deg: Longitude

    def distance_km(self, other: "Point") -> float:
        """Return the great-circle distance on a sphere. The distance to a point on another body is infinite."""
        if self.body != other.body:
            return math.inf
        a, b, east = map(math.radians, (self.lat_deg, other.lat_deg, other.lon_deg - self.lon_deg))
        haversine = math.sin((b - a) / 2) ** 2 + math.cos(a) * math.cos(b) * math.sin(east / 2) ** 2
        return 2 * BODIES[self.body].radius_km * math.asin(min(1.0, math.sqrt(haversine)))


class Condition(Struct, frozen=True, array_like=True):
    attribute: Attribute
    comparison: Comparison
    value: Value

    def holds(self, reading: Mapping[str, Value]) -> bool:
        """Return whether `reading` meets the condition.

        It does not if the attribute is missing, or if text would be compared with a number.
        """
        actual = reading.get(self.attribute)
        is_comparable = actual is not None and isinstance(actual, str) == isinstance(self.value, str)
        return is_comparable and COMPARISONS[self.comparison](actual, self.value)


class Query(Struct, frozen=True, array_like=True):
    """A parsed query. `place` selects the base station. Together with `radius_km`, it also defines a region."""

    select: Annotated[tuple[Attribute, ...], Meta(min_length=1, max_length=8)]
    aggregate: Aggregate | None = None
    where: Annotated[tuple[Condition, ...], Meta(max_length=8)] = ()
    place: Point | None = None
    radius_km: Annotated[float, Meta(gt=0, le=1e6)] | None = None
    is_greedy: bool = False
    period_s: Annotated[float, Meta(ge=1, le=1e10)] | None = None
    rounds: Annotated[int, Meta(ge=1, le=MAX_ROUNDS)] = 1

    def __post_init__(self) -> None:
        if self.aggregate and len(self.select) > 1:
            raise InputError(f"{self.aggregate} takes one attribute; ask once for each")
        if (self.is_greedy and not self.radius_km) or (self.radius_km and not self.place):
            raise InputError('needs a region; add one such as "within 2km of mars:-14.57,175.47"')
        if self.rounds > 1 and not self.period_s:
            raise InputError('needs a period; add one such as "every 10min"')

    @property
    def duration_s(self) -> float:
        return self.rounds * (self.period_s or 0.0)

    def covers(self, position: Point | None) -> bool:
        """Return whether `position` is in the query's region. A query without a region covers every node."""
        if not (self.place and self.radius_km):
            return True
        return position is not None and position.distance_km(self.place) <= self.radius_km

    def values(self, reading: Mapping[str, Value]) -> tuple[Value, ...] | None:
        """Return the selected attributes of `reading`, or None if it does not match the query."""
        if not all(name in reading for name in self.select) or not all(c.holds(reading) for c in self.where):
            return None
        values = tuple(reading[name] for name in self.select)
        return None if self.aggregate not in (None, "count") and isinstance(values[0], str) else values
