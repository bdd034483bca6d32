"""A network over a span of time, as the plain values that the web page draws. Times count from `origin`."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from spaceospf.model.ids import dotted
from spaceospf.model.schedule import Segment, Window
from spaceospf.node.node import Node
from spaceospf.node.rib import topology
from spaceospf.node.show import views
from spaceospf.node.show.links import Row
from spaceospf.orbit.tracks import Course, ground_track, sun_track
from spaceospf.orbit.trajectory import Site

LIVE_BEHIND_S = 600.0
LIVE_AHEAD_S = 3600.0


@dataclass(frozen=True, slots=True)
class RouterView:
    """A router. `course` is as a scenario's member has it, and `dead` is when the router does not run."""

    name: str
    course: Course = ()
    dead: Sequence[Window] = ()


@dataclass(frozen=True, slots=True)
class NetworkView:
    """`segments` holds each direction of each link, by the IDs of its ends, which are keys of `figures`."""

    title: str
    origin: float
    span: Window
    figures: Mapping[int, RouterView]
    segments: Mapping[tuple[int, int], Sequence[Segment]]
    areas: list[Row]

    def fields(self) -> dict[str, Any]:
        """A link is its ends' places in `routers`, whether it holds both ways, and start, end, delay, start..."""
        places = {number: place for place, number in enumerate(self.figures)}
        bodies = dict.fromkeys(figure.course[-1][1].body for figure in self.figures.values() if figure.course)
        links = []
        for (a, b), segments in self.segments.items():
            both_ways = segments == self.segments.get((b, a))
            if (a < b or not both_ways) and (flat := self._flat(segments)):
                links.append([places[a], places[b], both_ways, flat])
        return {
            "title": self.title,
            "origin": self.origin,
            "span": self._relative(self.span),
            "routers": [self._router(number, figure) for number, figure in self.figures.items()],
            "suns": {body: sun_track(body, *self.span) for body in bodies},
            "links": links,
            "areas": self.areas,
        }

    def _relative(self, window: Window) -> list[float]:
        return [round(min(max(edge, self.span[0]), self.span[1]) - self.origin, 3) for edge in window]

    def _flat(self, segments: Iterable[Segment]) -> list[float]:
        cut = ((*self._relative(segment[:2]), round(segment[2], 6)) for segment in sorted(segments))
        return [number for piece in cut if piece[0] < piece[1] for number in piece]

    def _router(self, number: int, figure: RouterView) -> Row:
        last = figure.course[-1][1] if figure.course else None
        return {
            "name": figure.name,
            "id": dotted(number),
            "body": last.body if last else None,
            "is_site": isinstance(last, Site),
            "track": ground_track(figure.course, *self.span) if last else "",
            "dead": [[a - self.origin, min(b, self.span[1] + 1) - self.origin] for a, b in figure.dead],
        }


def network_view(node: Node) -> NetworkView:
    """What one router believes, with itself first. The result touches no router, so a thread can draw it."""
    router, now = node.ospf, node.ospf.timers.now
    segments: dict[tuple[int, int], list[Segment]] = defaultdict(list)
    for a, b, segment in topology.segments(router, lambda _: True):
        segments[a, b].append(segment)
    known = [*router.space_routers.routers, *(end for pair in segments for end in pair)]
    known += [neighbor.id for neighbor in router.neighbors()]
    figures = {}
    for number in dict.fromkeys([router.id, *sorted(known)]):
        coordinates = router.coordinates if number == router.id else router.space_routers.routers.get(number)
        course = [(now, coordinates.trajectory)] if coordinates and coordinates.trajectory else []
        figures[number] = RouterView(router.name_of(number), course)
    areas = [
        {"name": row["name"], "depth": row["depth"], "members": [[name] for name in row["members"]]}
        for row in views.areas(node)
    ]
    span = (now - LIVE_BEHIND_S, now + LIVE_AHEAD_S)
    return NetworkView(figures[router.id].name, now, span, figures, segments, areas)


def live_status(node: Node) -> Row:
    """What a live page asks often: the instant, and the latest changes of each neighbor's state."""
    changes = [
        [change.time, dotted(neighbor.id), str(neighbor.interface), str(change.state), change.reason]
        for neighbor in node.ospf.neighbors()
        for change in neighbor.history
    ]
    return {"now": node.ospf.timers.now, "changes": changes}
