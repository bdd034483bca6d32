"""The `show` views of the LSDBs: LSAs, areas, the Space Routers list, and differences in routing parameters."""

import msgspec

from spaceospf.model.areas import is_below, label
from spaceospf.model.ids import dotted
from spaceospf.node.node import Node
from spaceospf.node.show.links import Row
from spaceospf.orbit.trajectory import States
from spaceospf.ospf.space import parameter_check
from spaceospf.ospf.state.interfaces import SpaceArea
from spaceospf.ospf.state.lsdb import LsdbEntry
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


def database(node: Node) -> list[Row]:
    ospf = node.ospf
    scopes = [
        *((f"area {label(area.id)}", area.database) for area in ospf.areas.values()),
        *((f"link {interface}", interface.link_database) for interface in ospf.interfaces),
        ("domain", ospf.external_database),
        ("space", ospf.space_database),
    ]
    return [
        {"scope": scope, **_lsa_row(node, entry)}
        for scope, lsdb in scopes
        for _, entry in sorted(lsdb.entries.items(), key=lambda item: (item[0][2], item[0]))
    ]


def _lsa_row(node: Node, entry: LsdbEntry) -> Row:
    now, content = node.now, entry.content
    header = entry.header(now)
    summary = "flushed" if entry.is_flushed else ""
    match content:
        case SpaceLinkLsa():
            state = "withdrawn" if content.withdrawn else f"{len(content.schedule.segments)} tuples"
            summary = f"{node.ospf.name_of(header.router)} to {node.ospf.name_of(header.id)}: {state}"
        case SpaceRouterLsa():
            summary = " ".join([content.name, *(entry.prefix for entry in content.prefixes)])
            if content.causes and (count := content.causes.listed_count):
                summary += f", {count} neighbor{'s' if count > 1 else ''}"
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
    """List all known areas, parents first. For an area that we are not in, only the ABRs are known."""
    ospf, now = node.ospf, node.now
    members = {
        area.id: {
            key.adv_router: ospf.name_of(key.adv_router)
            for key in area.database.entries
            if key.type in (ROUTER, SPACE_ROUTER)
        }
        for area in ospf.areas.values()
    }
    colonies = {area.id for area in ospf.areas.values() if area.KIND == "colony"}
    for (_, _, origin), lsa in ospf.space_database.contents(MembershipLsa):
        for area, start, end, _, _ in (m for m in lsa.memberships if m.area not in colonies):
            members.setdefault(area, {})[origin] = lsa.name or dotted(origin)
            if not start <= now < end:
                del members[area][origin]

    rows = []
    for area, names in sorted(members.items()):
        above = [
            other for other in members.keys() - colonies if is_below(area, other) and area not in colonies
        ]
        own = ospf.areas.get(area)
        rows.append(
            {
                "area": dotted(area),
                "name": label(area),
                "parent": dotted(max(above)) if above else None,
                "depth": len(above),
                "kind": "colony" if area in colonies else "space",
                "interfaces": [interface.name for interface in own.interfaces] if own else [],
                "members": sorted(names.values()),
                "borders": sorted(
                    name for i, name in names.items() if any(i in members[other] for other in above)
                ),
                "routers": len(names),
                "lsas": len(own.database.entries) if own else None,
            }
        )
    return rows


def mismatches(node: Node) -> list[Row]:
    """List each routing parameter in which another router of a space area differs from us."""
    return [
        {
            "area": dotted(area.id),
            "router_id": dotted(each.router),
            "name": node.ospf.name_of(each.router),
            "key": each.key,
            "theirs": each.theirs,
            "ours": each.ours,
        }
        for area in node.ospf.areas.values()
        if isinstance(area, SpaceArea)
        for each in parameter_check.mismatches(node.ospf, area)
    ]


def routers(node: Node) -> list[Row]:
    """List each router in the Space Routers list, with its trajectory."""
    rows = []
    for router_id, coordinates in sorted(node.ospf.space_routers.routers.items()):
        trajectory = coordinates.trajectory if coordinates else None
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
