"""A router's configuration, and the functions that load it. docs/reference/configuration.md explains each key."""

import re
from collections import Counter
from pathlib import Path
from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict, replace

from spaceospf.diffusion.config import DiffusionConfig
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.elements import read_elements
from spaceospf.formats.ephemerides import contains_ephemeris, read_ephemeris
from spaceospf.formats.locate import with_line
from spaceospf.formats.text import read_secret, read_text
from spaceospf.formats.toml import BadKey, FilePath, Table, convert, parse_toml
from spaceospf.model.errors import InputError, error_context, suggest
from spaceospf.model.ids import Addresses, Prefix, RouterId, SocketAddress, check_name, dotted, host_prefix
from spaceospf.model.prefix_filter import PrefixFilter
from spaceospf.model.time import Duration
from spaceospf.node.redistribute_config import RedistributeConfig
from spaceospf.orbit.tracking import HandoverPolicy
from spaceospf.ospf.config import (
    MAX_GRACE_S,
    Antennas,
    InterfaceConfig,
    KeyConfig,
    Name,
    RoutingConfig,
    Secret,
    TrajectoryConfig,
    Uncertainty,
    check_acquisition,
)


class KernelConfig(Table, frozen=True, kw_only=True):
    install: bool = True
    table: Annotated[int, Meta(ge=1, le=2**32 - 1)] = 254
    protocol: Annotated[int, Meta(ge=5, le=255)] = 89
    metric: Annotated[int, Meta(ge=1, le=2**32 - 1)] = 110
    keep_stale: Duration = Duration(10)
    filter: PrefixFilter | None = None


class GatewayConfig(Table, frozen=True, kw_only=True):
    to_space: tuple[Prefix, ...] = (Prefix("::/0"),)
    to_colony: tuple[Prefix, ...] = (Prefix("::/0"),)
    metric: Annotated[int, Meta(ge=0, le=0xFFFFFE)] = 20
    hold: Duration = Duration(10)


