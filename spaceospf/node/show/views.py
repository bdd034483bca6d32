"""What `show` prints: a node's state as rows of plain values. Times are seconds from now."""

from collections.abc import Callable
from ipaddress import IPv6Network

import msgspec

from spaceospf.dtn import show as dtn_views
from spaceospf.model.areas import is_below, label
from spaceospf.model.ids import dotted
from spaceospf.model.schedule import window_after
from spaceospf.node.node import Node
from spaceospf.node.show.links import Row, history, interfaces, schedule
from spaceospf.orbit.trajectory import States
from spaceospf.ospf.area import Area
from spaceospf.ospf.fsm import AWAKE, NeighborState
from spaceospf.ospf.lsdb import LsdbEntry
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, ROUTER, SPACE_ROUTER, TYPE_NAMES
from spaceospf.ospf.wire.lsa_area import MembershipLsa, SummaryLsa
from spaceospf.ospf.wire.lsa_ospfv3 import (
    ExternalLsa,
    InterAreaPrefixLsa,
    InterAreaRouterLsa,
    IntraAreaPrefixLsa,
    LinkLsa,
    NetworkLsa,
    RouterLsa,
)
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceLinkLsa, SpaceRouterLsa

_ROUTE_TYPES = ("intra-area", "inter-area", "external 1", "external 2")


def neighbors(node: Node) -> list[Row]:
    """Those that are awake first, and then the rest as they will rise."""
    rows = [_neighbor(neighbor, node.ospf.timers.now) for neighbor in node.ospf.neighbors()]
    return sorted(rows, key=lambda row: (row["state"] not in AWAKE, not row["sets_in"], row["rises_in"] or 0))


def _neighbor(neighbor: Neighbor, now: float) -> Row:
    link, missed = neighbor.link, neighbor.flooding.new_lsas
    view = window_after(link.views, now) if link else None
    return {
        "router_id": dotted(neighbor.id),
        "name": str(neighbor),
        "state": str(neighbor.state),
        "interface": neighbor.interface.name,
        "area": dotted(neighbor.interface.area.id),
        "address": neighbor.address,
        "link": str(link.status) if link and view else None,
        "rises_in": round(view[0] - now, 3) if view and view[0] > now else None,
        "sets_in": round(view[1] - now, 3) if view else None,
        "delay": link.delay_s if link and view else None,
        "new_lsas": len(missed) if neighbor.state is NeighborState.SLEEPING and missed is not None else None,
        "past_threshold": missed is None,
        "unacknowledged": neighbor.flooding.backlog,
        "clock_offset": neighbor.clock_offset_s,
        "is_restarting": neighbor.grace.is_helped,
        "do_not_advertise": neighbor.do_not_advertise,
        "reason": neighbor.history[-1].reason if neighbor.history else "it has not been heard",
    }


def routes(node: Node) -> list[Row]:
    return [
        {
            "prefix": prefix,
            "router": node.ospf.name_of(hop.origin),
            "neighbor": node.ospf.name_of(hop.neighbor),
            "via": hop.address,
            "interface": hop.interface,
            "type": _ROUTE_TYPES[node.colony.table.prefixes[prefix].kind]
            if hop == node.colony.next_hop(prefix)
            else "space",
            "next_hops": [{"via": each.address, "interface": each.interface} for each in (hop, *hop.others)],
        }
        for prefix, hop in sorted(node.routes.items(), key=lambda route: IPv6Network(route[0]))
    ]


def database(node: Node) -> list[Row]:
    router = node.ospf
    scopes = [
        *((f"area {label(area.id)}", area.database) for area in router.areas.values()),
        *((f"link {interface}", interface.link_database) for interface in router.interfaces),
        ("domain", router.external_database),
        ("space", router.space_database),
    ]
    return [
        {"scope": scope, **_lsa(node, entry)}
        for scope, held in scopes
        for _, entry in sorted(held.entries.items(), key=lambda item: (item[0][2], item[0]))
    ]


def _lsa(node: Node, entry: LsdbEntry) -> Row:
    now, content = node.ospf.timers.now, entry.content
    header = entry.header(now)
    summary = "flushed" if entry.is_flushed else ""
    match content:
        case SpaceLinkLsa():
            state = "withdrawn" if content.withdrawn else f"{len(content.schedule.segments)} tuples"
            summary = f"{node.ospf.name_of(header.router)} to {node.ospf.name_of(header.id)}: {state}"
        case SpaceRouterLsa():
            summary = " ".join([content.name, *(entry.prefix for entry in content.prefixes)])
        case SummaryLsa():
            side = "outside" if content.is_outside else "below"
            summary = (
                f"{content.about.name or dotted(header.id)} {side}, by {node.ospf.name_of(header.router)}"
            )
        case MembershipLsa():
            summary = " ".join(
                [content.name, *(label(membership.area) for membership in content.memberships)]
            )
        case IntraAreaPrefixLsa() | LinkLsa() | PrefixLsa():
            summary = " ".join(entry.prefix for entry in content.prefixes)
        case ExternalLsa() | InterAreaPrefixLsa():
            summary = f"{content.entry.prefix} at {content.metric}"
        case InterAreaRouterLsa():
            summary = f"{dotted(content.router)} at {content.metric}"
        case NetworkLsa():
            summary = " ".join(map(dotted, content.routers))
        case RouterLsa():
            summary = " ".join(dotted(link.neighbor) for link in content.links)
    return {
        "type": TYPE_NAMES.get(header.type, f"{header.type:#06x}"),
        "id": dotted(header.id),
        "router_id": dotted(header.router),
        "sequence": f"{header.sequence & 0xFFFFFFFF:#010x}",
        "age": header.age & ~DO_NOT_AGE,
        "expires_in": round(entry.expires - now) if entry.expires < float("inf") else None,
        "summary": summary,
    }


