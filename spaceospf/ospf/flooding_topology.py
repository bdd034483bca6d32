"""Choosing the links on which LSAs are flooded (RFC 9667, with a distributed algorithm of our own).

A link floods unless neither end requests it. Each router decides from the links within three hops of it, so nothing
depends on the size of the area. docs/protocol/flooding.md gives the rules, and shows why the flooding topology stays
connected after any one failure.
"""

import math
from collections import defaultdict
from collections.abc import Hashable, Iterable
from functools import lru_cache

from spaceospf.orbit.trajectory import Kepler, Sgp4
from spaceospf.ospf import offers, transmit
from spaceospf.ospf.fsm import ADJACENT, NeighborState
from spaceospf.ospf.state.instance import InstanceState
from spaceospf.ospf.state.interfaces import Neighbor
from spaceospf.ospf.state.sparse_flooding import SparseLink
from spaceospf.ospf.wire.sparse_flooding import MAX_LISTED_LINKS, FloodingReply, FloodingStatus, LinkLists

_REVIEW_DELAY_S = 0.01
_MAX_DETOUR_HOPS = 5
_DETOURS = _LINKS_PER_SHELL = 2

Links = dict[Neighbor, SparseLink]


def neighbor_changed(ospf: InstanceState, neighbor: Neighbor) -> None:
    """Call this after each change of a space neighbor's state."""
    lists = neighbor.flooding
    if neighbor.state is NeighborState.EXCHANGE and neighbor.exchange.has_digests:
        lists.support_sparse()
    elif lists.sparse and neighbor.state is not NeighborState.LOADING:
        if neighbor.state not in (*ADJACENT, NeighborState.SLEEPING):
            lists.sparse.reset()
        lists.sparse.review_timer.start_by(ospf.timers.now + _REVIEW_DELAY_S)


def receive_status(ospf: InstanceState, neighbor: Neighbor, status: FloodingStatus) -> None:
    sparse = neighbor.flooding.support_sparse()
    transmit.send(ospf, neighbor, FloodingReply(status.sequence))
    if sparse.is_new(status):
        sparse.received_status = status
        _start_or_stop_flooding(ospf, sparse)
        sparse.review_timer.start_by(ospf.timers.now + _REVIEW_DELAY_S)


def review(ospf: InstanceState, changed: Neighbor) -> None:
    """Decide again on which links of an area we request flooding, and tell the neighbors what has changed."""
    permanent: Links = {}
    passing: Links = {}
    for interface in changed.interface.area.interfaces:
        for neighbor in interface.not_down.values():
            if neighbor.state is not NeighborState.FULL or not (sparse := neighbor.flooding.sparse):
                continue
            sparse.review_timer.stop()
            if offers.sparse_link(neighbor):
                (permanent if _is_permanent(neighbor) else passing)[neighbor] = sparse
            else:
                _set_status(ospf, neighbor, sparse, True)

    own = tuple(
        sorted({each.id for each in permanent}, key=lambda far: rank(ospf.id, far))[:MAX_LISTED_LINKS]
    )
    heard = tuple([each for sparse in permanent.values() for each in _lists_of(sparse)])
    adjacent = {n.id: dict(_lists_of(sparse)).get(n.id, ()) for n, sparse in permanent.items()}
    told = ((ospf.id, own), *((far, adjacent[far]) for far in own if adjacent[far]))
    for neighbor, sparse in permanent.items():
        is_needed = len(own) <= _DETOURS or not has_detours(ospf.id, neighbor.id, own, heard)
        _set_status(ospf, neighbor, sparse, is_needed, links=told)

    is_leaf = not ospf.transit
    uplinks = _choose_uplinks(passing) if is_leaf else set()
    for neighbor, sparse in passing.items():
        if is_leaf:
            _set_status(ospf, neighbor, sparse, neighbor in uplinks, is_leaf=neighbor not in uplinks)
        else:
            is_spared = sparse.received_status is not None and sparse.received_status.is_leaf
            _set_status(ospf, neighbor, sparse, not is_spared or len(own) < _DETOURS)


def _is_permanent(neighbor: Neighbor) -> bool:
    link = neighbor.link
    return bool(link and link.window and link.window[1] >= link.predicted_period[1])


def _lists_of(sparse: SparseLink) -> LinkLists:
    return sparse.received_status.links if sparse.received_status else ()


