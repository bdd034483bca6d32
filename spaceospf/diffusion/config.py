"""The [diffusion] table. docs/reference/queries.md explains each key."""

from typing import Annotated

from msgspec import Meta

from spaceospf.diffusion.query import Latitude, Longitude, Point, Reading
from spaceospf.formats.toml import BadKey, Table
from spaceospf.model.ids import SocketAddress
from spaceospf.model.time import Duration
from spaceospf.orbit.bodies import BodyName


class PositionConfig(Table, frozen=True, kw_only=True):
    body: BodyName
    lat_deg: Latitude
    lon_deg: Longitude

    @property
    def point(self) -> Point:
        return Point(self.body, self.lat_deg, self.lon_deg)


class BaseConfig(PositionConfig, frozen=True, kw_only=True):
    node: Annotated[int, Meta(ge=1, le=2**32 - 1)]


class DiffusionConfig(Table, frozen=True, kw_only=True):
    id: Annotated[int, Meta(ge=1, le=2**32 - 1)]
    listen: SocketAddress | None = None
    neighbors: Annotated[tuple[SocketAddress, ...], Meta(max_length=2000)] = ()
    position: PositionConfig | None = None
    reading: Reading | None = None
    synthetic: bool = False
    base: tuple[BaseConfig, ...] = ()
    slot: Duration = Duration(0.1)
    beacon: Duration = Duration(30)
    lifetime: Duration = Duration(7 * 86400)

    def __post_init__(self) -> None:
        if self.neighbors and not self.listen:
            raise BadKey("listen", 'is missing, and `neighbors` needs it; add it, as "[::1]:4600"')
        if self.listen and any((each[0] == "[") != (self.listen[0] == "[") for each in self.neighbors):
            raise BadKey("neighbors", "mixes IPv4 and IPv6; use the same address family as `listen`")
        if not 0.001 <= self.slot <= 60:
            raise BadKey("slot", "is out of range; write 1 ms to 60 s")
        for key in ("beacon", "lifetime"):
            if getattr(self, key) < 1:
                raise BadKey(key, "is too short; write a second or more")