def areas(node: Node) -> list[Row]:
    """Every area heard of, parents first. Of one that we are not in, only the border routers are known."""
    router, now = node.ospf, node.ospf.timers.now
    members = {
        area.id: {
            key[2]: router.name_of(key[2])
            for key in area.database.entries
            if key[0] in (ROUTER, SPACE_ROUTER)
        }
        for area in router.areas.values()
    }
    colonies = {area.id for area in router.areas.values() if area.KIND == "colony"}
    for (_, _, origin), lsa in router.space_database.contents(MembershipLsa):
        for area, start, end, _, _ in (m for m in lsa.memberships if m.area not in colonies):
            members.setdefault(area, {})[origin] = lsa.name or dotted(origin)
            if not start <= now < end:
                del members[area][origin]

    rows = []
    for area, names in sorted(members.items()):
        above = [
            other for other in members.keys() - colonies if is_below(area, other) and area not in colonies
        ]
        own = router.areas.get(area)
        rows.append(
            {
                "area": dotted(area),
                "name": label(area),
                "parent": dotted(max(above)) if above else None,
                "depth": len(above),
                "kind": "colony" if area in colonies else "space",
                "interfaces": [interface.name for interface in own.database.interfaces] if own else [],
                "members": sorted(names.values()),
                "borders": sorted(
                    name for i, name in names.items() if any(i in members[other] for other in above)
                ),
                "routers": len(names),
                "lsas": len(own.database.entries) if own else None,
            }
        )
    return rows


def routers(node: Node) -> list[Row]:
    """The Space Routers list."""
    rows = []
    for router_id, known in sorted(node.ospf.space_routers.routers.items()):
        trajectory = known.trajectory if known else None
        parameters = msgspec.structs.asdict(trajectory) if trajectory else {}
        if isinstance(trajectory, States):
            states = [state for segment in trajectory.segments for state in segment]
            parameters = {"states": len(states), "first": states[0][0], "last": states[-1][0]}
        rows.append(
            {
                "router_id": dotted(router_id),
                "name": node.ospf.name_of(router_id),
                "method": type(trajectory).__name__.lower() if trajectory else None,
                "body": trajectory.body if trajectory else None,
                "parameters": {name: float(value) for name, value in parameters.items() if name != "body"},
            }
        )
    return rows


def counted(node: Node) -> dict[str, int]:
    """The counters, and what the store holds now."""
    held = dtn_views.gauges(node.dtn) if node.dtn else {}
    return {**node.log.counters, **held, "worst_lag_ms": round(node.worst_lag_s * 1000)}


def counters(node: Node) -> list[Row]:
    return [{"counter": name, "value": value} for name, value in sorted(counted(node).items())]


def bundles(node: Node) -> list[Row]:
    return dtn_views.bundles(node.dtn) if node.dtn else []


def transfers(node: Node) -> list[Row]:
    return dtn_views.transfers(node.dtn) if node.dtn else []


def contacts(node: Node) -> list[Row]:
    return dtn_views.contacts(node.dtn) if node.dtn else []


def _digest(area: Area) -> int:
    return hash(frozenset([e.lsa.header[1:6] for e in area.database.entries.values() if not e.is_flushed]))


STATUS: dict[str, Callable[[Node], object]] = {
    "digests": lambda node: {number: _digest(area) for number, area in node.ospf.areas.items()},
    "busy": lambda node: not node.routes_are_current or any(d.own.is_waiting for d in node.ospf.databases()),
    "states": lambda node: {
        number: {n.id: str(n.state) for n in area.database.neighbors()}
        for number, area in node.ospf.areas.items()
    },
    "next_hops": lambda node: {hop.origin: hop.neighbor for hop in node.routes.values()},
    "counters": counted,
}
"""What a shell needs in order to judge convergence."""


def status(node: Node) -> Row:
    return {name: read(node) for name, read in STATUS.items()}


VIEWS: dict[str, Callable[[Node], list[Row]]] = {
    view.__name__: view
    for view in (
        neighbors,
        interfaces,
        schedule,
        history,
        routes,
        database,
        areas,
        routers,
        counters,
        bundles,
        transfers,
        contacts,
    )
}
