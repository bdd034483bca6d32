"""What `show` prints: a node's state as rows of plain values. Times are seconds from now."""

from collections.abc import Callable
from ipaddress import IPv6Network
from typing import Any

import msgspec

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import window_after
from spaceospf.node.node import Node
from spaceospf.ospf.database import Entry
from spaceospf.ospf.neighbor import Neighbor
from spaceospf.ospf.states import AWAKE, State
from spaceospf.ospf.wire.lsa import DO_NOT_AGE, TYPE_NAMES
from spaceospf.ospf.wire.space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.ospf.wire.stock import IntraAreaPrefixLsa, RouterLsa

Row = dict[str, Any]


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
        "address": neighbor.address,
        "link": str(link.status) if link and view else None,
        "rises_in": round(view[0] - now, 3) if view and view[0] > now else None,
        "sets_in": round(view[1] - now, 3) if view else None,
        "delay": link.delay_s if link and view else None,
        "new_lsas": len(missed) if neighbor.state is State.SLEEPING and missed is not None else None,
        "past_threshold": missed is None,
        "unacknowledged": neighbor.flooding.backlog,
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
        }
        for prefix, hop in sorted(node.routes.items(), key=lambda route: IPv6Network(route[0]))
    ]


def database(node: Node) -> list[Row]:
    router = node.ospf
    scopes = [
        *((f"area {dotted(area.id)}", area.database) for area in router.areas.values()),
        *((f"link {interface.name}", interface.link_database) for interface in router.interfaces.values()),
        ("domain", router.external_database),
    ]
    return [
        {"scope": scope, **_lsa(node, entry)}
        for scope, held in scopes
        for _, entry in sorted(held.entries.items(), key=lambda item: (item[0][2], item[0]))
    ]


def _lsa(node: Node, entry: Entry) -> Row:
    now, content = node.ospf.timers.now, entry.content
    header = entry.header(now)
    summary = "flushed" if entry.is_flushed else ""
    match content:
        case SpaceLinkLsa():
            state = "withdrawn" if content.withdrawn else f"{len(content.schedule.segments)} tuples"
            summary = f"{node.ospf.name_of(header.router)} to {node.ospf.name_of(header.id)}: {state}"
        case SpaceRouterLsa():
            summary = " ".join([content.name, *(entry.prefix for entry in content.prefixes)])
        case IntraAreaPrefixLsa():
            summary = " ".join(entry.prefix for entry in content.prefixes)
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
    return [
        {
            "area": dotted(area.id),
            "kind": area.KIND,
            "interfaces": [interface.name for interface in area.database.interfaces],
            "routers": len({key[2] for key in area.database.entries}),
            "lsas": len(area.database.entries),
        }
        for area in node.ospf.areas.values()
    ]


def routers(node: Node) -> list[Row]:
    """The Space Routers list."""
    rows = []
    for router_id, known in sorted(node.ospf.almanac.routers.items()):
        trajectory = known.trajectory if known else None
        parameters = msgspec.structs.asdict(trajectory) if trajectory else {}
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


def counters(node: Node) -> list[Row]:
    return [{"counter": name, "value": value} for name, value in sorted(node.ospf.counters.items())]


def status(node: Node) -> Row:
    """What a shell needs in order to judge convergence."""
    held = (entry for area in node.ospf.areas.values() for entry in area.database.entries.values())
    return {
        "digest": hash(frozenset(entry.lsa.header[1:6] for entry in held if not entry.is_flushed)),
        "busy": not node.routes_are_current or any(d.own.is_waiting for d in node.ospf.databases()),
        "states": {neighbor.id: str(neighbor.state) for neighbor in node.ospf.neighbors()},
        "next_hops": {hop.origin: hop.neighbor for hop in node.routes.values()},
        "counters": dict(node.ospf.counters),
    }


VIEWS: dict[str, Callable[[Node], list[Row]]] = {
    view.__name__: view for view in (neighbors, routes, database, areas, routers, counters)
}
