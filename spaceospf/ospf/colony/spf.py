"""The shortest-path tree of a colony area, with every equal-cost first hop (RFC 2328 16.1, RFC 5340 4.8.1)."""

from collections import defaultdict
from collections.abc import Iterator
from heapq import heappop, heappush
from typing import NamedTuple

from spaceospf.ospf.colony.lsas import router_links
from spaceospf.ospf.fsm import TWO_WAY
from spaceospf.ospf.state.interfaces import Area, Interface
from spaceospf.ospf.state.lsdb import Lsdb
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
"""For a router, the key of its Router-LSA with Link State ID 0. For a network, the key of its Network-LSA."""


class Hop(NamedTuple):
    """A next hop. `address` is empty for a directly attached network."""

    interface: str
    address: str = ""
    neighbor: int = 0


class Reached(NamedTuple):
    cost: int
    hops: frozenset[Hop]


def router_vertex(router_id: int) -> Vertex:
    return Vertex(lsa.ROUTER, 0, router_id)


def leading_router_lsas(database: Lsdb) -> dict[int, RouterLsa]:
    """Each router's Router-LSA with the lowest Link State ID, which gives its options and flags (RFC 5340 4.8.1)."""
    lowest_last = sorted(database.contents(RouterLsa), key=lambda item: -item[0].ls_id)
    return {key.adv_router: content for key, content in lowest_last}


def shortest_path_tree(router_id: int, area: Area) -> dict[Vertex, Reached]:
    edges, no_transit = _graph(area.database)
    root, interfaces = router_vertex(router_id), {each.name: each for each in area.interfaces}
    reached: dict[Vertex, Reached] = {}
    # At equal cost, networks come first. Otherwise a router would miss the next hops through the network.
    queue: list[tuple[int, bool, Vertex]] = []

    def reach(vertex: Vertex, cost: int, hops: frozenset[Hop]) -> None:
        known = reached.get(vertex)
        if hops and vertex != root and (known is None or cost < known.cost):
            reached[vertex] = Reached(cost, hops)
            heappush(queue, (cost, vertex.type == lsa.ROUTER, vertex))
        elif known and cost == known.cost:
            reached[vertex] = Reached(cost, known.hops | hops)

    # Our own links are taken from the interfaces, since MinLSInterval may be delaying our Router-LSA.
    for interface in area.interfaces:
        for vertex, hop in _first_hops(router_id, interface):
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
                    hop
                    if hop.address
                    else _hop_across_network(interfaces[hop.interface], following.adv_router)
                    for hop in hops
                )
                reach(following, cost + step, frozenset(hop for hop in onward if hop.address))
    return reached


def _first_hops(router_id: int, interface: Interface) -> Iterator[tuple[Vertex, Hop]]:
    for link in router_links(router_id, interface):
        if link.type == TRANSIT:
            yield _far_end(link), Hop(interface.name)
        elif address := interface.neighbors[link.neighbor].address:
            yield _far_end(link), Hop(interface.name, address, link.neighbor)


def _hop_across_network(interface: Interface, router_id: int) -> Hop:
    """The next hop to a router on an attached network, from its Hello or else its Link-LSA (RFC 5340 4.8.2)."""
    neighbor = interface.neighbors.get(router_id)
    if neighbor and neighbor.address and (neighbor.state in TWO_WAY or neighbor.is_full):
        return Hop(interface.name, neighbor.address, router_id)
    if neighbor:
        return Hop(interface.name)  # We have lost this neighbor, although the DR may still list it.
    links = (link for key, link in interface.link_database.contents(LinkLsa) if key.adv_router == router_id)
    return Hop(interface.name, next((link.address for link in links), ""), router_id)


def _far_end(link: RouterLink) -> Vertex:
    if link.type == TRANSIT:
        return Vertex(lsa.NETWORK, link.neighbor_interface_id, link.neighbor)
    return router_vertex(link.neighbor)


def _graph(database: Lsdb) -> tuple[dict[Vertex, dict[Vertex, int]], set[Vertex]]:
    edges: dict[Vertex, dict[Vertex, int]] = defaultdict(dict)
    no_transit, leading = set(), leading_router_lsas(database)
    for key, router in database.contents(RouterLsa):
        vertex, options = router_vertex(key.adv_router), leading[key.adv_router].options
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
