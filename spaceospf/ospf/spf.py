"""Shortest paths in a colony area (RFC 2328 16.1, RFC 5340 4.8.1)."""

from collections import defaultdict
from heapq import heappop, heappush
from typing import NamedTuple

from spaceospf.ospf.database import Database
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.states import State
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.packets import OPTION_R, OPTION_V6
from spaceospf.ospf.wire.stock import POINT_TO_POINT, TRANSIT, IntraAreaPrefixLsa, NetworkLsa, RouterLsa

Vertex = lsa.Key
"""A router is `(ROUTER, 0, its ID)`, and a network is the key of its Network-LSA."""


class Path(NamedTuple):
    cost: int
    neighbor: Neighbor
    router: int


def shortest_paths(database: Database) -> dict[str, Path]:
    """The cheapest path to each prefix that another router advertises."""
    reached = _tree(database)
    paths: dict[str, Path] = {}
    for key, content in sorted(database.contents(IntraAreaPrefixLsa), key=lambda item: item[0]):
        if content.referenced[2] != key[2] or content.referenced not in reached:
            continue
        distance, neighbor = reached[content.referenced]
        for entry in content.prefixes:
            known = paths.get(entry.prefix)
            if entry.is_routable and (known is None or distance + entry.metric < known.cost):
                paths[entry.prefix] = Path(distance + entry.metric, neighbor, key[2])
    return paths


def _tree(database: Database) -> dict[Vertex, tuple[int, Neighbor]]:
    edges, no_transit = _graph(database)
    root = (lsa.ROUTER, 0, database.router.id)
    # Our own links are taken from the neighbours, since MinLSInterval may be holding back our Router-LSA.
    first_hops = [neighbor for neighbor in database.neighbors() if neighbor.state is State.FULL]
    queue = sorted(
        (neighbor.interface.config.cost, index, (lsa.ROUTER, 0, neighbor.id))
        for index, neighbor in enumerate(first_hops)
        if root in edges[lsa.ROUTER, 0, neighbor.id]
    )
    reached: dict[Vertex, tuple[int, Neighbor]] = {}
    while queue:
        distance, first, vertex = heappop(queue)
        if vertex in reached or vertex == root:
            continue
        reached[vertex] = (distance, first_hops[first])
        for following, cost in edges[vertex].items() if vertex not in no_transit else ():
            if vertex in edges[following]:
                heappush(queue, (distance + cost, first, following))
    return reached


def _graph(database: Database) -> tuple[dict[Vertex, dict[Vertex, int]], set[Vertex]]:
    edges: dict[Vertex, dict[Vertex, int]] = defaultdict(dict)
    no_transit = set()
    for key, router in database.contents(RouterLsa):
        vertex = (lsa.ROUTER, 0, key[2])
        if not router.options & OPTION_V6:
            continue
        if not router.options & OPTION_R:
            no_transit.add(vertex)
        for link in router.links:
            far = {
                POINT_TO_POINT: (lsa.ROUTER, 0, link.neighbor),
                TRANSIT: (lsa.NETWORK, link.neighbor_interface_id, link.neighbor),
            }.get(link.type)
            if far:
                edges[vertex][far] = min(link.metric, edges[vertex].get(far, link.metric))
    for key, network in database.contents(NetworkLsa):
        edges[key] = {(lsa.ROUTER, 0, attached): 0 for attached in network.routers}
    return edges, no_transit
