"""The bundles of a flow. The simulator and the lab send the same payloads."""

import hashlib
import math
from dataclasses import dataclass

from spaceospf.scenario.model import Flow, Scenario
from spaceospf.scenario.report import Probes

_FIRST_SERVICE = 1000
_NUMBER_BYTES = 8


@dataclass(slots=True)
class BundleStream:
    """One bundle flow and its probes. `index` is the flow's position in the scenario's list of flows."""

    index: int
    flow: Flow
    probes: Probes

    @classmethod
    def all_of(cls, scenario: Scenario, probes: list[Probes]) -> "list[BundleStream]":
        return [cls(i, flow, probes[i]) for i, flow in enumerate(scenario.flows) if flow.kind == "bundle"]

    @property
    def endpoint(self) -> str:
        return f"ipn:{self.flow.destination.number}.{_FIRST_SERVICE + self.index}"

    @property
    def has_more(self) -> bool:
        return len(self.probes.times) < self.flow.count

    @property
    def in_flight(self) -> int:
        sent = self.probes.promises if "deadline" in self.flow.options else self.probes.times
        return len(sent) - self.probes.arrivals

    def payload(self, number: int) -> bytes:
        head = number.to_bytes(_NUMBER_BYTES)
        return head + hashlib.shake_128(head).digest(self.flow.size - _NUMBER_BYTES)

    @staticmethod
    def number_of(payload: bytes) -> int:
        return int.from_bytes(payload[:_NUMBER_BYTES])

    def arrived(self, payload: bytes, time: float) -> None:
        """Record an arrival. A payload counts only if it is unchanged, and a duplicate is ignored."""
        number = self.number_of(payload)
        is_awaited = number < len(self.probes.times) and math.isnan(self.probes.delays[number])
        if is_awaited and payload == self.payload(number):
            self.probes.arrived(number, time)
