"""The routing table of the colony areas: intra-area, inter-area and external (RFC 2328 16, RFC 5340 4.8)."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from enum import IntEnum
from ipaddress import IPv6Address, IPv6Network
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
from spaceospf.ospf.wire.lsa import ROUTER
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
DEFAULT_ROUTE = "::/0"


class Kind(IntEnum):
    """The path types, in order of preference."""

    INTRA_AREA = 0
    INTER_AREA = 1
    EXTERNAL_1 = 2
    EXTERNAL_2 = 3


class Path(NamedTuple):
    """The best paths to one destination. `type_2_cost` is 0 unless it is a type 2 external route.

    `options` are those of the Router-LSA of an ASBR, which its Inter-Area-Router-LSAs repeat (RFC 5340 4.4.3.5).
    """

    kind: Kind
    type_2_cost: int
    cost: int
    hops: frozenset[Hop]
    area: int
    origin: int
    tag: int | None = None
    options: int = 0


@dataclass(slots=True)
class RoutingTable:
    """The paths to each prefix, and in `boundaries` to each AS boundary router (ASBR).

    `attached` names the interface for each prefix that we advertise because the interface has an address in it.
    `has_other_routers` says whether any other router is reachable.
    """

    prefixes: dict[str, Path] = field(default_factory=dict)
    boundaries: dict[int, Path] = field(default_factory=dict)
    attached: dict[str, str] = field(default_factory=dict)
    has_other_routers: bool = False


def has_backbone_neighbor(areas: list[ColonyArea]) -> bool:
    """Whether the router has an Active Backbone Connection (RFC 3509 2.1)."""
    interfaces = (interface for area in areas if area.id == BACKBONE for interface in area.interfaces)
    return any(neighbor.is_full for interface in interfaces for neighbor in interface.neighbors.values())


def routing_table(
    ospf: InstanceState, areas: list[ColonyArea], host_addresses: Collection[str] = ()
) -> RoutingTable:
    """Calculate the table. `host_addresses` are the host's addresses on all devices, as prefixes of length 128."""
    # Of equal paths the first is kept, and it must be that of the area with the largest ID (16.4, step 3).
    areas = sorted(areas, key=lambda area: -area.id)
    table, trees = RoutingTable(), {area: shortest_path_tree(ospf.id, area) for area in areas}
    routers = {area: leading_router_lsas(area.database) for area in areas}
    for area, tree in trees.items():
        table.has_other_routers |= any(vertex.type == ROUTER for vertex in tree)
        for interface in (interface for interface in area.interfaces if interface.address):
            table.attached |= {entry.prefix: interface.name for entry in stub_prefixes(interface)}
        for prefix, path in _intra_area(ospf.id, area, tree):
            _add_path(table.prefixes, prefix, path)
        for number, lsa in routers[area].items():
            if lsa.flags & EXTERNAL and not area.is_stub and (reached := tree.get(router_vertex(number))):
                path = Path(Kind.INTRA_AREA, 0, *reached, area.id, number, options=lsa.options)
                _add_path(table.boundaries, number, path)
    # An ABR uses only the summaries of the backbone, so that they cannot form a loop (16.2). Without a
    # backbone neighbor it uses those of every area (RFC 3509 2.2, change 2).
    is_backbone_only = ospf.is_colony_abr and has_backbone_neighbor(areas)
    for area in (area for area in areas if area.id == BACKBONE or not is_backbone_only):
        borders = {
            n: trees[area].get(router_vertex(n)) for n, lsa in routers[area].items() if lsa.flags & BORDER
        }
        # Two ABRs of a stub area must not use each other's default routes.
        ignored = DEFAULT_ROUTE if area.is_stub and ospf.is_colony_abr else None
        for key, prefix_lsa in area.database.contents(InterAreaPrefixLsa):
            if (
                (border := borders.get(key.adv_router))
                and prefix_lsa.metric < INFINITY
                and prefix_lsa.entry.is_routable
                and prefix_lsa.entry.prefix != ignored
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
                and not area.is_stub  # RFC 5340 2.10.
            ):
                path = _inter_area_path(border, router_lsa.metric, area, key.adv_router)
                _add_path(table.boundaries, router_lsa.router, path._replace(options=router_lsa.options))
    for prefix, path in list(_external(ospf, table, host_addresses)):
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


def _external(
    ospf: InstanceState, table: RoutingTable, host_addresses: Collection[str]
) -> Iterator[tuple[str, Path]]:
    """The paths to AS-external prefixes (RFC 2328 16.4)."""
    own = {*ospf.prefixes, *host_addresses}
    own.update(f"{address}/128" for each in ospf.interfaces if each.address for address in each.addresses)
    lengths = sorted({int(prefix.partition("/")[2]) for prefix in (*table.prefixes, *own)}, reverse=True)
    forwarding: dict[str, Path | None] = {}
    for key, content in sorted(ospf.external_database.contents(ExternalLsa), key=lambda item: item[0]):
        path = table.boundaries.get(key.adv_router)
        if path and (address := content.forwarding_address):
            if address not in forwarding:
                found = _forwarding_path(address, table, own, lengths)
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


def _forwarding_path(address: str, table: RoutingTable, own: set[str], lengths: list[int]) -> Path | None:
    """The path to a forwarding address, by the longest match (RFC 2328 16.4, step 3).

    There is none if the match is one of our `own` prefixes, since the other routers send that traffic to us.
    """
    if IPv6Address(address).is_link_local:  # RFC 5340 A.4.7 forbids it.
        return None
    for prefix in (str(IPv6Network((address, length), strict=False)) for length in lengths):
        if prefix in table.attached and f"{address}/128" not in own:
            return table.prefixes[prefix]._replace(hops=frozenset([Hop(table.attached[prefix])]))
        if prefix in own:
            return None
        if prefix in table.prefixes:
            return table.prefixes[prefix]
    return None
