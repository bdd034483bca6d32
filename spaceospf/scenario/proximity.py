"""The proximity networks of a scenario: each node's [diffusion] table, and who can really hear whom."""

from typing import Any

from spaceospf.diffusion.config import BaseConfig, DiffusionConfig, PositionConfig
from spaceospf.diffusion.gateway import Gateway
from spaceospf.diffusion.syntax import parse_query
from spaceospf.model.errors import InputError
from spaceospf.model.ids import SocketAddress
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.surface import position

_FIRST_PORT = 20000


class Proximity:
    """Each node has a port on loopback, since the lab runs a base's rovers and sensors in its namespace."""

    def __init__(self, scenario: Scenario) -> None:
        self._motes = scenario.motes
        self._bases = {mote.base.name: mote.base for mote in self._motes.values()}
        nodes = [*self._bases.values(), *(mote.member for mote in self._motes.values())]
        self.at = {f"[::1]:{_FIRST_PORT + index}": node for index, node in enumerate(nodes)}
        self.addresses = {node.name: SocketAddress(address) for address, node in self.at.items()}

    def can_hear(self, a: RouterSpec, b: RouterSpec, time: float) -> bool:
        """Within the shorter of their ranges. A base station's own is no limit."""
        motes = [self._motes[each.name] for each in (a, b) if each.name in self._motes]
        range_km = min((mote.range_km for mote in motes), default=0.0)
        return position(a, time).distance_km(position(b, time)) <= range_km

    def config(self, member: RouterSpec, time: float) -> DiffusionConfig | None:
        """Every router can ask. A node's neighbors are all that are ever in its range."""
        if not self._motes:
            return None
        mote = self._motes.get(member.name)
        bases = tuple(
            BaseConfig(node=base.number, **_fields(base, time)) for base in self._bases.values() if not mote
        )
        if member.name not in self.addresses:
            return DiffusionConfig(id=member.number, base=bases)
        return DiffusionConfig(
            id=member.number,
            listen=self.addresses[member.name],
            neighbors=tuple(
                self.addresses[each.name] for each in self.at.values() if self._meet(member, each)
            ),
            position=PositionConfig(**_fields(member, time)),
            reading=dict(mote.reading) if mote else None,
            synthetic=mote is not None,
            base=bases,
        )

    def _meet(self, a: RouterSpec, b: RouterSpec) -> bool:
        homes = {
            self._motes[each.name].base.name if each.name in self._motes else each.name for each in (a, b)
        }
        times = {since for since, _ in a.course + b.course}
        return a.name != b.name and len(homes) == 1 and any(self.can_hear(a, b, time) for time in times)


def _fields(member: RouterSpec, time: float) -> dict[str, Any]:
    point = position(member, time)
    return {"body": point.body, "lat_deg": point.lat_deg, "lon_deg": point.lon_deg}


def inquire(gateway: Gateway, text: str, answers: list[dict[str, Any]]) -> None:
    """Ask a scenario's query, and gather what comes of it."""
    try:
        gateway.ask(parse_query(text), lambda answer: answers.append(answer) if answer else None)
    except InputError as error:
        answers.append({"error": str(error)})
