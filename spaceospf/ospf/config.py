"""The configuration tables that OSPF reads. docs/reference/configuration.md explains each key."""

from collections import Counter
from typing import Annotated, Literal

from msgspec import Meta

from spaceospf.formats.tle import parse_tle
from spaceospf.formats.toml import BadKey, FilePath, Table
from spaceospf.model.errors import InputError
from spaceospf.model.ids import AreaId, Endpoint, LinkLocal, Prefix, RouterId, dotted
from spaceospf.model.schedule import Quality, Window
from spaceospf.model.time import LAST_INSTANT, Duration, Instant
from spaceospf.orbit.rays import DEFAULT_SOLAR_EXCLUSION_DEG
from spaceospf.orbit.tracking import MAX_ACQUISITION_S
from spaceospf.orbit.trajectory import Kepler, Sgp4, Site, States, Trajectory
from spaceospf.orbit.uncertainty import MAX_UNCERTAINTY_KM
from spaceospf.ospf.wire import auth_trailer
from spaceospf.routing.snapshot.llar_merge import Weights
from spaceospf.routing.snapshot.sampling import DEFAULT_POLICY, LinkMetric, SnapshotPolicy, Snapshots
from spaceospf.routing.snapshot.spf import Algorithm

Name = Annotated[str, Meta(min_length=1, max_length=64)]
Exclusion = Annotated[float, Meta(ge=0, le=90)]
Cutoff = Annotated[float, Meta(gt=0, le=90)]
Weight = Annotated[float, Meta(ge=0, le=1e12)]
Range = Annotated[float, Meta(gt=0, le=1e12)]
Uncertainty = Annotated[float, Meta(ge=0, le=MAX_UNCERTAINTY_KM)]
Antennas = Annotated[int, Meta(ge=1, le=1000)]

DEFAULT_RATE_BPS = 10e6
EARTH_AREA = AreaId.parse("1:3")
MAX_HORIZON_S = 30 * 86400
MAX_GRACE_S = 1800


def check_acquisition(acquisition: Duration | None) -> None:
    if acquisition is not None and acquisition > MAX_ACQUISITION_S:
        raise BadKey("acquisition", 'is too long; write at most "1h"')


class TrajectoryConfig(Table, frozen=True, kw_only=True):
    """A trajectory, in exactly one form. Loading turns `file` into `sgp4`, and `oem` into `states`."""

    kepler: Kepler | None = None
    sgp4: Sgp4 | None = None
    site: Site | None = None
    states: States | None = None
    oem: str | None = None
    tle: tuple[str, str] | None = None
    file: str | None = None
    object: str | None = None

    def __post_init__(self) -> None:
        forms = (self.kepler, self.sgp4, self.site, self.states, self.tle, self.file, self.oem)
        if sum(form is not None for form in forms) != 1:
            raise ValueError("give exactly one of kepler, sgp4, site, states, tle, file and oem")
        if self.object is not None and self.file is None:
            raise BadKey("object", "picks one object from a file; add `file`, or remove it")
        if self.tle:
            self.resolve()

    @classmethod
    def of(cls, trajectory: Trajectory) -> "TrajectoryConfig":
        if isinstance(trajectory, Kepler):
            return cls(kepler=trajectory)
        if isinstance(trajectory, States):
            return cls(states=trajectory)
        return cls(sgp4=trajectory) if isinstance(trajectory, Sgp4) else cls(site=trajectory)

    def resolve(self) -> Trajectory:
        if self.tle:
            return parse_tle(self.tle[0].strip(), self.tle[1].strip(), "tle")
        if trajectory := self.kepler or self.sgp4 or self.site or self.states:
            return trajectory
        raise ValueError(f"{self.file or self.oem} has not been loaded")


class Attributes(Table, frozen=True, kw_only=True):
    """The advertised attributes of a link, in the outgoing direction."""

    rate_bps: Annotated[float, Meta(ge=0, le=1e18)] = DEFAULT_RATE_BPS
    error_rate: Annotated[float, Meta(ge=0, le=1)] = 0.0
    power_w: Annotated[float, Meta(ge=0, le=1e9)] = 1.0

    @property
    def quality(self) -> Quality:
        return Quality(self.rate_bps, self.error_rate, self.power_w)


class ContactConfig(Attributes, frozen=True, kw_only=True):
    start: Instant
    end: Instant
    delay: Duration = Duration(0)
    direction: Literal["both", "out", "in"] = "both"

    def __post_init__(self) -> None:
        if self.end <= self.start:
            raise BadKey("end", "is not after start; write a later time")


class NeighborConfig(Attributes, frozen=True, kw_only=True):
    """An entry of the Neighboring Routers list."""

    router_id: RouterId
    name: Name | None = None
    address: Endpoint | None = None
    directed: bool = False
    link_local: LinkLocal | None = None
    trajectory: TrajectoryConfig | None = None
    polar_cutoff_deg: Cutoff | None = None
    max_range_km: Range | None = None
    solar_exclusion_deg: Exclusion = DEFAULT_SOLAR_EXCLUSION_DEG
    acquisition: Duration | None = None
    uncertainty_km: Uncertainty = 0.0
    contact: tuple[ContactConfig, ...] = ()

    def __post_init__(self) -> None:
        check_acquisition(self.acquisition)


