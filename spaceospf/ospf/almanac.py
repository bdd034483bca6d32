"""The Space Routers list, and Coordinate Request and Definition (Space OSPF II.D.1, II.E).

Trajectories come from Hellos and from the SR-LSA in which each router describes itself. A router that an
SR-LSA names, but whose own has not come, is asked about.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from spaceospf.model.timers import Timer
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.database import Entry
from spaceospf.ospf.wire.hierarchy import MembershipLsa
from spaceospf.ospf.wire.packets import CoordinateDefinition, CoordinateRequest
from spaceospf.ospf.wire.space import (
    Coordinates,
    SpaceLinkLsa,
    SpaceRouterLsa,
    decode_definitions,
    encode_definition,
)

if TYPE_CHECKING:
    from spaceospf.ospf.neighbor import Neighbor
    from spaceospf.ospf.router import Router

_TRIES = 16


class Almanac:
    """`routers` maps each known router to its coordinates, or to None if it says that it has none."""

    def __init__(self, router: Router) -> None:
        self._router = router
        self.routers: dict[int, Coordinates | None] = {}
        self._wanted: dict[int, tuple[Neighbor, int]] = {}
        self._timer = Timer(router.timers, self._ask)

    def trajectory(self, router_id: int) -> Trajectory | None:
        coordinates = self.routers.get(router_id)
        return coordinates.trajectory if coordinates else None

    def heard(self, router_id: int, coordinates: Coordinates) -> None:
        """From the router's own Hello, which nothing can be fresher than."""
        self._learn(router_id, coordinates)

    def read(self, entry: Entry, sender: Neighbor) -> None:
        """From an SR-LSA that has just been installed."""
        header, content = entry.lsa.header, entry.content
        if isinstance(content, SpaceRouterLsa) or (
            isinstance(content, MembershipLsa) and content.coordinates
        ):
            held, flooded = self.routers.get(header.router), content.coordinates
            # A router describes itself in each of its areas, and the news may come by one before another.
            if not (held and flooded and flooded.issued < held.issued):
                self._learn(header.router, flooded)
        elif isinstance(content, SpaceLinkLsa) and self._router.coordinates:
            for named in (header.router, header.id):
                if named not in self.routers and named != self._router.id:
                    self._wanted[named] = (sender, _TRIES)
                    # The router's own SR-LSA is usually on its way, so wait a moment.
                    self._timer.start_by(self._router.timers.now + sender.retransmit_s)

    def receive_request(self, neighbor: Neighbor, request: CoordinateRequest) -> None:
        known = {**self.routers, self._router.id: self._router.coordinates}
        batch = b""
        for router_id in dict.fromkeys(request.routers):
            if coordinates := known.get(router_id):
                definition = encode_definition(router_id, coordinates)
                if batch and len(batch) + len(definition) > neighbor.interface.room:
                    neighbor.send(CoordinateDefinition(batch))
                    batch = b""
                batch += definition
        if batch:
            neighbor.send(CoordinateDefinition(batch))

    def receive_definition(self, definition: CoordinateDefinition) -> None:
        for router_id, coordinates in decode_definitions(definition.tlvs).items():
            if router_id in self._wanted:
                self._learn(router_id, coordinates)

    def _learn(self, router_id: int, coordinates: Coordinates | None) -> None:
        before = self.trajectory(router_id)
        self.routers[router_id] = coordinates
        self._wanted.pop(router_id, None)
        if self.trajectory(router_id) == before:
            return
        if before is not None:
            self._router.log(f"{self._router.name_of(router_id)} has a new trajectory")
        for interface in self._router.interfaces:
            if (neighbor := interface.neighbors.get(router_id)) and neighbor.link:
                neighbor.link.predict_soon()

    def _ask(self) -> None:
        questions: dict[Neighbor, list[int]] = {}
        for router_id, (neighbor, _) in self._wanted.items():
            if neighbor.is_adjacent:
                questions.setdefault(neighbor, []).append(router_id)
        self._wanted = {
            i: (n, tries - 1) for i, (n, tries) in self._wanted.items() if tries and n.is_adjacent
        }
        for neighbor, routers in questions.items():
            neighbor.send(CoordinateRequest(tuple(routers[: neighbor.interface.room // 4])))
            self._timer.start_by(self._router.timers.now + neighbor.retransmit_s)
