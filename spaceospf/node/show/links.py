"""The `show` views of neighbors, interfaces and links. Times are in seconds from now, unless they are dates."""

from collections.abc import Sequence
from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Window, window_after
from spaceospf.model.time import format_instant
from spaceospf.node.node import Node
from spaceospf.orbit.tracking import Track
from spaceospf.ospf.fsm import AWAKE, NeighborState
from spaceospf.ospf.space import dormant
from spaceospf.ospf.state.interfaces import Interface, LinkStatus, Neighbor

Row = dict[str, Any]

_DORMANT_AHEAD_S = 1800.0


def neighbors(node: Node) -> list[Row]:
    """List the neighbors that are awake, and then the others in the order in which their links come up."""
    ospf = node.ospf
    rows = [_neighbor(neighbor, node.now) for neighbor in ospf.neighbors()]
    passes = {(area, router): window for area, router, window, _ in reversed(_dormant_passes(node))}
    for interface in ospf.interfaces:
        for router, config in interface.dormant.items():
            neighbor = ospf.new_neighbor(interface, config)
            rows.append(row := _neighbor(neighbor, node.now))
            if window := passes.get((interface.area.id, router)):
                rises_in, sets_in = (round(edge - node.now, 3) for edge in window)
                row.update(link=str(LinkStatus.ADVERTISED), rises_in=rises_in or None, sets_in=sets_in)
    return sorted(rows, key=lambda row: (row["state"] not in AWAKE, not row["sets_in"], row["rises_in"] or 0))


def _dormant_passes(node: Node) -> list[tuple[int, int, Window, float]]:
    """List the area, the router ID, the window and the delay of each coming pass of a dormant neighbor."""
    areas, ospf = node.topology.areas, node.ospf
    return [
        (area.id, *each) for area in areas for each in dormant.coming_passes(ospf, area, _DORMANT_AHEAD_S)
    ]


def _neighbor(neighbor: Neighbor, now: float) -> Row:
    link, new_lsas = neighbor.link, neighbor.flooding.new_lsas
    window = window_after(link.two_way_windows, now) if link else None
    return {
        "router_id": dotted(neighbor.id),
        "name": str(neighbor),
        "state": str(neighbor.state),
        "interface": neighbor.interface.name,
        "area": dotted(neighbor.interface.area.id),
        "address": neighbor.address,
        "priority": neighbor.declaration.priority if neighbor.state in AWAKE else None,
        "dead_in": _dead_in(neighbor, now),
        "link": str(link.status) if link and window else None,
        "rises_in": round(window[0] - now, 3) if window and window[0] > now else None,
        "sets_in": round(window[1] - now, 3) if window else None,
        "delay": link.delay_s if link and window else None,
        "new_lsas": len(new_lsas)
        if neighbor.state is NeighborState.SLEEPING and new_lsas is not None
        else None,
        "past_threshold": new_lsas is None,
        "floods": neighbor.is_adjacent and neighbor.flooding.floods_at(now),
        "unacknowledged": neighbor.flooding.backlog,
        "clock_offset": neighbor.clock_offset_s,
        "is_restarting": neighbor.helper.is_active,
        "do_not_advertise": neighbor.do_not_advertise,
        "reason": neighbor.history[-1].reason if neighbor.history else "no Hello has been received",
    }


def _dead_in(neighbor: Neighbor, now: float) -> float | None:
    """Return how much longer the neighbor may be silent, or None if its inactivity timer is not running."""
    if neighbor.state not in AWAKE or neighbor.helper.is_active:
        return None
    return round(max(0.0, neighbor.last_received + neighbor.hello.idle_s + neighbor.hello.dead_s - now), 3)


def interfaces(node: Node) -> list[Row]:
    return [_interface(interface) for interface in node.ospf.interfaces]


def _interface(interface: Interface) -> Row:
    config, declared = interface.config, interface.election.declaration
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
        "designated": dotted(declared.designated) if declared.designated else None,
        "backup": dotted(declared.backup) if declared.backup else None,
        "full": sum(neighbor.state is NeighborState.FULL for neighbor in interface.neighbors.values()),
        "keys": [key.id for key in config.key],
        "sending_key": interface.keychain.sending_key(interface.timers.now),
    }


def schedule(node: Node) -> list[Row]:
    """List the predicted contact windows and the planned outages of our links, in order of time."""
    now = node.now

    def row(name: str, interface: Interface, what: str, window: Window, delay_s: float | None) -> Row:
        return {
            "neighbor": name,
            "interface": interface.name,
            "what": what,
            "start": format_instant(window[0]),
            "end": format_instant(window[1]),
            "starts_in": round(max(0.0, window[0] - now), 3),
            "ends_in": round(window[1] - now, 3),
            "delay": delay_s,
        }

    rows = []
    for link in node.ospf.links():
        name, interface = str(link.neighbor), link.neighbor.interface
        for window in (each for each in link.two_way_windows if each[1] > now):
            rows.append(row(name, interface, "view", window, link.tx_schedule.delay_at(max(window[0], now))))
        rows += [row(name, interface, "outage", each, None) for each in link.planned_outages if each[1] > now]
    for area, router, window, delay_s in _dormant_passes(node):
        interface = next(each for each in node.ospf.areas[area].interfaces if router in each.dormant)
        rows.append(
            row(
                interface.dormant[router].name or node.ospf.name_of(router),
                interface,
                "view",
                window,
                delay_s,
            )
        )
    return sorted(rows, key=lambda row: (row["starts_in"], row["ends_in"]))


def antennas(node: Node) -> list[Row]:
    """List the current and planned tracks of a ground station's antennas."""
    return antenna_rows(node, node.ospf.antennas.tracks if node.ospf.antennas else ())


def antenna_rows(node: Node, tracks: Sequence[Track]) -> list[Row]:
    names = {link.neighbor.id: str(link.neighbor) for link in node.ospf.links()}
    return [
        {
            "antenna": track.antenna + 1,
            "neighbor": names.get(track.satellite, dotted(track.satellite)),
            "router_id": dotted(track.satellite),
            "start": format_instant(track.start),
            "acquired": format_instant(track.acquired),
            "end": format_instant(track.end),
            "starts_in": round(max(0.0, track.start - node.now), 3),
            "ends_in": round(track.end - node.now, 3),
        }
        for track in tracks
        if track.end > node.now
    ]


def history(node: Node) -> list[Row]:
    """List the most recent state changes of each neighbor, oldest first."""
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
