"""Times on the wire, which are whole milliseconds since 1970."""

from spaceospf.model.errors import Malformed
from spaceospf.model.time import LAST_INSTANT


def to_ms(instant: float) -> int:
    return max(0, round(instant * 1000))


def from_ms(milliseconds: int) -> float:
    if milliseconds > 2000 * LAST_INSTANT:
        raise Malformed("a time is out of range")
    return milliseconds / 1000