class RouterConfig(Table, frozen=True, kw_only=True):
    router_id: RouterId = RouterId(0)
    name: Name | None = None
    address: Addresses | None = None
    prefixes: Annotated[tuple[Prefix, ...], Meta(max_length=2000)] = ()
    control_socket: FilePath = "/run/spaceospf/control"
    state_dir: FilePath | None = None
    do_not_advertise: bool = False
    transit: bool = True
    trajectory: TrajectoryConfig | None = None
    uncertainty_km: Uncertainty | None = None
    acquisition: Duration = Duration(0)
    antennas: Antennas | None = None
    handover: HandoverPolicy = "longest"
    antenna_file: FilePath | None = None
    routing: RoutingConfig = RoutingConfig()
    kernel: KernelConfig = KernelConfig()
    gateway: GatewayConfig = GatewayConfig()
    redistribute: RedistributeConfig = RedistributeConfig()
    grace_period: Annotated[int, Meta(ge=1, le=MAX_GRACE_S)] = 60
    metrics: SocketAddress | None = None
    interface: tuple[InterfaceConfig, ...] = ()
    dtn: DtnConfig | None = None
    diffusion: DiffusionConfig | None = None

    def __post_init__(self) -> None:
        if not self.router_id and (self.interface or not (self.dtn or self.diffusion)):
            raise BadKey("router_id", 'is missing; add it, as a router ID such as "0.0.0.1"')
        if self.diffusion and self.diffusion.base and not self.dtn:
            raise BadKey("diffusion.base", "is reached by bundles; add a [dtn] table")
        if self.diffusion and self.dtn and not self.dtn.node.isdigit():
            raise BadKey("dtn.node", "is not a plain number, which [diffusion] needs; write one")
        check_acquisition(self.acquisition)
        self._check_antennas()
        self._check_stub_areas()
        self._check_redistribution()
        names = Counter((interface.name, interface.area_id) for interface in self.interface)
        devices: dict[str, InterfaceConfig] = {}
        has_contacts = any(
            neighbor.contact for interface in self.interface for neighbor in interface.neighbor
        )
        kinds: dict[int, str] = {}
        listed: set[tuple[int, int]] = set()
        for index, interface in enumerate(self.interface):
            key, area = f"interface[{index}]", interface.area_id
            if names[interface.name, area] > 1:
                raise BadKey(f"{key}.name", f'"{interface.name}" is used twice in one area; remove one')
            first = devices.setdefault(interface.name, interface)
            if first is not interface and not (
                first.is_space and interface.is_space and first.listen == interface.listen
            ):
                raise BadKey(
                    f"{key}.name", "is used twice; only space interfaces with one `listen` can share a device"
                )
            if self.do_not_advertise and (interface.member_from or interface.member_until):
                raise BadKey(
                    "do_not_advertise",
                    "cannot be combined with a timed membership, which must be advertised; remove one",
                )
            if kinds.setdefault(area, interface.kind) != interface.kind:
                raise BadKey(f"{key}.area", f"{dotted(area)} is a {kinds[area]} area already; choose another")
            uses_contacts = has_contacts and all(neighbor.contact for neighbor in interface.neighbor)
            if interface.is_space and not self.trajectory and not uses_contacts:
                hint = "add a [trajectory] table, or give each neighbor its contacts"
                raise BadKey(
                    "trajectory", f'is missing, and space interface "{interface.name}" needs it; {hint}'
                )
            for number, neighbor in enumerate(interface.neighbor):
                where = f"{key}.neighbor[{number}].router_id"
                if neighbor.router_id == self.router_id:
                    raise BadKey(where, "is this router's own ID; write the neighbor's")
                if interface.is_space and (area, neighbor.router_id) in listed:
                    raise BadKey(where, "is on another interface of this space area already; remove one")
                listed.add((area, neighbor.router_id))

    def _check_stub_areas(self) -> None:
        areas: dict[int, InterfaceConfig] = {}
        for index, interface in enumerate(self.interface):
            first = areas.setdefault(interface.area_id, interface)
            for key in ("stub", "default_cost", "summaries"):
                if getattr(interface, key) != getattr(first, key):
                    problem = (
                        f'differs from that of "{first.name}", which is in the same area; make them equal'
                    )
                    raise BadKey(f"interface[{index}].{key}", problem)

    def _check_redistribution(self) -> None:
        if (own := self.kernel.protocol) in self.redistribute.route_filters:
            raise BadKey(
                "redistribute",
                f"selects protocol {own}, which our own routes have; change it, or kernel.protocol",
            )
        if self.redistribute.is_enabled and all(interface.stub for interface in self.interface):
            raise BadKey(
                "redistribute", "needs an [[interface]] that is not in a stub area; add one, or remove it"
            )

    def _check_antennas(self) -> None:
        if self.antenna_file and not self.antennas:
            raise BadKey("antenna_file", "holds the antenna plan; add `antennas`, or remove it")
        if not self.antennas:
            return
        if not (self.trajectory and self.trajectory.site):
            raise BadKey("antennas", "is for a ground station; give `trajectory.site`, or remove it")
        if not any(neighbor.trajectory for interface in self.interface for neighbor in interface.neighbor):
            hint = "give at least one [[interface.neighbor]] its `trajectory`"
            raise BadKey("antennas", f"have no satellite to point at when the router starts; {hint}")

    @property
    def title(self) -> str:
        router = [f"router {dotted(self.router_id)}"] if self.router_id else []
        agent = [f"bundle node {Eid.of_node(self.dtn.node)}"] if self.dtn else []
        return ", ".join(router + agent + ([f"diffusion node {self.diffusion.id}"] if self.diffusion else []))

    @property
    def is_gateway(self) -> bool:
        return len({interface.kind for interface in self.interface}) > 1

    @property
    def own_prefixes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*map(host_prefix, self.address or ()), *self.prefixes]))


def fixed_settings(config: RouterConfig) -> object:
    """Return the settings that cannot change while a router runs, in a form that can be compared."""
    interfaces = [
        (replace(interface, cost=1, key=(), retransmit_interval=None), bool(interface.key))
        for interface in config.interface
    ]
    changeable = {
        "address",
        "prefixes",
        "trajectory",
        "uncertainty_km",
        "gateway",
        "redistribute",
        "kernel",
        "grace_period",
        "interface",
        "dtn",
    }
    return (
        interfaces,
        bool(config.trajectory),
        replace(config.kernel, filter=None),
        config.dtn and replace(config.dtn, plan=None, plan_start=None, tls=None, security=()),
        config.dtn and config.dtn.tls and config.dtn.tls.required,
        {key: value for key, value in asdict(config).items() if key not in changeable},
    )


def load_config(path: Path) -> RouterConfig:
    """Load a configuration file. Paths in the file are relative to it. Raises `InputError`."""
    text = read_text(path)
    with with_line(path, text):
        return _with_referenced_files(convert(path, parse_toml(path, text), RouterConfig), path)


