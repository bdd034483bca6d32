"""Sends each flow, and forwards IP probes hop by hop."""

from __future__ import annotations

import random
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from spaceospf.scenario.report import Probes
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim import applications
from spaceospf.sim.sim_node import SimNode

if TYPE_CHECKING:
    from spaceospf.sim.simulation import Simulation

_HOP_LIMIT = 64


class _Aim(NamedTuple):
    """A route to `goal` has its `own` prefix, or else that of its `whole` area."""

    goal: SimNode
    own: str
    whole: str
    probes: Probes


class Flows:
    """`at` runs an action at a time."""

    def __init__(self, simulation: Simulation, at: Callable[..., None], chance: random.Random) -> None:
        self._simulation, self._at, self._random = simulation, at, chance
        self.probes_in_flight = 0

    def begin(self) -> None:
        simulation, now = self._simulation, self._simulation.now
        for stream in simulation.streams:
            self._at(max(now, stream.flow.at), self._send_bundle, stream)
        for flow, probes in zip(simulation.scenario.flows, simulation.probes, strict=True):
            if flow.kind == "ip":
                source, goal = (simulation.stations[end.name] for end in (flow.source, flow.destination))
                aim = _Aim(goal, *simulation.prefixes_of(goal.member), probes)
                first = now + self._random.random() / flow.per_second
                self._at(first, self._send_probe, source, aim, flow.per_second)

    def _send_bundle(self, stream: BundleStream) -> None:
        simulation = self._simulation
        if simulation.now < simulation.scenario.end and stream.has_more:
            simulation.call(simulation.stations[stream.flow.source.name], partial(applications.send, stream))
            self._at(simulation.now + 1 / stream.flow.per_second, self._send_bundle, stream)

    def _send_probe(self, source: SimNode, aim: _Aim, per_second: float) -> None:
        now, times = self._simulation.now, aim.probes.times
        if now < self._simulation.scenario.end:
            self.probes_in_flight += 1
            self._forward(source, aim, aim.probes.sent(now), _HOP_LIMIT)
            self._at(times[0] + len(times) / per_second, self._send_probe, source, aim, per_second)

    def _forward(self, here: SimNode, aim: _Aim, number: int, hops: int) -> None:
        """One hop, by the table that the router holds at this instant."""
        now, loss = self._simulation.now, self._simulation.loss
        if here is aim.goal:
            aim.probes.arrived(number, now)
        elif hops and (way := here.table.get(aim.own) or here.table.get(aim.whole)):
            arrival = way[0].arrival(now)
            if arrival is not None and not (loss and self._random.random() < loss):
                self._at(arrival, self._forward, way[1], aim, number, hops - 1)
                return
        self.probes_in_flight -= 1
