"""Rovers and sensors in virtual time, their radios, and the scenario's queries."""

from __future__ import annotations

import random
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

from spaceospf.diffusion.core import Diffusion
from spaceospf.scenario.model import QuerySpec, RouterSpec
from spaceospf.scenario.proximity import Proximity, inquire

if TYPE_CHECKING:
    from spaceospf.sim.simulation import Simulation

_HOP_S = 0.002


class Surface:
    """`at` runs an action at a time. `answers` has those of each of the scenario's queries."""

    def __init__(self, simulation: Simulation, at: Callable[..., None], seed: int) -> None:
        self._simulation, self._at = simulation, at
        self._proximity, self._random = Proximity(simulation.scenario), random.Random(seed)
        self.answers: list[list[dict[str, Any]]] = [[] for _ in simulation.scenario.queries]

    def begin_queries(self) -> None:
        simulation = self._simulation
        for inquiry, answers in zip(simulation.scenario.queries, self.answers, strict=True):
            self._at(max(simulation.now, inquiry.at), partial(self._ask, inquiry, answers))

    def transmit(self, sender: RouterSpec, core: Diffusion) -> None:
        simulation, proximity = self._simulation, self._proximity
        for address, data in core.datagrams():
            receiver = proximity.at[address]
            if (
                proximity.can_hear(sender, receiver, simulation.now)
                and self._random.random() >= simulation.loss
            ):
                self._at(
                    simulation.now + _HOP_S, self._deliver, receiver, proximity.addresses[sender.name], data
                )

    def _deliver(self, receiver: RouterSpec, address: str, data: bytes) -> None:
        station = self._simulation.station(receiver.name)
        if (node := station.node) and node.diffusion:
            node.set_time(self._simulation.now + station.offset_s)
            node.diffusion.receive(address, data)
            self._simulation.serve(station, node)

    def _ask(self, inquiry: QuerySpec, answers: list[dict[str, Any]]) -> None:
        station = self._simulation.station(inquiry.source.name)
        if (node := station.node) and node.queries:
            node.set_time(self._simulation.now + station.offset_s)
            inquire(node.queries, inquiry.text, answers)
            self._simulation.serve(station, node)
