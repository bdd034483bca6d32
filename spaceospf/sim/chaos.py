"""A simulation through storms, audited after each. The seed decides all, so a failure replays."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from spaceospf.formats.pcap import Capture
from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_duration
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.sim import invariants
from spaceospf.sim.fault_injection import FaultBurst, brew
from spaceospf.sim.simulation import Simulation

_SECOND_LOOKS, _BETWEEN_LOOKS_S = 10, 7.0
_WEIGHINGS = 12


class Chaos(Simulation):
    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        capture: Capture | None = None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None = None,
    ) -> None:
        counts: Counter[str] = Counter()
        stormy, self._storms = brew(scenario, seed, counts)
        super().__init__(stormy, seed, capture, on_log)
        self.mishaps, self.violations = counts, list[str]()
        self._weights: list[int] = []
        for number, storm in enumerate(self._storms):
            self._at(storm.start, setattr, self, "weather", storm.weather)
            for time, name, step_s in storm.steps:
                self._at(time, self.step_clock, self.stations[name], step_s)
            self._at(storm.end, self._calm, storm)
            self._at(storm.calm_until - _SECOND_LOOKS * _BETWEEN_LOOKS_S, self._audit, number, _SECOND_LOOKS)

    def finish(self) -> dict[str, Any]:
        result = super().finish()
        if invariants.keeps_growing(self._weights):
            self.violations.append(f"the routers' memory keeps growing: {self._weights}")
        counts = {"storms": len(self._storms), **dict(sorted(self.mishaps.items()))}
        return result | {"chaos": {"faults": counts, "objects": self._weights, "violations": self.violations}}

    def look_for_shortfalls(self, may_split: bool = True) -> list[str]:
        return super().look_for_shortfalls(may_split)

    def _calm(self, storm: FaultBurst) -> None:
        self.weather = None
        for _, name, step_s in storm.steps:
            self.step_clock(self.stations[name], -step_s)

    def _audit(self, number: int, looks_left: int) -> None:
        """A renewal or a handover may be under way, so routes get a second look. Loops and bundles get none."""
        faults = [*invariants.loops(self), *invariants.lost_bundles(self)]
        unsettled = self.look_for_shortfalls() or list(invariants.detours(self))
        if unsettled and looks_left and not faults:
            self._at(self.now + _BETWEEN_LOOKS_S, self._audit, number, looks_left - 1)
            return
        when = f"after storm {number + 1}, at {format_duration(self.now - self.scenario.start)}"
        self.violations += (
            f"{when} ({self.now - self.scenario.start:.0f} s): {each}" for each in (faults + unsettled)[:3]
        )
        if number % -(-len(self._storms) // _WEIGHINGS) == 0:
            self._weights.append(invariants.objects_held(self))
