"""A simulation with bursts of random faults, and a check of the invariants after each burst.

The seed determines every fault, so a failure can be reproduced.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from spaceospf.formats.pcap import Capture
from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_duration
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.sim import invariants
from spaceospf.sim.fault_injection import FaultBurst, generate_faults
from spaceospf.sim.simulation import Simulation

_MAX_RECHECKS, _RECHECK_INTERVAL_S = 10, 7.0
_MEMORY_SAMPLES = 12


class Chaos(Simulation):
    """Runs `sim --chaos`. Its report has the extra field `chaos`, in which fault bursts are counted as `bursts`."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        capture: Capture | None = None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None = None,
    ) -> None:
        counts: Counter[str] = Counter()
        with_faults, self._bursts = generate_faults(scenario, seed, counts)
        super().__init__(with_faults, seed, capture, on_log)
        network, schedule = self.network, self.events.schedule
        network.fault_counts, self.violations = counts, list[str]()
        self._object_counts: list[int] = []
        for number, burst in enumerate(self._bursts):
            schedule(burst.start, self._begin_burst, burst)
            for time, name, step_s in burst.clock_steps:
                schedule(time, network.step_clock, self.routers[name], step_s)
            schedule(burst.end, self._end_burst, burst)
            first_check = burst.quiet_until - _MAX_RECHECKS * _RECHECK_INTERVAL_S
            schedule(first_check, self._check_invariants, number, _MAX_RECHECKS)

    def finish(self) -> dict[str, Any]:
        result = super().finish()
        if invariants.keeps_growing(self._object_counts):
            self.violations.append(f"the routers' memory keeps growing: {self._object_counts}")
        counts = {"storms": len(self._bursts), **dict(sorted(self.network.fault_counts.items()))}
        return result | {
            "chaos": {"faults": counts, "objects": self._object_counts, "violations": self.violations}
        }

    def find_shortfalls(self, may_split: bool = True) -> list[str]:
        return super().find_shortfalls(may_split)

    def _begin_burst(self, burst: FaultBurst) -> None:
        self.network.impairment = burst.impairment

    def _end_burst(self, burst: FaultBurst) -> None:
        self.network.impairment = None
        for _, name, step_s in burst.clock_steps:
            self.network.step_clock(self.routers[name], -step_s)

    def _check_invariants(self, number: int, rechecks_left: int) -> None:
        """Record the invariants that do not hold after burst `number`.

        An LSA refresh or a handover may be in progress, so missing and suboptimal routes are checked again
        later. A loop or a lost bundle is a violation immediately.
        """
        faults = [*invariants.loops(self), *invariants.lost_bundles(self)]
        route_problems = self.find_shortfalls() or list(invariants.detours(self))
        if route_problems and rechecks_left and not faults:
            self.events.schedule(
                self.now + _RECHECK_INTERVAL_S, self._check_invariants, number, rechecks_left - 1
            )
            return
        when = f"after fault burst {number + 1}, at {format_duration(self.now - self.scenario.start)}"
        self.violations += (
            f"{when} ({self.now - self.scenario.start:.0f} s): {each}"
            for each in (faults + route_problems)[:3]
        )
        if number % -(-len(self._bursts) // _MEMORY_SAMPLES) == 0:
            self._object_counts.append(invariants.objects_held(self))