def _set_status(
    ospf: InstanceState,
    neighbor: Neighbor,
    sparse: SparseLink,
    requests_flooding: bool,
    is_leaf: bool = False,
    links: LinkLists = (),
) -> None:
    if sparse.sent_status == (fields := (requests_flooding, is_leaf, links)):
        return
    sparse.requests_flooding, sparse.sent_status = requests_flooding, fields
    sparse.unanswered = {number: each for number, each in sparse.unanswered.items() if each.keys}
    status = FloodingStatus(sparse.next_sequence(), *fields)
    offers.send_reliably(ospf, neighbor, sparse, status, [])
    _start_or_stop_flooding(ospf, sparse)


def _start_or_stop_flooding(ospf: InstanceState, sparse: SparseLink) -> None:
    if sparse.requests_flooding or sparse.neighbor_requests_flooding:
        if sparse.withholds_from != math.inf:
            sparse.withholds_from = math.inf
            sparse.offer_timer.start_by(ospf.timers.now)
    elif sparse.withholds_from == math.inf:
        sparse.withholds_from = ospf.timers.now


# Permanent links


@lru_cache(maxsize=1024)
def rank(a: int, b: int) -> tuple[int, int, int]:
    """The order in which links are kept, lowest first. Any order would keep the flooding topology connected.

    In a shell that is numbered plane by plane, this one keeps the ring of each plane, and straight rows of links
    from plane to plane. Paths then grow by only a few hops.
    """
    low, difference = min(a, b), abs(a - b)
    slot = low % difference | 1 << 32
    return difference, -(slot & -slot), low


def has_detours(router: int, far: int, own: Iterable[int], heard: LinkLists) -> bool:
    """Whether two short paths of links that rank lower join the ends of a link, and have no other router in common.

    `own` lists the router's neighbors, and `heard` the neighbors of other routers. A link counts only if every
    list of either end has it, so a failure that one end has reported is enough.
    """
    lists: dict[int, set[int]] = {}
    for near, neighbors in heard:
        lists[near] = lists[near].intersection(neighbors) if near in lists else set(neighbors)
    lists[router] = set(own)
    limit, graph = rank(router, far), defaultdict(set)
    for near, others in lists.items():
        for other in others:
            if other != near and near in lists.get(other, (near,)) and rank(near, other) < limit:
                graph[near].add(other)
                graph[other].add(near)
    used: set[int] = set()
    for _ in range(_DETOURS):
        if (between := _shortest_path(graph, router, far, used)) is None:
            return False
        used.update(between)
    return True


def _shortest_path(graph: dict[int, set[int]], start: int, end: int, avoided: set[int]) -> list[int] | None:
    """The routers between `start` and `end`, or None if there is no path within the limit of hops."""
    paths: list[list[int]] = [[start]]
    seen = avoided | {start}
    for path in paths:
        if end in graph[path[-1]]:
            return path[1:]
        if len(path) < _MAX_DETOUR_HOPS:
            following = sorted(graph[path[-1]] - seen)
            seen.update(following)
            paths += [[*path, each] for each in following]
    return None


# Leaves


def _choose_uplinks(links: Links) -> set[Neighbor]:
    """Two links into each shell. A link is kept until it goes down, and the one that lasts longest replaces it."""

    def preference(neighbor: Neighbor) -> tuple[bool, float, int]:
        window = neighbor.link.window if neighbor.link else None
        return not links[neighbor].is_uplink, -window[1] if window else 0.0, neighbor.id

    shells = defaultdict(list)
    for neighbor in sorted(links, key=preference):
        shells[_shell_of(neighbor)].append(neighbor)
    uplinks = {neighbor for members in shells.values() for neighbor in members[:_LINKS_PER_SHELL]}
    for neighbor, sparse in links.items():
        sparse.is_uplink = neighbor in uplinks
    return uplinks


def _shell_of(neighbor: Neighbor) -> Hashable:
    """A value that the satellites of one shell have in common. Any other neighbor has a value of its own."""
    orbit = neighbor.link.remote_trajectory if neighbor.link else None
    if isinstance(orbit, Kepler):
        return orbit.body, round(orbit.inclination_deg, 1), round(orbit.semi_major_axis_km, -1)
    if isinstance(orbit, Sgp4):
        return round(orbit.inclination_deg, 1), round(orbit.mean_motion_rev_day * 30)
    return neighbor
