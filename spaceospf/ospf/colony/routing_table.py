"""The routing table of the colony areas: intra-area, inter-area and external (RFC 2328 16, RFC 5340 4.8)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv6Network
from typing import NamedTuple, TypeVar

from spaceospf.ospf.colony.lsas import stub_prefixes
from spaceospf.ospf.colony.spf import (
    Hop,
    Reached,
    Vertex,
    leading_router_lsas,
    router_vertex,
    shortest_path_tree,
)
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import ColonyArea
from spaceospf.ospf.wire.lsa_ospfv3 import (
    BORDER,
    EXTERNAL,
    INFINITY,
    ExternalLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
)

K = TypeVar("K")

BACKBONE = 0


class Kind(IntEnum):
    """The path types, in order of preference."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class Path(NamedTuple):
    """The best paths to one destination. `type_2_cost` is 0 unless it is a type 2 external route."""

    kind: Kind
    type_2_cost: int
    cost: int
    hops: frozenset[Hop]
    area: int
    origin: int
    tag: int | None = None


@dataclass(slots=True)
class RoutingTable:
    """The paths to each prefix, and in `boundaries` to each AS boundary router (ASBR)."""

    prefixes: dict[str, Path] = field(default_factory=dict)
    boundaries: dict[int, Path] = field(default_factory=dict)


def routing_table(ospf: InstanceState, areas: list[ColonyArea]) -> RoutingTable:
    # Of equal paths the first is kept, and it must be that of the area with the largest ID (16.4, step 3).
    areas = sorted(areas, key=lambda area: -area.id)
    table, trees = RoutingTable(), {area: shortest_path_tree(ospf.id, area) for area in areas}
    flags = {area: {n: lsa.flags for n, lsa in leading_router_lsas(area.database).items()} for area in areas}
    for area, tree in trees.items():
        for prefix, path in _intra_area(ospf.id, area, tree):
            _add_path(table.prefixes, prefix, path)
        for number in (number for number, bits in flags[area].items() if bits & EXTERNAL):
            if reached := tree.get(router_vertex(number)):
                _add_path(table.boundaries, number, Path(Kind.INTRA_AREA, 0, *reached, area.id, number))
    # An ABR uses only the summaries of the backbone, so that they cannot form a loop (16.2).
    for area in (area for area in areas if area.id == BACKBONE or not ospf.is_colony_abr):
        borders = {n: trees[area].get(router_vertex(n)) for n, bits in flags[area].items() if bits & BORDER}
        for key, prefix_lsa in area.database.contents(InterAreaPrefixLsa):
            if (
                (border := borders.get(key.adv_router))
                and prefix_lsa.metric < INFINITY
                and prefix_lsa.entry.is_routable
            ):
                _add_path(
                    table.prefixes,
                    prefix_lsa.entry.prefix,
                    _inter_area_path(border, prefix_lsa.metric, area, key.adv_router),
                )
        for key, router_lsa in area.database.contents(InterAreaRouterLsa):
            if (
                (border := borders.get(key.adv_router))
                and router_lsa.metric < INFINITY
                and router_lsa.router != ospf.id
            ):
                _add_path(
                    table.boundaries,
                    router_lsa.router,
                    _inter_area_path(border, router_lsa.metric, area, key.adv_router),
                )
    for prefix, path in list(_external(ospf, table)):
        _add_path(table.prefixes, prefix, path)
    return table


def _add_path(paths: dict[K, Path], key: K, path: Path) -> None:
    known = paths.get(key)
    if known is None or path[:3] < known[:3]:
        paths[key] = path
    elif path[:3] == known[:3] and (path.area == known.area or path.kind >= Kind.EXTERNAL_1):
        paths[key] = known._replace(hops=known.hops | path.hops)


def _inter_area_path(border: Reached, metric: int, area: ColonyArea, origin: int) -> Path:
    return Path(Kind.INTER_AREA, 0, border.cost + metric, border.hops, area.id, origin)


def _intra_area(router_id: int, area: ColonyArea, tree: dict[Vertex, Reached]) -> Iterator[tuple[str, Path]]:
    for interface in (interface for interface in area.interfaces if interface.address):
        attached = frozenset([Hop(interface.name)])
        for entry in stub_prefixes(interface):
            yield entry.prefix, Path(Kind.INTRA_AREA, 0, entry.metric, attached, area.id, router_id)
    for key, content in sorted(area.database.contents(IntraAreaPrefixLsa), key=lambda item: item[0]):
        if content.referenced.adv_router == key.adv_router and (reached := tree.get(content.referenced)):
            for entry in (entry for entry in content.prefixes if entry.is_routable):
                yield (
                    entry.prefix,
                    Path(
                        Kind.INTRA_AREA, 0, reached.cost + entry.metric, reached.hops, area.id, key.adv_router
                    ),
                )


def _external(ospf: InstanceState, table: RoutingTable) -> Iterator[tuple[str, Path]]:
    """The paths to AS-external prefixes (RFC 2328 16.4)."""
    lengths = sorted({int(prefix.partition("/")[2]) for prefix in table.prefixes}, reverse=True)
    forwarding: dict[str, Path | None] = {}
    for key, content in sorted(ospf.external_database.contents(ExternalLsa), key=lambda item: item[0]):
        path = table.boundaries.get(key.adv_router)
        if path and (address := content.forwarding_address):
            if address not in forwarding:
                covering = (str(IPv6Network((address, length), strict=False)) for length in lengths)
                found = next(
                    (table.prefixes[prefix] for prefix in covering if prefix in table.prefixes), None
                )
                forwarding[address] = found and found._replace(
                    hops=frozenset(
                        hop if hop.address else Hop(hop.interface, address, key.adv_router)
                        for hop in found.hops
                    )
                )
            path = forwarding[address]
        if path and content.metric < INFINITY and content.entry.is_routable:
            costs = (
                (Kind.EXTERNAL_2, content.metric, path.cost)
                if content.is_type_2
                else (Kind.EXTERNAL_1, 0, path.cost + content.metric)
            )
            yield content.entry.prefix, Path(*costs, path.hops, path.area, key.adv_router, content.tag)
