"""What `BundleClient` returns and raises."""

from dataclasses import dataclass, field

from spaceospf.model.errors import Unavailable


@dataclass(frozen=True, slots=True)
class Sent:
    """A bundle that the daemon has accepted.

    `created` is the time on the daemon's clock, in seconds since 1970. If the bundle has a deadline, `arrival`
    is the promised arrival time.
    """

    id: str
    created: float
    arrival: float | None = None


@dataclass(frozen=True, slots=True)
class Fate:
    """The outcome of a bundle that has a deadline.

    `state` is "arrived" if the bundle arrived as promised. Otherwise it is "broken" or "unconfirmed", and `why`
    gives the reason.
    """

    state: str
    why: str
    arrived: float | None


class Refused(Unavailable):
    """Raised when delivery by the deadline cannot be promised. Nothing was sent."""


@dataclass(frozen=True, slots=True)
class Received:
    """A bundle that has been delivered to the application.

    `created` is the time on the source's clock, or None if the source has no clock. `arrived` is the time on
    the daemon's clock. If the payload is a status report, `report` is its text.
    """

    id: str
    source: str
    destination: str
    created: float | None
    arrived: float
    report: str | None
    payload: bytes = field(repr=False)
    receipt: int = field(repr=False)


@dataclass(frozen=True, slots=True)
class Taken:
    """A bundle that has been delivered to the application, whose payload of `size` bytes has yet to be read.

    The other fields are those of `Received`. `payload` is None, unless the payload was small enough to come along.
    """

    id: str
    source: str
    destination: str
    created: float | None
    arrived: float
    report: str | None
    size: int
    payload: bytes | None = field(repr=False)
    receipt: int = field(repr=False)


class Damaged(Unavailable):
    """Raised when the daemon cannot read a payload. It has set the bundle aside, so do not confirm or release it."""


@dataclass(frozen=True, slots=True)
class Stored:
    """A bundle in the daemon's store.

    `size` is that of its whole payload, of which `held` bytes have yet to be forwarded or delivered. `parts` counts
    its stored fragments, and is 1 for a whole bundle. `state` and `why` are as in `show bundles`.
    """

    id: str
    source: str
    destination: str
    size: int
    held: int
    parts: int
    priority: str
    state: str
    why: str
    expires_in: float
