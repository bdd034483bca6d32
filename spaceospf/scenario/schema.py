"""The tables and keys of a scenario file. docs/reference/scenarios.md explains each key."""

from typing import Annotated, Literal

from msgspec import Meta, field

from spaceospf.diffusion.query import MAX_NUMBER, Attribute
from spaceospf.dtn.config import Policy, Protocol
from spaceospf.dtn.wire.blocks import Priority
from spaceospf.formats.toml import BadKey, FilePath, Table
from spaceospf.model.contact import UNLIMITED_BPS
from spaceospf.model.ids import AreaId
from spaceospf.model.schedule import Quality
from spaceospf.model.size import Size
from spaceospf.model.time import Duration, Instant
from spaceospf.orbit.bodies import BodyName
from spaceospf.orbit.rays import DEFAULT_SOLAR_EXCLUSION_DEG
from spaceospf.orbit.tracking import HandoverPolicy
from spaceospf.orbit.trajectory import Angle, Elevation, Inclination, Kepler, Latitude, SiteAltitude
from spaceospf.orbit.walker import Walker
from spaceospf.ospf.config import (
    DEFAULT_RATE_BPS,
    Antennas,
    Attributes,
    Cutoff,
    Exclusion,
    Intervals,
    Name,
    Range,
    RoutingConfig,
    Uncertainty,
    check_acquisition,
)
from spaceospf.scenario.limits import FULL_FRAME_BYTES, PROBE_BYTES, QueueLength, StatedLimits

NodeName = Name | int
RouterProgram = Literal["bird", "frr"]
Speed = Annotated[float, Meta(ge=-1e5, le=1e5)]


class ShellTable(Table, frozen=True, kw_only=True):
    """Selects the shells of a file of elements that have this altitude, this inclination, or both."""

    altitude_km: Annotated[float, Meta(gt=0, le=1e10)] | None = None
    inclination_deg: Inclination | None = None

    def __post_init__(self) -> None:
        if self.altitude_km is None and self.inclination_deg is None:
            raise BadKey("altitude_km", "is missing; give it, or `inclination_deg`, or both")


MIN_PER_SECOND, MAX_PER_SECOND = 1e-6, 1e5


class Unstated(float):
    """The default of a key whose effect depends on whether the file states it."""


_UNSTATED_RATE_BPS, _UNSTATED_PER_SECOND = Unstated(DEFAULT_RATE_BPS), Unstated(10)
_UNSTATED_CUTOFF_DEG = Unstated(70)


class LinkAttributes(Attributes, frozen=True, kw_only=True):
    """The attributes of a link in a scenario. The default rate is advertised, but only a stated one is enforced."""

    rate_bps: Annotated[float, Meta(ge=0, le=UNLIMITED_BPS)] = _UNSTATED_RATE_BPS
    queue: QueueLength | None = None

    @property
    def quality(self) -> Quality:
        return Quality(float(self.rate_bps), self.error_rate, self.power_w)

    @property
    def limits(self) -> StatedLimits:
        rate_bps = UNLIMITED_BPS if isinstance(self.rate_bps, Unstated) else self.rate_bps
        return StatedLimits(rate_bps, self.error_rate, self.queue)


class ConstellationTable(LinkAttributes, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=50)]
    body: BodyName = "earth"
    walker: Walker | None = None
    elements: FilePath | None = None
    shells: Annotated[tuple[ShellTable, ...], Meta(min_length=1, max_length=1000)] | None = None
    crosslinks: Literal["grid", "visible", "none"] = "grid"
    crosslinks_file: FilePath | None = None
    slot_offset: Annotated[int, Meta(ge=-200, le=200)] = 0
    polar_cutoff_deg: Cutoff = _UNSTATED_CUTOFF_DEG
    max_range_km: Range | None = None
    planes_per_area: Annotated[int, Meta(ge=1, le=200)] | None = None
    acquisition: Duration = Duration(0)
    orbit_error_km: Uncertainty = 0.0
    uncertainty_km: Uncertainty | None = None

    def __post_init__(self) -> None:
        check_acquisition(self.acquisition)
        if self.planes_per_area and self.crosslinks != "grid":
            raise BadKey(
                "planes_per_area",
                'needs `walker` or `elements` with "grid" crosslinks; use those, or remove it',
            )
        if self.crosslinks_file and self.crosslinks == "visible":
            raise BadKey(
                "crosslinks_file", 'lists the links, and "visible" links every pair; remove one of the two'
            )
        for key in ("planes_per_area", "slot_offset"):
            if getattr(self, key) and self.crosslinks_file:
                raise BadKey(
                    key, "applies to a grid, which `crosslinks_file` replaces; remove one of the two"
                )
        if self.slot_offset and self.crosslinks != "grid":
            raise BadKey("slot_offset", 'needs "grid" crosslinks; use those, or remove it')
        if self.walker and self.walker.mean_motion_rev_day and self.body != "earth":
            raise BadKey("walker", "`mean_motion_rev_day` is for the Earth only; give `altitude_km`")
        if self.shells and self.walker:
            raise BadKey(
                "shells", "chooses among the shells of `elements`, and `walker` is one shell; remove it"
            )
        if (self.walker is None) == (self.elements is None):
            raise BadKey("walker", 'give either `walker = { ... }` or `elements = "FILE"`, and not both')
        if self.elements and self.body != "earth":
            raise BadKey("elements", "are for the Earth only; use `walker`, or a [[satellite]] with `kepler`")


