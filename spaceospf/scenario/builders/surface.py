"""Builds the rovers, sensors and queries of a scenario."""

import hashlib
import math
from collections.abc import Iterator, Mapping

from spaceospf.diffusion.syntax import parse_query
from spaceospf.model.errors import InputError, error_context
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.trajectory import Site
from spaceospf.scenario.model import QuerySpec, RouterSpec, SurfaceNode
from spaceospf.scenario.names import check_new, find
from spaceospf.scenario.proximity import position
from spaceospf.scenario.schema import FieldTable, ScenarioFile, SurfaceTable

_MAX_SURFACE_NODES = 1000


def build_surface_nodes(
    name: str, file: ScenarioFile, start: float, routers: Mapping[str, RouterSpec], first_number: int
) -> dict[str, SurfaceNode]:
    surface_nodes: dict[str, SurfaceNode] = {}

    def add(node: str, table: SurfaceTable, base: RouterSpec, trajectories: list[tuple[float, Site]]) -> None:
        check_new(node, routers)
        check_new(node, surface_nodes)
        if len(surface_nodes) >= _MAX_SURFACE_NODES:
            raise InputError(f"there would be over {_MAX_SURFACE_NODES:,} rovers and sensors; use fewer")
        reading = {key: _synthetic(node, key, *span) for key, span in table.synthetic.items()}
        surface_nodes[node] = SurfaceNode(
            RouterSpec(node, first_number + len(surface_nodes), tuple(trajectories)),
            base,
            table.range_km,
            reading,
        )

    for index, rover in enumerate(file.rover):
        with error_context(f"{name}: rover[{index}]"):
            base, body = (found := _base(routers, rover))[0], found[1].body
            moves = sorted(rover.moves, key=lambda move: move.at)
            trajectories = [(start + move.at, Site(move.lat_deg, move.lon_deg, body=body)) for move in moves]
            add(
                rover.name,
                rover,
                base,
                [(-math.inf, Site(rover.lat_deg, rover.lon_deg, body=body)), *trajectories],
            )
    for index, field in enumerate(file.field):
        with error_context(f"{name}: field[{index}]"):
            base, site = _base(routers, field)
            for sensor, place in _grid(field, site):
                add(sensor, field, base, [(-math.inf, place)])
    return surface_nodes


def build_queries(
    name: str,
    file: ScenarioFile,
    start: float,
    routers: Mapping[str, RouterSpec],
    surface_nodes: Mapping[str, SurfaceNode],
) -> tuple[QuerySpec, ...]:
    bases = {node.base.name: node.base for node in surface_nodes.values()}
    bodies = {position(base, start).body for base in bases.values()}
    queries = []
    for index, table in enumerate(file.query):
        with error_context(f"{name}: query[{index}].from"):
            source = find(routers, table.source)
        with error_context(f"{name}: query[{index}].ask"):
            query = parse_query(table.ask)
            if query.place is None and source.name not in bases:
                raise InputError(f'"{source.name}" has no rovers or sensors; add "near BODY:LAT,LON"')
            if query.place and query.place.body not in bodies:
                raise InputError(f"nothing on {query.place.body} can answer; add a [[rover]] or a [[field]]")
        queries.append(QuerySpec(source, table.ask, start + (table.at or 0.0)))
    return tuple(queries)


def _base(routers: Mapping[str, RouterSpec], table: SurfaceTable) -> tuple[RouterSpec, Site]:
    with error_context("base"):
        base = find(routers, table.base)
        if not isinstance(site := base.trajectory(math.inf), Site):
            raise InputError(f'"{base.name}" is not on a surface; name a [[site]]')
    return base, site


def _grid(field: FieldTable, base: Site) -> Iterator[tuple[str, Site]]:
    """Yield each sensor's name and position. Rows run north to south, starting one spacing east of the base."""
    step_deg = math.degrees(field.spacing_km / BODIES[base.body].radius_km)
    for row in range(field.rows):
        lat_deg = base.lat_deg + ((field.rows - 1) / 2 - row) * step_deg
        if abs(lat_deg) > 89:
            raise InputError("comes within a degree of a pole; make it smaller, or use rovers")
        for column in range(field.columns):
            lon_deg = base.lon_deg + (column + 1) * step_deg / math.cos(math.radians(lat_deg))
            yield f"{field.name}-{row}-{column}", Site(lat_deg, (lon_deg + 180) % 360 - 180, body=base.body)


def _synthetic(node: str, attribute: str, low: float, high: float) -> float:
    """Derive a synthetic reading from the names alone, so that the simulator and the lab get the same value."""
    share = int.from_bytes(hashlib.sha256(f"{node} {attribute}".encode()).digest()[:4]) / 2**32
    return low + share * (high - low)
