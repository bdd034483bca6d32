"""A network during a span of time, as the plain values that the web page draws."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Segment, Window
from spaceospf.node.node import Node
from spaceospf.node.show import lsdb
from spaceospf.node.show.links import Row
from spaceospf.node.show.views import dtn_views
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.tracks import TrajectoryHistory, ground_track, sun_track
from spaceospf.orbit.trajectory import Site

LIVE_BEHIND_S = 600.0
LIVE_AHEAD_S = 3600.0
_BUNDLES_EXAMINED = 200

AntennaTrack = tuple[int, float, float, float]
"""The satellite's router ID, and the times at which the antenna turns to it, has acquired it and leaves it."""


@dataclass(frozen=True, slots=True)
class RouterView:
    """One router. `trajectories` gives each trajectory with its start time, and `down_times` when it is off.

    `antennas` is the number of a ground station's antennas, if that is limited.
    """

    name: str
    trajectories: TrajectoryHistory = ()
    down_times: Sequence[Window] = ()
    transit: bool = True
    antennas: int | None = None
    antenna_tracks: Sequence[AntennaTrack] = ()


@dataclass(frozen=True, slots=True)
class NetworkView:
    """The routers, links and areas of a network.

    `segments` has the schedule of each direction of each link, by the router IDs of its ends. Those IDs are
    keys of `routers`. For the directions in `near`, the page computes the exact light time from the positions.
    """

    title: str
    origin: float
    span: Window
    routers: Mapping[int, RouterView]
    segments: Mapping[tuple[int, int], Sequence[Segment]]
    areas: list[Row]
    near: Container[tuple[int, int]] = ()

    def fields(self) -> dict[str, Any]:
        """Return the JSON fields for the page, with times in seconds from `origin`.

        Each link is a list of five items: the indexes of its two ends in `routers`, whether it is the same in
        both directions, a flat list with the start, end and delay of each segment, and whether it is `near`.
        """
        indexes = {router_id: index for index, router_id in enumerate(self.routers)}
        bodies = dict.fromkeys(
            view.trajectories[-1][1].body for view in self.routers.values() if view.trajectories
        )
        links = []
        for (a, b), segments in self.segments.items():
            is_symmetric = segments == self.segments.get((b, a))
            if (a < b or not is_symmetric) and (flat := self._flat(segments)):
                links.append([indexes[a], indexes[b], is_symmetric, flat, (a, b) in self.near])
        return {
            "title": self.title,
            "origin": self.origin,
            "span": self._relative(self.span),
            "routers": [self._router_fields(router_id, indexes) for router_id in self.routers],
            "suns": {body: sun_track(body, *self.span) for body in bodies},
            "radii_km": {body: BODIES[body].radius_km for body in bodies},
            "links": links,
            "areas": self.areas,
        }

    def _relative(self, window: Window) -> list[float]:
        return [round(min(max(edge, self.span[0]), self.span[1]) - self.origin, 3) for edge in window]

    def _flat(self, segments: Iterable[Segment]) -> list[float]:
        cut = ((*self._relative(segment[:2]), round(segment[2], 6)) for segment in sorted(segments))
        return [value for piece in cut if piece[0] < piece[1] for value in piece]

    def _router_fields(self, router_id: int, indexes: Mapping[int, int]) -> Row:
        view = self.routers[router_id]
        last = view.trajectories[-1][1] if view.trajectories else None
        track, radii_km = ground_track(view.trajectories, *self.span) if last else ("", [])
        antenna_tracks = [
            [indexes[satellite], *(round(time - self.origin, 3) for time in times)]
            for satellite, *times in view.antenna_tracks
            if satellite in indexes and times[-1] > self.span[0] and times[0] < self.span[1]
        ]
        return ({"antennas": view.antennas, "antenna_tracks": antenna_tracks} if view.antennas else {}) | {
            "name": view.name,
            "id": dotted(router_id),
            "body": last.body if last else None,
            "is_site": isinstance(last, Site),
            "transit": view.transit,
            "track": track,
            "radii_km": radii_km,
            "dead": [[a - self.origin, min(b, self.span[1] + 1) - self.origin] for a, b in view.down_times],
        }


def network_view(node: Node) -> NetworkView:
    """Return the network as one router knows it, with that router first.

    The result does not refer to the `Node`, so another thread can use it.
    """
    ospf, now = node.ospf, node.now
    segments: dict[tuple[int, int], list[Segment]] = defaultdict(list)
    for a, b, segment in node.topology.segments(lambda _: True):
        segments[a, b].append(segment)
    known = [*ospf.space_routers.routers, *(end for pair in segments for end in pair)]
    known += [neighbor.id for neighbor in ospf.neighbors()]
    routers, non_transit = {}, node.topology.non_transit()
    for router_id in dict.fromkeys([ospf.id, *sorted(known)]):
        coordinates = ospf.coordinates if router_id == ospf.id else ospf.space_routers.routers.get(router_id)
        trajectories = [(now, coordinates.trajectory)] if coordinates and coordinates.trajectory else []
        routers[router_id] = RouterView(
            ospf.name_of(router_id), trajectories, transit=router_id not in non_transit
        )
    if planner := ospf.antennas:
        tracks = [(each.satellite, each.start, each.acquired, each.end) for each in planner.tracks]
        routers[ospf.id] = replace(routers[ospf.id], antennas=planner.count, antenna_tracks=tracks)
    areas = [
        {"name": row["name"], "depth": row["depth"], "members": [[name] for name in row["members"]]}
        for row in lsdb.areas(node)
    ]
    span = (now - LIVE_BEHIND_S, now + LIVE_AHEAD_S)
    return NetworkView(routers[ospf.id].name, now, span, routers, segments, areas)


def live_status(node: Node) -> Row:
    """Return what a live page polls for: the time, each neighbor's recent state changes and the stored bundles."""
    changes = [
        [change.time, dotted(neighbor.id), str(neighbor.interface), str(change.state), change.reason]
        for neighbor in node.ospf.neighbors()
        for change in neighbor.history
    ]
    return {"now": node.now, "changes": changes, "bundles": [[0, *stored_bundles(node)]]}


def stored_bundles(node: Node) -> tuple[int, int, str]:
    """Return the number of stored bundles, their bytes, and the most common reason why the first of them wait."""
    if not (agent := node.dtn):
        return 0, 0, ""
    reasons = Counter(row["why"] for row in islice(dtn_views.bundle_rows(agent), _BUNDLES_EXAMINED))
    return agent.stored_bundles, agent.stored_bytes, reasons.most_common(1)[0][0] if reasons else ""
