"""A router's configuration, and loading it. docs/configuration.md explains each key."""

from collections import Counter
from pathlib import Path
from typing import Annotated

from msgspec import Meta
from msgspec.structs import replace

from spaceospf.formats.elements import read_elements
from spaceospf.formats.oem import read_oem
from spaceospf.formats.settings import BadKey, Table, convert, parse_toml
from spaceospf.formats.text import read_text
from spaceospf.model.errors import InputError, blame, suggest
from spaceospf.model.ids import Address, Prefix, RouterId, dotted
from spaceospf.model.time import Duration
from spaceospf.ospf.config import InterfaceConfig, Name, RoutingConfig, TrajectoryConfig

FilePath = Annotated[str, Meta(min_length=1, max_length=4096, pattern=r"^[^\x00]*$")]


class KernelConfig(Table, frozen=True, kw_only=True):
    install: bool = True
    table: Annotated[int, Meta(ge=1, le=2**32 - 1)] = 254
    protocol: Annotated[int, Meta(ge=5, le=255)] = 89
    metric: Annotated[int, Meta(ge=1, le=2**32 - 1)] = 110
    keep_stale: Duration = Duration(10)


class RouterConfig(Table, frozen=True, kw_only=True):
    router_id: RouterId
    name: Name | None = None
    address: Address | None = None
    prefixes: Annotated[tuple[Prefix, ...], Meta(max_length=2000)] = ()
    control_socket: FilePath = "/run/spaceospf/control"
    state_dir: FilePath | None = None
    do_not_advertise: bool = False
    trajectory: TrajectoryConfig | None = None
    routing: RoutingConfig = RoutingConfig()
    kernel: KernelConfig = KernelConfig()
    interface: tuple[InterfaceConfig, ...] = ()

    def __post_init__(self) -> None:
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
                    "cannot go with a timed membership, which all must hear of; remove one",
                )
            if kinds.setdefault(area, interface.kind) != interface.kind:
                raise BadKey(f"{key}.area", f"{dotted(area)} is a {kinds[area]} area already; choose another")
            planned = has_contacts and all(neighbor.contact for neighbor in interface.neighbor)
            if interface.is_space and not self.trajectory and not planned:
                mend = "add a [trajectory] table, or give each neighbour its contacts"
                raise BadKey(
                    "trajectory", f'is missing, and space interface "{interface.name}" needs it; {mend}'
                )
            for number, neighbor in enumerate(interface.neighbor):
                where = f"{key}.neighbor[{number}].router_id"
                if neighbor.router_id == self.router_id:
                    raise BadKey(where, "is this router's own ID; write the neighbour's")
                if interface.is_space and (area, neighbor.router_id) in listed:
                    raise BadKey(where, "is on another interface of this space area already; remove one")
                listed.add((area, neighbor.router_id))

    @property
    def own_prefixes(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(([f"{self.address}/128"] if self.address else []) + list(self.prefixes)))


def load_config(path: Path) -> RouterConfig:
    """Paths in the file are relative to it. Raises `InputError`."""
    config = convert(path, parse_toml(path, read_text(path)), RouterConfig)
    interfaces = []
    for index, interface in enumerate(config.interface):
        neighbors = tuple(
            replace(
                n, trajectory=_loaded(n.trajectory, path, f"interface[{index}].neighbor[{number}].trajectory")
            )
            for number, n in enumerate(interface.neighbor)
        )
        interfaces.append(replace(interface, neighbor=neighbors))
    control_socket = str(path.parent / config.control_socket)
    if len(control_socket.encode()) > 107:
        raise InputError(
            f"{path}: control_socket: is too long for a socket; use a path of 107 bytes or fewer"
        )
    return replace(
        config,
        control_socket=control_socket,
        state_dir=config.state_dir and str(path.parent / config.state_dir),
        trajectory=_loaded(config.trajectory, path, "trajectory"),
        interface=tuple(interfaces),
    )


def _loaded(trajectory: TrajectoryConfig | None, path: Path, key: str) -> TrajectoryConfig | None:
    if trajectory and trajectory.oem is not None:
        with blame(f"{path}: {key}.oem"):
            return TrajectoryConfig(states=read_oem(path.parent / trajectory.oem))
    if trajectory is None or trajectory.file is None:
        return trajectory
    with blame(f"{path}: {key}.file"):
        objects = read_elements(path.parent / trajectory.file)
    name = trajectory.object or (next(iter(objects)) if len(objects) == 1 else "")
    if name not in objects:
        problem = f'"{name}" is not in the file' if name else f"is missing, and the file holds {len(objects)}"
        raise InputError(f"{path}: {key}.object: {problem}; {suggest(name, objects)}")
    return TrajectoryConfig(sgp4=objects[name])
