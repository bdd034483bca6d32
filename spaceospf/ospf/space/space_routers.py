"""The Space Routers list, and Coordinate Request and Definition (Space OSPF II.D.1, II.E).

Trajectories come from Hellos and from the SR-LSA in which each router describes itself. A router that an
SR-LSA names, but whose own has not come, is asked about.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from spaceospf.model.ids import dotted
from spaceospf.model.timers import Timer
from spaceospf.orbit.trajectory import Trajectory
from spaceospf.ospf.lsdb import LsdbEntry
from spaceospf.ospf.wire.lsa_area import MembershipLsa
from spaceospf.ospf.wire.lsa_space import (
    Coordinates,
    SpaceLinkLsa,
    SpaceRouterLsa,
    decode_definitions,
    encode_definition,
)
from spaceospf.ospf.wire.packets import CoordinateDefinition, CoordinateRequest

if TYPE_CHECKING:
    from spaceospf.ospf.instance import OspfInstance
    from spaceospf.ospf.neighbor import Neighbor

MAX_ROUTERS = 50_000

_TRIES = 16
_SWEEP_S = 10.0


class SpaceRoutersList:
    """`routers` maps each known router to its coordinates, or to None if it says that it has none."""

    def __init__(self, router: OspfInstance) -> None:
        self._router = router
        self.routers: dict[int, Coordinates | None] = {}
        self._wanted: dict[int, tuple[Neighbor, int]] = {}
        self._swept = -math.inf
        self._timer = Timer(router.timers, self._ask)

    def trajectory(self, router_id: int) -> Trajectory | None:
        coordinates = self.routers.get(router_id)
        return coordinates.trajectory if coordinates else None

    def heard(self, router_id: int, coordinates: Coordinates) -> None:
        """From the router's own Hello, which nothing can be fresher than."""
        self._learn(router_id, coordinates)

    def read(self, entry: LsdbEntry, sender: Neighbor) -> None:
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
                is_unknown = named not in self.routers and named != self._router.id
                if is_unknown and len(self._wanted) < MAX_ROUTERS:
                    self._wanted[named] = (sender, _TRIES)
                    # The router's own SR-LSA is usually on its way, so wait a moment.
                    self._timer.start_by(self._router.timers.now + sender.retransmit_s)

    def receive_request(self, neighbor: Neighbor, request: CoordinateRequest) -> None:
        router, batch = self._router, b""
        for router_id in dict.fromkeys(request.routers):
            if coordinates := router.coordinates if router_id == router.id else self.routers.get(router_id):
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
        self._wanted.pop(router_id, None)
        if (
            len(self.routers) >= MAX_ROUTERS
            and router_id not in self.routers
            and not self._make_room(router_id)
        ):
            why = f"{MAX_ROUTERS:,} routers are known already"
            self._router.log.drop("almanac_full", f"the trajectory of {dotted(router_id)}: {why}")
            return
        self.routers[router_id] = coordinates
        if self.trajectory(router_id) == before:
            return
        if before is not None:
            self._router.log.info(f"{self._router.name_of(router_id)} has a new trajectory")
        for interface in self._router.interfaces:
            if (neighbor := interface.neighbors.get(router_id)) and neighbor.link:
                neighbor.link.predict_soon()

    def _make_room(self, router_id: int) -> bool:
        """Forget those that are neither neighbors nor in a database. A neighbor always has room."""
        router = self._router
        if not 0 <= router.timers.now - self._swept < _SWEEP_S:
            self._swept = router.timers.now
            present = {key[2] for database in router.databases() for key in database.entries}
            present.update(neighbor.id for neighbor in router.neighbors())
            self.routers = {number: known for number, known in self.routers.items() if number in present}
        return len(self.routers) < MAX_ROUTERS or any(router_id in i.neighbors for i in router.interfaces)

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