class Intervals(Table, frozen=True, kw_only=True):
    """The timers of an interface. A timer that is omitted has the default for that kind of interface."""

    hello_interval: Duration | None = None
    dead_interval: Duration | None = None
    retransmit_interval: Duration | None = None
    idle_interval: Duration | None = None

    def check_intervals(self, default_hello_s: int) -> None:
        for key, value in (
            ("hello_interval", self.hello_interval),
            ("dead_interval", self.dead_interval),
            ("idle_interval", self.idle_interval),
        ):
            if value is not None and not (1 <= value <= 65535 and value.is_integer()):
                raise BadKey(key, "does not fit in a Hello; write whole seconds, from 1 to 65535")
        hello_s = self.hello_interval or default_hello_s
        if (self.dead_interval or min(4 * hello_s, 65535)) <= hello_s:
            raise BadKey(
                "dead_interval",
                f"must be longer than hello_interval ({hello_s:g} s); 4 times as long is usual",
            )
        if self.idle_interval is not None and self.idle_interval <= hello_s:
            raise BadKey(
                "idle_interval",
                f"must be longer than hello_interval ({hello_s:g} s); 10 times as long is usual",
            )
        if self.retransmit_interval is not None and self.retransmit_interval < 0.1:
            raise BadKey("retransmit_interval", "is too short; write 0.1 or more")


class Secret:
    """The bytes of a key, wrapped so that no log line or message can show them by mistake."""

    def __init__(self, value: bytes) -> None:
        self.value = value

    def __repr__(self) -> str:
        return "<secret>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and self.value == other.value

    def __hash__(self) -> int:
        return hash(self.value)

    @classmethod
    def parse(cls, value: object) -> "Secret":
        if not isinstance(value, str) or not 0 < len(value) <= 1024:
            raise InputError("is not a secret; write 1 to 1,024 characters in quotes")
        return cls(value.encode())


class KeyConfig(Table, frozen=True, kw_only=True):
    """A security association (RFC 7166 3). Loading a configuration turns `secret_file` into `secret`."""

    id: Annotated[int, Meta(ge=0, le=65535)]
    secret: Secret | None = None
    secret_file: FilePath | None = None
    algorithm: auth_trailer.Algorithm = "hmac-sha-256"
    dialect: auth_trailer.Dialect = "rfc"
    send_from: Instant | None = None
    send_until: Instant | None = None
    accept_from: Instant | None = None
    accept_until: Instant | None = None

    def __post_init__(self) -> None:
        if (self.secret is None) == (self.secret_file is None):
            raise BadKey("secret", "give either `secret` or `secret_file`, and not both")
        for use, start, end in (
            ("send", self.send_from, self.send_until),
            ("accept", self.accept_from, self.accept_until),
        ):
            if start and end and end <= start:
                raise BadKey(f"{use}_until", f"is not after {use}_from; write a later time")

    @property
    def material(self) -> bytes:
        if self.secret is None:
            raise ValueError(f"{self.secret_file} has not been loaded")
        return self.secret.value

    def sends_at(self, time: float) -> bool:
        return (self.send_from or 0) <= time < (self.send_until or LAST_INSTANT)

    def accepts_at(self, time: float) -> bool:
        return (self.accept_from or 0) <= time < (self.accept_until or LAST_INSTANT)


