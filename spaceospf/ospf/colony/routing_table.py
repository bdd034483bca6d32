"""The routing table of the colony areas: intra-area, inter-area and external (RFC 2328 16, RFC 5340 4.8)."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv6Network
from typing import NamedTuple, TypeVar

from spaceospf.ospf.colony.area import ColonyArea, stub_prefixes
from spaceospf.ospf.colony.spf import (
    Hop,
    Reached,
    Vertex,
    leading_router_lsas,
    router_vertex,
    shortest_path_tree,
)
from spaceospf.ospf.instance import OspfInstance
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
    """In order of preference."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class Path(NamedTuple):
    """`outer_cost` is a type 2 metric."""

    kind: Kind
    outer_cost: int
    cost: int
    hops: frozenset[Hop]
    area: int
    origin: int
    tag: int | None = None


@dataclass(slots=True)
class RoutingTable:
    """`boundaries` holds the path to each router that originates external LSAs."""

    prefixes: dict[str, Path] = field(default_factory=dict)
    boundaries: dict[int, Path] = field(default_factory=dict)


def routing_table(router: OspfInstance, areas: list[ColonyArea]) -> RoutingTable:
    # Between equal paths the first stays, and that must be the one in the area with the largest ID (16.4 step 3).
    areas = sorted(areas, key=lambda area: -area.id)
    table, trees = RoutingTable(), {area: shortest_path_tree(area.database) for area in areas}
    flags = {area: {n: lsa.flags for n, lsa in leading_router_lsas(area.database).items()} for area in areas}
    for area, tree in trees.items():
        for prefix, path in _intra_area(area, tree):
            _offer(table.prefixes, prefix, path)
        for number in (number for number, bits in flags[area].items() if bits & EXTERNAL):
            if reached := tree.get(router_vertex(number)):
                _offer(table.boundaries, number, Path(Kind.INTRA_AREA, 0, *reached, area.id, number))
    # A border router takes summaries from the backbone only, so that they cannot loop (16.2).
    for area in (area for area in areas if area.id == BACKBONE or not router.is_colony_border):
        borders = {n: trees[area].get(router_vertex(n)) for n, bits in flags[area].items() if bits & BORDER}
        for key, prefix_lsa in area.database.contents(InterAreaPrefixLsa):
            if (
                (border := borders.get(key[2]))
                and prefix_lsa.metric < INFINITY
                and prefix_lsa.entry.is_routable
            ):
                _offer(
                    table.prefixes, prefix_lsa.entry.prefix, _beyond(border, prefix_lsa.metric, area, key[2])
                )
        for key, router_lsa in area.database.contents(InterAreaRouterLsa):
            if (
                (border := borders.get(key[2]))
                and router_lsa.metric < INFINITY
                and router_lsa.router != router.id
            ):
                _offer(table.boundaries, router_lsa.router, _beyond(border, router_lsa.metric, area, key[2]))
    for prefix, path in list(_external(router, table)):
        _offer(table.prefixes, prefix, path)
    return table


def _offer(paths: dict[K, Path], key: K, path: Path) -> None:
    known = paths.get(key)
    if known is None or path[:3] < known[:3]:
        paths[key] = path
    elif path[:3] == known[:3] and (path.area == known.area or path.kind >= Kind.EXTERNAL_1):
        paths[key] = known._replace(hops=known.hops | path.hops)


def _beyond(border: Reached, metric: int, area: ColonyArea, origin: int) -> Path:
    return Path(Kind.INTER_AREA, 0, border.cost + metric, border.hops, area.id, origin)


def _intra_area(area: ColonyArea, tree: dict[Vertex, Reached]) -> Iterator[tuple[str, Path]]:
    us = area.router.id
    for interface in (interface for interface in area.database.interfaces if interface.address):
        attached = frozenset([Hop(interface.name)])
        for entry in stub_prefixes(interface):
            yield entry.prefix, Path(Kind.INTRA_AREA, 0, entry.metric, attached, area.id, us)
    for key, content in sorted(area.database.contents(IntraAreaPrefixLsa), key=lambda item: item[0]):
        if content.referenced[2] == key[2] and (reached := tree.get(content.referenced)):
            for entry in (entry for entry in content.prefixes if entry.is_routable):
                yield (
                    entry.prefix,
                    Path(Kind.INTRA_AREA, 0, reached.cost + entry.metric, reached.hops, area.id, key[2]),
                )


def _external(router: OspfInstance, table: RoutingTable) -> Iterator[tuple[str, Path]]:
    """16.4."""
    lengths = sorted({int(prefix.partition("/")[2]) for prefix in table.prefixes}, reverse=True)
    forwarding: dict[str, Path | None] = {}
    for key, content in sorted(router.external_database.contents(ExternalLsa), key=lambda item: item[0]):
        way = table.boundaries.get(key[2])
        if way and (address := content.forwarding_address):
            if address not in forwarding:
                covering = (str(IPv6Network((address, length), strict=False)) for length in lengths)
                found = next(
                    (table.prefixes[prefix] for prefix in covering if prefix in table.prefixes), None
                )
                forwarding[address] = found and found._replace(
                    hops=frozenset(
                        hop if hop.address else Hop(hop.interface, address, key[2]) for hop in found.hops
                    )
                )
            way = forwarding[address]
        if way and content.metric < INFINITY and content.entry.is_routable:
            costs = (
                (Kind.EXTERNAL_2, content.metric, way.cost)
                if content.is_type_2
                else (Kind.EXTERNAL_1, 0, way.cost + content.metric)
            )
            yield content.entry.prefix, Path(*costs, way.hops, way.area, key[2], content.tag)
