"""The shortest-path tree of a colony area, with every equal-cost first hop (RFC 2328 16.1, RFC 5340 4.8.1)."""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from typing import NamedTuple

from spaceospf.ospf.colony.area import router_links
from spaceospf.ospf.fsm import TWO_WAY
from spaceospf.ospf.interface import Interface
from spaceospf.ospf.lsdb import Lsdb
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lsa_ospfv3 import (
    POINT_TO_POINT,
    TRANSIT,
    VIRTUAL,
    LinkLsa,
    NetworkLsa,
    RouterLink,
    RouterLsa,
)
from spaceospf.ospf.wire.packets import OPTION_R, OPTION_V6

Vertex = lsa.LsaKey
"""A router is `(ROUTER, 0, its ID)`, and a network is the key of its Network-LSA."""


class Hop(NamedTuple):
    """`address` is empty for a network that the interface is on."""

    interface: str
    address: str = ""
    neighbor: int = 0


class Reached(NamedTuple):
    cost: int
    hops: frozenset[Hop]


def router_vertex(router_id: int) -> Vertex:
    return (lsa.ROUTER, 0, router_id)


def leading_router_lsas(database: Lsdb) -> dict[int, RouterLsa]:
    """Of several from one router, the one with the lowest ID has its options and flags (RFC 5340 4.8.1)."""
    lowest_last = sorted(database.contents(RouterLsa), key=lambda item: -item[0][1])
    return {key[2]: content for key, content in lowest_last}


def shortest_path_tree(database: Lsdb) -> dict[Vertex, Reached]:
    edges, no_transit = _graph(database)
    root, interfaces = router_vertex(database.router.id), {each.name: each for each in database.interfaces}
    reached: dict[Vertex, Reached] = {}
    # At equal cost a network goes before a router, or the router would miss the hops that lead through it.
    queue: list[tuple[int, bool, Vertex]] = []

    def reach(vertex: Vertex, cost: int, hops: frozenset[Hop]) -> None:
        known = reached.get(vertex)
        if hops and vertex != root and (known is None or cost < known.cost):
            reached[vertex] = Reached(cost, hops)
            heappush(queue, (cost, vertex[0] == lsa.ROUTER, vertex))
        elif known and cost == known.cost:
            reached[vertex] = Reached(cost, known.hops | hops)

    # Our own links are taken from the interfaces, since MinLSInterval may be holding back our Router-LSA.
    for interface in database.interfaces:
        for vertex, hop in _first_hops(interface):
            if root in edges[vertex]:
                reach(vertex, interface.config.cost, frozenset([hop]))
    while queue:
        cost, _, vertex = heappop(queue)
        if cost > reached[vertex].cost or vertex in no_transit:
            continue
        hops = reached[vertex].hops
        for following, step in edges[vertex].items():
            if vertex in edges[following]:
                onward = (
                    hop if hop.address else _across(interfaces[hop.interface], following[2]) for hop in hops
                )
                reach(following, cost + step, frozenset(hop for hop in onward if hop.address))
    return reached


def _first_hops(interface: Interface) -> Iterator[tuple[Vertex, Hop]]:
    for link in router_links(interface):
        if link.type == TRANSIT:
            yield _far_end(link), Hop(interface.name)
        elif address := interface.neighbors[link.neighbor].address:
            yield _far_end(link), Hop(interface.name, address, link.neighbor)


def _across(interface: Interface, router_id: int) -> Hop:
    """The hop to a router on our own network, by its Hello or else its Link-LSA (RFC 5340 4.8.2)."""
    neighbor = interface.neighbors.get(router_id)
    if neighbor and neighbor.address and (neighbor.state in TWO_WAY or neighbor.is_full):
        return Hop(interface.name, neighbor.address, router_id)
    if neighbor:
        return Hop(interface.name)  # We have lost it, which the designated router may not have yet.
    links = (link for key, link in interface.link_database.contents(LinkLsa) if key[2] == router_id)
    return Hop(interface.name, next((link.address for link in links), ""), router_id)


def _far_end(link: RouterLink) -> Vertex:
    if link.type == TRANSIT:
        return (lsa.NETWORK, link.neighbor_interface_id, link.neighbor)
    return router_vertex(link.neighbor)


def _graph(database: Lsdb) -> tuple[dict[Vertex, dict[Vertex, int]], set[Vertex]]:
    edges: dict[Vertex, dict[Vertex, int]] = defaultdict(dict)
    no_transit, leading = set(), leading_router_lsas(database)
    for key, router in database.contents(RouterLsa):
        vertex, options = router_vertex(key[2]), leading[key[2]].options
        if not options & OPTION_V6:
            continue
        if not options & OPTION_R:
            no_transit.add(vertex)
        for link in router.links:
            if link.type in (POINT_TO_POINT, TRANSIT, VIRTUAL):
                far = _far_end(link)
                edges[vertex][far] = min(link.metric, edges[vertex].get(far, link.metric))
    for key, network in database.contents(NetworkLsa):
        edges[key] = {router_vertex(attached): 0 for attached in network.routers}
    return edges, no_transit