class SatelliteTable(Table, frozen=True, kw_only=True):
    name: Name
    body: BodyName = "earth"
    kepler: Kepler | None = None
    tle: tuple[str, str] | None = None
    oem: FilePath | None = None
    orbit_error_km: Uncertainty = 0.0
    uncertainty_km: Uncertainty | None = None

    def __post_init__(self) -> None:
        if [self.kepler, self.tle, self.oem].count(None) != 2:
            raise BadKey("kepler", "give exactly one of `kepler = { ... }`, `tle = [LINE, LINE]` and `oem`")
        if self.tle and self.body != "earth":
            raise BadKey("tle", "is for the Earth only; give `kepler`")


class SiteTable(LinkAttributes, frozen=True, kw_only=True):
    """One ground station, or a CSV `file` of them. With `file`, the other keys are defaults for its rows."""

    file: FilePath | None = None
    name: Name | None = None
    body: BodyName = "earth"
    lat_deg: Latitude | None = None
    lon_deg: Angle | None = None
    altitude_km: SiteAltitude = 0.0
    min_elevation_deg: Elevation = 10.0
    max_range_km: Range | None = None
    acquisition: Duration = Duration(0)
    antennas: Antennas | None = None
    handover: HandoverPolicy = "longest"
    transit: bool = True

    def __post_init__(self) -> None:
        check_acquisition(self.acquisition)
        for key in ("name", "lat_deg", "lon_deg"):
            if self.file and getattr(self, key) is not None:
                raise BadKey(key, "comes from each row of `file`; remove one of the two")
            if not self.file and getattr(self, key) is None:
                raise BadKey(key, 'is missing; add it, or give `file = "sites.csv"`')


class ColonyTable(Table, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=50)]
    site: NodeName
    router: RouterProgram = "bird"
    ipv4: bool = False


Bound = Annotated[float, Meta(ge=-MAX_NUMBER, le=MAX_NUMBER)]


class SurfaceTable(Table, frozen=True, kw_only=True):
    """The keys that [[rover]] and [[field]] have in common."""

    name: Annotated[str, Meta(min_length=1, max_length=50)]
    base: NodeName
    range_km: Annotated[float, Meta(gt=0, le=1e5)] = 1.0
    synthetic: Annotated[dict[Attribute, tuple[Bound, Bound]], Meta(max_length=32)] = field(
        default_factory=dict
    )


class MoveTable(Table, frozen=True, kw_only=True):
    at: Duration
    lat_deg: Latitude
    lon_deg: Angle


class RoverTable(SurfaceTable, frozen=True, kw_only=True):
    lat_deg: Latitude
    lon_deg: Angle
    moves: tuple[MoveTable, ...] = ()


class FieldTable(SurfaceTable, frozen=True, kw_only=True):
    rows: Annotated[int, Meta(ge=1, le=16)]
    columns: Annotated[int, Meta(ge=1, le=16)]
    spacing_km: Annotated[float, Meta(gt=0, le=1000)] = 0.6


class QueryTable(Table, frozen=True, kw_only=True):
    source: NodeName = field(name="from")
    ask: str
    at: Duration | None = None


class LinkTable(LinkAttributes, frozen=True, kw_only=True):
    between: tuple[NodeName, NodeName]
    back: LinkAttributes | None = None
    solar_exclusion_deg: Exclusion = DEFAULT_SOLAR_EXCLUSION_DEG
    max_range_km: Range | None = None
    acquisition: Duration = Duration(0)

    def __post_init__(self) -> None:
        check_acquisition(self.acquisition)


