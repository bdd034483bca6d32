"""The limits of one direction of a link: its rate, the size of its queue and its error rate."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple, Self

from spaceospf.model.contact import UNLIMITED_BPS
from spaceospf.model.errors import InputError
from spaceospf.model.size import Size
from spaceospf.model.time import Duration

FULL_FRAME_BYTES = 1500
PROBE_BYTES = 56
"""The smallest packet of an IP flow: the IPv6 header, the UDP header and the probe's number."""

_DEFAULT_QUEUE_S = 0.05
_MIN_DEFAULT_QUEUE_BYTES = 16 * FULL_FRAME_BYTES
_MIN_DEFAULT_UDP_QUEUE_BYTES = (
    96 * FULL_FRAME_BYTES
)  # The fragments of two of the largest datagrams fit in this.
_MIN_QUEUE_BYTES = 2 * FULL_FRAME_BYTES
_MAX_QUEUE_BYTES = 1 << 40


@dataclass(frozen=True, slots=True)
class LinkLimits:
    """`rate_bps` is infinite if the rate is unlimited. At a rate of zero, every frame is dropped.

    `queue_bytes` limits the data that waits, which does not include the frame that is being sent. `error_rate` is
    the probability that a frame is lost.
    """

    rate_bps: float = math.inf
    queue_bytes: int = 0
    error_rate: float = 0.0


UNLIMITED = LinkLimits()


class QueueLength:
    """The value of a `queue` key, which is a `Duration` at the link's rate or a `Size`."""

    __slots__ = ("value",)

    def __init__(self, value: Duration | Size) -> None:
        self.value = value

    def __eq__(self, other: object) -> bool:
        return isinstance(other, QueueLength) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.value)

    def __repr__(self) -> str:
        return f"{self.value}{'B' if isinstance(self.value, Size) else 's'}"

    @classmethod
    def parse(cls, value: object) -> Self:
        """A number with no unit is seconds if it is below 1, and bytes if it is at least one full frame."""
        text, hint = str(value).strip().lower(), 'write a duration such as "50ms", or a size such as "64kB"'
        if re.fullmatch(r"[\d.]+\s*m", text):
            raise InputError(f'"{value}" could be minutes or megabytes; {hint}')
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if 1 <= number < FULL_FRAME_BYTES:
            raise InputError(f'"{value}" needs a unit; {hint}')
        for kind in (Size,) if number >= 1 else (Duration, Size):
            with suppress(InputError):
                return cls(kind.parse(value))
        raise InputError(f'"{value}" is not the length of a queue; {hint}')

    def bytes_at(self, rate_bps: float) -> int:
        size = self.value if isinstance(self.value, Size) else self.value * rate_bps / 8
        return max(_MIN_QUEUE_BYTES, round(size))


class StatedLimits(NamedTuple):
    """The limits as a scenario states them for one direction of a link."""

    rate_bps: float = UNLIMITED_BPS
    error_rate: float = 0.0
    queue: QueueLength | None = None

    def resolve(self, default_queue: QueueLength | None, has_udp_bundles: bool = False) -> LinkLimits:
        """Return the limits to enforce. The result is the object `UNLIMITED` if there are none."""
        if self.rate_bps >= UNLIMITED_BPS:
            return LinkLimits(error_rate=self.error_rate) if self.error_rate else UNLIMITED
        if queue := self.queue or default_queue:
            size = queue.bytes_at(self.rate_bps)
        else:
            least = _MIN_DEFAULT_UDP_QUEUE_BYTES if has_udp_bundles else _MIN_DEFAULT_QUEUE_BYTES
            size = max(least, round(_DEFAULT_QUEUE_S * self.rate_bps / 8))
        return LinkLimits(self.rate_bps, min(size, _MAX_QUEUE_BYTES), self.error_rate)


NOT_STATED = StatedLimits()
