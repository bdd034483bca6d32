"""What `show` prints of interfaces and links. Times are seconds from now, unless they are dates."""

from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.time import format_instant
from spaceospf.node.node import Node
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.interface import Interface

Row = dict[str, Any]


def interfaces(node: Node) -> list[Row]:
    return [_interface(interface) for interface in node.ospf.interfaces]


def _interface(interface: Interface) -> Row:
    config, vote = interface.config, interface.election.vote
    return {
        "name": interface.name,
        "kind": config.kind,
        "area": dotted(interface.area.id),
        "network": config.network or ("point-to-multipoint" if config.is_multipoint else "point-to-point"),
        "state": "Passive" if config.passive and interface.address else str(interface.election.state),
        "address": interface.address,
        "mtu": interface.mtu if interface.address else None,
        "cost": None if config.is_space else config.cost,
        "hello_interval": config.hello_s,
        "dead_interval": config.dead_s,
        "designated": dotted(vote.designated) if vote.designated else None,
        "backup": dotted(vote.backup) if vote.backup else None,
        "full": sum(neighbor.state is NeighborState.FULL for neighbor in interface.neighbors.values()),
        "keys": [key.id for key in config.key],
        "sending_key": interface.authenticator.sending_key,
    }


def schedule(node: Node) -> list[Row]:
    """Each of our links' predicted views and planned outages, in order of time."""
    now = node.ospf.timers.now
    rows: list[Row] = [
        {
            "neighbor": str(link.neighbor),
            "interface": link.neighbor.interface.name,
            "what": what,
            "start": format_instant(start),
            "end": format_instant(end),
            "starts_in": round(max(0.0, start - now), 3),
            "ends_in": round(end - now, 3),
            "delay": link.sending.delay_at(max(start, now)) if what == "view" else None,
        }
        for link in node.ospf.links()
        for what, windows in (("view", link.views), ("outage", link.planned_outages))
        for start, end in windows
        if end > now
    ]
    return sorted(rows, key=lambda row: (row["starts_in"], row["ends_in"]))


def history(node: Node) -> list[Row]:
    """The latest changes of each neighbor's state, oldest first."""
    changes = [(change, neighbor) for neighbor in node.ospf.neighbors() for change in neighbor.history]
    return [
        {
            "time": format_instant(change.time),
            "neighbor": str(neighbor),
            "router_id": dotted(neighbor.id),
            "interface": neighbor.interface.name,
            "state": str(change.state),
            "event": str(change.event),
            "reason": change.reason,
        }
        for change, neighbor in sorted(changes, key=lambda pair: pair[0].time)
    ]