class FlowTable(Table, frozen=True, kw_only=True):
    source: NodeName = field(name="from")
    destination: NodeName = field(name="to")
    kind: Literal["ip", "bundle"] = "ip"
    ipv4: bool = False
    per_second: Annotated[float, Meta(ge=MIN_PER_SECOND, le=MAX_PER_SECOND)] = _UNSTATED_PER_SECOND
    rate_bps: Annotated[float, Meta(gt=0, le=UNLIMITED_BPS)] | None = None
    at: Duration | None = None
    size: Size | None = None
    count: Annotated[int, Meta(ge=1)] | None = None
    lifetime: Duration | None = None
    priority: Priority | None = None
    critical: bool | None = None
    custody: bool | None = None
    deadline: Duration | None = None

    def __post_init__(self) -> None:
        for key in ("at", "count", *self.options) if self.kind == "ip" else ():
            if getattr(self, key) is not None:
                raise BadKey(key, 'applies only to bundles; write `kind = "bundle"`, or remove it')
        if self.ipv4 and self.kind != "ip":
            raise BadKey("ipv4", 'applies only to IP probes; write `kind = "ip"`, or remove it')
        if self.kind == "ip" and self.size is not None and not PROBE_BYTES <= self.size <= FULL_FRAME_BYTES:
            raise BadKey(
                "size",
                f'is the length of each IP packet; write {PROBE_BYTES} to {FULL_FRAME_BYTES}, or `kind = "bundle"`',
            )
        if self.rate_bps and not isinstance(self.per_second, Unstated):
            raise BadKey(
                "rate_bps", "and `per_second` both set how often the flow sends; remove one of the two"
            )
        if self.size is not None and self.size < 8:
            raise BadKey("size", "is too small to hold the bundle's number; write 8 or more")
        if self.deadline is not None and (
            self.critical or not 0 < self.deadline <= (self.lifetime or 7 * 86400)
        ):
            raise BadKey(
                "deadline",
                "must be above zero and within the lifetime, and cannot be combined with `critical`",
            )
        if self.lifetime is not None and not self.lifetime:
            raise BadKey("lifetime", 'is zero; write a duration such as "2h"')

    @property
    def options(self) -> dict[str, object]:
        """The send options of the flow's bundles, in the form in which an application gives them."""
        values: dict[str, object] = {
            "lifetime": self.lifetime and float(self.lifetime),
            "deadline": self.deadline and float(self.deadline),
            "priority": self.priority,
        }
        values |= {"critical": self.critical, "custody": self.custody}
        return {key: value for key, value in values.items() if value is not None}


class DtnTable(Policy, frozen=True, kw_only=True):
    protocol: Protocol = "ltp"
    status_reports: bool = True


class FaultTable(Table, frozen=True, kw_only=True):
    at: Duration
    until: Duration | None = None
    link: tuple[NodeName, NodeName] | None = None
    router: NodeName | None = None

    def __post_init__(self) -> None:
        if (self.link is None) == (self.router is None):
            raise BadKey("link", 'give either `link = ["A", "B"]` or `router = "A"`, and not both')
        if self.until is not None and self.until <= self.at:
            raise BadKey("until", "is not after `at`; both count from the start, so write a later time")


class ManeuverTable(Table, frozen=True, kw_only=True):
    at: Duration
    router: NodeName
    delta_v_m_s: tuple[Speed, Speed, Speed]


class AreaTable(Table, frozen=True, kw_only=True):
    id: AreaId
    members: tuple[NodeName, ...]
    mesh: bool = False
    aggregate: bool = False
    at: Duration | None = None
    until: Duration | None = None

    def __post_init__(self) -> None:
        if self.until is not None and self.until <= (self.at or 0):
            raise BadKey("until", "is not after `at`; both count from the start, so write a later time")


class TimersTable(Intervals, frozen=True, kw_only=True):
    def __post_init__(self) -> None:
        self.check_intervals(default_hello_s=1)


class ChannelTable(Table, frozen=True, kw_only=True):
    loss: Annotated[float, Meta(ge=0, le=1)] = 0.0
    queue: QueueLength | None = None


class LabTable(Table, frozen=True, kw_only=True):
    speed: Annotated[float, Meta(ge=0.01, le=1e5)] = 1.0


class ScenarioFile(Table, frozen=True, kw_only=True):
    start: Instant | None = None
    duration: Duration | None = None
    plan: FilePath | None = None
    clock_skew: Duration = Duration(0)
    routing: RoutingConfig = RoutingConfig()
    timers: TimersTable = TimersTable()
    channel: ChannelTable = ChannelTable()
    lab: LabTable = LabTable()
    dtn: DtnTable | None = None
    constellation: tuple[ConstellationTable, ...] = ()
    satellite: tuple[SatelliteTable, ...] = ()
    site: tuple[SiteTable, ...] = ()
    sites: FilePath | None = None
    colony: Annotated[tuple[ColonyTable, ...], Meta(max_length=1000)] = ()
    link: tuple[LinkTable, ...] = ()
    area: tuple[AreaTable, ...] = ()
    do_not_advertise: tuple[NodeName, ...] = ()
    flow: tuple[FlowTable, ...] = ()
    rover: tuple[RoverTable, ...] = ()
    field: tuple[FieldTable, ...] = ()
    query: tuple[QueryTable, ...] = ()
    fault: tuple[FaultTable, ...] = ()
    manoeuvre: tuple[ManeuverTable, ...] = ()

    def __post_init__(self) -> None:
        if self.duration is not None and not self.duration:
            raise BadKey("duration", 'is zero; write a duration such as "100min"')