class InterfaceConfig(Intervals, frozen=True, kw_only=True):
    name: Annotated[str, Meta(min_length=1, max_length=15)]
    kind: Literal["space", "colony"] = "colony"
    area: AreaId | None = None
    network: Literal["point-to-point", "point-to-multipoint", "broadcast"] | None = None
    priority: Annotated[int, Meta(ge=0, le=255)] = 1
    passive: bool = False
    mtu_ignore: bool = False
    stub: bool = False
    default_cost: Annotated[int, Meta(ge=1, le=0xFFFFFE)] = 1
    summaries: bool = True
    cost: Annotated[int, Meta(ge=1, le=65535)] = 10
    instance: Annotated[int, Meta(ge=0, le=255)] = 0
    listen: Endpoint | None = None
    member_from: Instant | None = None
    member_until: Instant | None = None
    ranges: Annotated[tuple[Prefix, ...], Meta(max_length=64)] = ()
    neighbor: tuple[NeighborConfig, ...] = ()
    key: tuple[KeyConfig, ...] = ()

    def __post_init__(self) -> None:
        self.check_intervals(self.hello_s)
        if self.is_broadcast and (self.is_space or self.listen):
            raise BadKey("network", 'cannot be "broadcast" in space or over UDP; write "point-to-multipoint"')
        if self.idle_interval and not self.is_space:
            raise BadKey("idle_interval", "is for space interfaces, whose neighbors can be polled; remove it")
        if self.ranges and not self.is_space:
            raise BadKey("ranges", "are for space areas; remove them")
        if self.passive and (self.is_space or self.listen):
            raise BadKey("passive", "is for a colony interface that has only hosts on it; remove it")
        if self.mtu_ignore and self.is_space:
            raise BadKey("mtu_ignore", "is for colony interfaces; give both ends of a space link one MTU")
        if self.stub and (self.is_space or not self.area_id):
            raise BadKey("stub", "is for a colony area other than the backbone; set `area`, or remove it")
        if not self.stub and (self.default_cost != 1 or not self.summaries):
            key = "default_cost" if self.summaries else "summaries"
            raise BadKey(key, "is for a stub area; add `stub = true`, or remove it")
        for index, each in enumerate(self.key):
            if any(other.id == each.id for other in self.key[:index]):
                raise BadKey(f"key[{index}].id", f"{each.id} is used twice; give each key its own ID")
        if self.listen and not self.neighbor:
            raise BadKey("neighbor", "is missing; UDP has no multicast, so add an [[interface.neighbor]]")
        if self.membership[0] >= self.membership[1]:
            raise BadKey("member_until", "is not after member_from; write a later time")
        if not self.is_space and (self.member_from or self.member_until):
            raise BadKey("kind", 'is "colony", but its membership is timed; write "space"')
        uses = Counter(neighbor.router_id for neighbor in self.neighbor)
        for index, neighbor in enumerate(self.neighbor):
            key = f"neighbor[{index}]"
            if uses[neighbor.router_id] > 1:
                raise BadKey(f"{key}.router_id", f"{dotted(neighbor.router_id)} is listed twice; remove one")
            if self.listen and not neighbor.address:
                raise BadKey(f"{key}.address", 'is missing; over UDP, add it as "[fd00::2]:8900"')
            if neighbor.address and not self.listen:
                raise BadKey(f"{key}.address", "is for UDP only; add `listen` to the interface, or remove it")
            if neighbor.directed and not (neighbor.link_local or neighbor.address):
                raise BadKey(
                    f"{key}.link_local",
                    'is missing; a directed link has no multicast, so add it as "fe80::2"',
                )
            if not self.is_space and (neighbor.contact or neighbor.trajectory or neighbor.directed):
                raise BadKey(
                    "kind", 'is "colony", but a neighbor has a trajectory or contacts; write "space"'
                )

    @property
    def is_space(self) -> bool:
        return self.kind == "space"

    @property
    def membership(self) -> Window:
        return self.member_from or 0.0, self.member_until or LAST_INSTANT

    @property
    def area_id(self) -> int:
        return int(self.area if self.area is not None else EARTH_AREA if self.is_space else 0)

    @property
    def is_broadcast(self) -> bool:
        return self.network == "broadcast"

    @property
    def is_multipoint(self) -> bool:
        return self.network == "point-to-multipoint" if self.network else self.is_space

    @property
    def hello_s(self) -> int:
        return int(self.hello_interval or (1 if self.is_space else 10))

    @property
    def dead_s(self) -> int:
        return int(self.dead_interval or min(4 * self.hello_s, 65535))

    @property
    def advertised_intervals(self) -> tuple[int, int]:
        """The intervals that a Hello states: the longest time between two Hellos, and the longest silence."""
        idle_s = int(self.idle_interval or 0)
        return (idle_s, min(idle_s + self.dead_s, 65535)) if idle_s else (self.hello_s, self.dead_s)

    @property
    def retransmit_s(self) -> float:
        return self.retransmit_interval or (2.0 if self.is_space else 5.0)


class WeightsConfig(Table, frozen=True, kw_only=True):
    update: Weight = 1.0
    connectivity: Weight = 1.0
    metric: Weight = 1.0


class RoutingConfig(Table, frozen=True, kw_only=True):
    """The `[routing]` table. All routers of a space area need the same `guard`, `settle` and snapshot policy."""

    algorithm: Algorithm = "auto"
    metric: LinkMetric = DEFAULT_POLICY.metric
    snapshots: Snapshots = DEFAULT_POLICY.snapshots
    weights: WeightsConfig = WeightsConfig()
    predict: bool = True
    derive: bool = True
    large_area: Annotated[int, Meta(ge=1, le=1_000_000)] = 150
    guard: Duration = Duration(3)
    settle: Duration = Duration(3)
    max_stability_period: Duration = Duration(4 * 3600)
    max_tuples: Annotated[int, Meta(ge=2, le=255)] = 80
    lsas_threshold: Annotated[int, Meta(ge=0)] = 128

    def __post_init__(self) -> None:
        for key, value in (("guard", self.guard), ("settle", self.settle)):
            if not 0.1 <= value <= 3600:
                raise BadKey(key, "is out of range; write 0.1 s to 1 h")
        min_period_s = max(60, 10 * (self.guard + self.settle))
        if not min_period_s <= self.max_stability_period <= MAX_HORIZON_S:
            raise BadKey("max_stability_period", f'is out of range; write from "{min_period_s:g}s" to "30d"')

    @property
    def policy(self) -> SnapshotPolicy:
        return SnapshotPolicy(
            self.metric,
            self.snapshots,
            Weights(self.weights.update, self.weights.connectivity, self.weights.metric),
        )
