"""A network during a span of time, as the plain values that the web page draws."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Segment, Window
from spaceospf.node.node import Node
from spaceospf.node.show import lsdb
from spaceospf.node.show.links import Row
from spaceospf.orbit.tracks import TrajectoryHistory, ground_track, sun_track
from spaceospf.orbit.trajectory import Site

LIVE_BEHIND_S = 600.0
LIVE_AHEAD_S = 3600.0


@dataclass(frozen=True, slots=True)
class RouterView:
    """One router. `trajectories` gives each trajectory with its start time, and `down_times` when it is off."""

    name: str
    trajectories: TrajectoryHistory = ()
    down_times: Sequence[Window] = ()
    transit: bool = True


@dataclass(frozen=True, slots=True)
class NetworkView:
    """The routers, links and areas of a network.

    `segments` has the schedule of each direction of each link, by the router IDs of its ends. Those IDs are
    keys of `routers`.
    """

    title: str
    origin: float
    span: Window
    routers: Mapping[int, RouterView]
    segments: Mapping[tuple[int, int], Sequence[Segment]]
    areas: list[Row]

    def fields(self) -> dict[str, Any]:
        """Return the JSON fields for the page, with times in seconds from `origin`.

        Each link is a list of four items: the indexes of its two ends in `routers`, whether it is the same in
        both directions, and a flat list with the start, end and delay of each segment.
        """
        indexes = {router_id: index for index, router_id in enumerate(self.routers)}
        bodies = dict.fromkeys(
            view.trajectories[-1][1].body for view in self.routers.values() if view.trajectories
        )
        links = []
        for (a, b), segments in self.segments.items():
            is_symmetric = segments == self.segments.get((b, a))
            if (a < b or not is_symmetric) and (flat := self._flat(segments)):
                links.append([indexes[a], indexes[b], is_symmetric, flat])
        return {
            "title": self.title,
            "origin": self.origin,
            "span": self._relative(self.span),
            "routers": [self._router_fields(router_id, view) for router_id, view in self.routers.items()],
            "suns": {body: sun_track(body, *self.span) for body in bodies},
            "links": links,
            "areas": self.areas,
        }

    def _relative(self, window: Window) -> list[float]:
        return [round(min(max(edge, self.span[0]), self.span[1]) - self.origin, 3) for edge in window]

    def _flat(self, segments: Iterable[Segment]) -> list[float]:
        cut = ((*self._relative(segment[:2]), round(segment[2], 6)) for segment in sorted(segments))
        return [value for piece in cut if piece[0] < piece[1] for value in piece]

    def _router_fields(self, router_id: int, view: RouterView) -> Row:
        last = view.trajectories[-1][1] if view.trajectories else None
        return {
            "name": view.name,
            "id": dotted(router_id),
            "body": last.body if last else None,
            "is_site": isinstance(last, Site),
            "transit": view.transit,
            "track": ground_track(view.trajectories, *self.span) if last else "",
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
    areas = [
        {"name": row["name"], "depth": row["depth"], "members": [[name] for name in row["members"]]}
        for row in lsdb.areas(node)
    ]
    span = (now - LIVE_BEHIND_S, now + LIVE_AHEAD_S)
    return NetworkView(routers[ospf.id].name, now, span, routers, segments, areas)


def live_status(node: Node) -> Row:
    """Return what a live page polls for: the current time, and the recent state changes of each neighbor."""
    changes = [
        [change.time, dotted(neighbor.id), str(neighbor.interface), str(change.state), change.reason]
        for neighbor in node.ospf.neighbors()
        for change in neighbor.history
    ]
    return {"now": node.now, "changes": changes}
