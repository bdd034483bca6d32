"""The radio networks of base stations, rovers and sensors: their configurations, and which nodes are in range."""

from typing import Any

from spaceospf.diffusion.config import BaseConfig, DiffusionConfig, PositionConfig
from spaceospf.diffusion.gateway import Gateway
from spaceospf.diffusion.query import Point
from spaceospf.diffusion.syntax import parse_query
from spaceospf.model.errors import InputError
from spaceospf.model.ids import SocketAddress
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.model import RouterSpec, Scenario

_FIRST_PORT = 20000


def position(spec: RouterSpec, time: float) -> Point:
    """Return the position of a base station, a rover or a sensor."""
    site = spec.trajectory(time)
    assert isinstance(site, Site)
    return Point(site.body, site.lat_deg, site.lon_deg)


class Proximity:
    """The proximity networks of a scenario.

    Each node has its own loopback port, because the lab runs rovers and sensors in the namespace of their
    base station. `at` maps each socket address to its node, and `addresses` maps each node's name to its
    address.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._surface_nodes = scenario.surface_nodes
        self._bases = {
            surface_node.base.name: surface_node.base for surface_node in self._surface_nodes.values()
        }
        nodes = [
            *self._bases.values(),
            *(surface_node.spec for surface_node in self._surface_nodes.values()),
        ]
        self.at = {f"[::1]:{_FIRST_PORT + index}": node for index, node in enumerate(nodes)}
        self.addresses = {node.name: SocketAddress(address) for address, node in self.at.items()}

    def are_in_range(self, a: RouterSpec, b: RouterSpec, time: float) -> bool:
        """Return whether two nodes are within the shorter of their radio ranges. A base station has no limit."""
        surface_nodes = [
            self._surface_nodes[each.name] for each in (a, b) if each.name in self._surface_nodes
        ]
        range_km = min((surface_node.range_km for surface_node in surface_nodes), default=0.0)
        return position(a, time).distance_km(position(b, time)) <= range_km

    def config(self, spec: RouterSpec, time: float) -> DiffusionConfig | None:
        """Return a node's [diffusion] table.

        Every router gets one, so that it can send queries. The neighbors of a node are all the nodes that are
        in its range at any time.
        """
        if not self._surface_nodes:
            return None
        surface_node = self._surface_nodes.get(spec.name)
        bases = tuple(
            BaseConfig(node=base.number, **_fields(base, time))
            for base in self._bases.values()
            if not surface_node
        )
        if spec.name not in self.addresses:
            return DiffusionConfig(id=spec.number, base=bases)
        return DiffusionConfig(
            id=spec.number,
            listen=self.addresses[spec.name],
            neighbors=tuple(
                self.addresses[each.name] for each in self.at.values() if self._are_ever_in_range(spec, each)
            ),
            position=PositionConfig(**_fields(spec, time)),
            reading=dict(surface_node.reading) if surface_node else None,
            synthetic=surface_node is not None,
            base=bases,
        )

    def _are_ever_in_range(self, a: RouterSpec, b: RouterSpec) -> bool:
        bases = {
            self._surface_nodes[each.name].base.name if each.name in self._surface_nodes else each.name
            for each in (a, b)
        }
        times = {since for since, _ in a.trajectories + b.trajectories}
        return a.name != b.name and len(bases) == 1 and any(self.are_in_range(a, b, time) for time in times)


def _fields(spec: RouterSpec, time: float) -> dict[str, Any]:
    point = position(spec, time)
    return {"body": point.body, "lat_deg": point.lat_deg, "lon_deg": point.lon_deg}


def send_query(gateway: Gateway, text: str, answers: list[dict[str, Any]]) -> None:
    """Send one of the scenario's queries, and append its answers or its error to `answers`."""
    try:
        gateway.ask(parse_query(text), lambda answer: answers.append(answer) if answer else None)
    except InputError as error:
        answers.append({"error": str(error)})