def _with_referenced_files(config: RouterConfig, path: Path) -> RouterConfig:
    """Check the names, resolve the paths, and read the trajectory files and secret files."""
    names = {"name": config.name} | {
        f"interface[{index}].neighbor[{number}].name": neighbor.name
        for index, interface in enumerate(config.interface)
        for number, neighbor in enumerate(interface.neighbor)
    }
    for key_path, name in names.items():
        with error_context(f"{path}: {key_path}"):
            if name is not None:
                check_name(name)
    interfaces = []
    for index, interface in enumerate(config.interface):
        neighbors = tuple(
            replace(
                n,
                trajectory=_with_trajectory_file(
                    n.trajectory, path, f"interface[{index}].neighbor[{number}].trajectory"
                ),
            )
            for number, n in enumerate(interface.neighbor)
        )
        keys = (
            _with_secret(key, path, f"interface[{index}].key[{n}]") for n, key in enumerate(interface.key)
        )
        interfaces.append(replace(interface, neighbor=neighbors, key=tuple(keys)))
    control_socket = str(path.parent / config.control_socket)
    if len(control_socket.encode(errors="surrogateescape")) > 107:
        raise InputError(
            f"{path}: control_socket: is too long for a socket; use a path of 107 bytes or fewer"
        )
    dtn, state_dir = config.dtn, config.state_dir or (f"{path.stem}.state" if config.dtn else None)
    if dtn and dtn.security:
        rules = (_with_keys(rule, path, index) for index, rule in enumerate(dtn.security))
        dtn = replace(dtn, security=tuple(rules))
    if dtn and dtn.tls:
        from spaceospf.dtn.tls.load import load_credentials

        dtn = replace(dtn, tls=load_credentials(dtn.tls, dtn.node, path))
    return replace(
        config,
        control_socket=control_socket,
        state_dir=state_dir and str(path.parent / state_dir),
        antenna_file=config.antenna_file and str(path.parent / config.antenna_file),
        dtn=replace(dtn, plan=str(path.parent / dtn.plan)) if dtn and dtn.plan else dtn,
        trajectory=_with_trajectory_file(config.trajectory, path, "trajectory"),
        interface=tuple(interfaces),
    )


def _with_keys(rule: SecurityRule, path: Path, index: int) -> SecurityRule:
    with error_context(f"{path}: dtn.security[{index}].key_file"):
        return rule.with_keys(path.parent)


def _with_secret(key: KeyConfig, path: Path, key_path: str) -> KeyConfig:
    if key.secret_file is None:
        return key
    with error_context(f"{path}: {key_path}.secret_file"):
        secret = read_secret(path.parent / key.secret_file)
    return replace(key, secret=Secret.parse(secret), secret_file=None)


def load_trajectory(path: Path, name: str | None) -> TrajectoryConfig:
    """Load a trajectory from a file.

    The file is TOML with a [trajectory] table, a CCSDS Orbit Ephemeris Message (OEM), or a file of orbital
    elements in which `name` selects the object.
    """
    text = read_text(path, warn=False)
    is_oem = contains_ephemeris(text)
    if not is_oem and re.search(r"(?m)^[ \t]*+\[?trajectory\b", text):
        table = convert(f"{path}: trajectory", parse_toml(path, text).get("trajectory"), TrajectoryConfig)
    else:
        table = TrajectoryConfig(oem=path.name) if is_oem else TrajectoryConfig(file=path.name, object=name)
    return TrajectoryConfig.of((_with_trajectory_file(table, path, "trajectory") or table).resolve())


def _with_trajectory_file(
    trajectory: TrajectoryConfig | None, path: Path, key: str
) -> TrajectoryConfig | None:
    """Replace a reference to an OEM or to a file of orbital elements with the content of that file."""
    if trajectory and trajectory.oem is not None:
        with error_context(f"{path}: {key}.oem"):
            return TrajectoryConfig(states=read_ephemeris(path.parent / trajectory.oem).trajectory())
    if trajectory is None or trajectory.file is None:
        return trajectory
    with error_context(f"{path}: {key}.file"):
        objects = read_elements(path.parent / trajectory.file)
    name = trajectory.object or (next(iter(objects)) if len(objects) == 1 else "")
    if name not in objects:
        problem = f'"{name}" is not in the file' if name else f"is missing, and the file holds {len(objects)}"
        raise InputError(f"{path}: {key}.object: {problem}; {suggest(name, objects)}")
    return TrajectoryConfig(sgp4=objects[name])
