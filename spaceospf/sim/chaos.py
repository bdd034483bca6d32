"""A simulation with bursts of random faults, and checks of the invariants.

The seed determines every fault, so a failure can be reproduced.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

from spaceospf.formats.pcap import Capture
from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_duration
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.sim import invariants
from spaceospf.sim.bundle_tracker import BundleTracker
from spaceospf.sim.fault_injection import FAULT_COUNTS, FaultBurst, StoreFault, generate_faults
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.simulation import Simulation
from spaceospf.sim.static_plan import ContactSource
from spaceospf.sim.stranding import STEP_S, StrandingCheck

_MAX_RECHECKS, _RECHECK_INTERVAL_S = 10, 7.0
_MEMORY_SAMPLES = 12
_LISTED = 3
"""How many violations of one kind the report lists for each fault burst."""


class Chaos(Simulation):
    """Runs `sim --chaos`. Its report has the extra field `chaos`, in which fault bursts are counted as `storms`."""

    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        capture: Capture | None = None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None = None,
        *,
        contacts: ContactSource = "flooded",
    ) -> None:
        counts = Counter(dict.fromkeys(FAULT_COUNTS, 0))
        with_faults, self.bursts = generate_faults(scenario, seed, counts)
        super().__init__(with_faults, seed, capture, on_log, contacts=contacts)
        schedule = self.events.schedule
        self.network.fault_counts, self.violations = counts, list[str]()
        self.tracker = BundleTracker(self)
        self._stranding = StrandingCheck(self, self.tracker)
        self._found: dict[str, set[str]] = {"deleted": set(), "lost": set(), "stranded": set()}
        self._listed: Counter[tuple[int, str]] = Counter()
        self._object_counts: list[int] = []
        self._stored_counts: list[int] = []
        self._sampled_bursts = _bursts_to_sample(self.bursts)
        for number, burst in enumerate(self.bursts):
            schedule(burst.start, self._begin_burst, burst)
            for time, name, step_s in burst.clock_steps:
                schedule(time, self._step_clock, self.routers[name], step_s)
            for time, name, needs_tuples in burst.derive_changes:
                schedule(time, setattr, self.routers[name], "needs_tuples", needs_tuples)
            schedule(burst.end, self._end_burst, burst)
            for fault in burst.store_faults:
                schedule(fault.at, self._set_store_fault, fault, True)
                schedule(fault.until, self._set_store_fault, fault, False)
            first_check = burst.quiet_until - _MAX_RECHECKS * _RECHECK_INTERVAL_S
            schedule(first_check, self._check_routing, number, _MAX_RECHECKS)
        schedule(self.now + STEP_S, self._check_progress)

    def finish(self) -> dict[str, Any]:
        self.run_until(self.scenario.end)
        self._check_bundles()
        deletions = invariants.early_deletions(self)
        result = super().finish()
        if invariants.keeps_growing(self._object_counts, self._stored_counts):
            self.violations.append(f"the routers' memory keeps growing: {self._object_counts}")
        counts = self.network.fault_counts
        counts["writes_refused"] = sum(router.disk.writes_refused for router in self.routers.values())
        counts["bundles_refused"] = self.network.totals.total("dropped_bundle_refused")
        return result | {
            "chaos": {
                "faults": {"storms": len(self.bursts), **dict(sorted(counts.items()))},
                "bundles": {
                    "deleted": deletions.total(),
                    "lost": len(self._found["lost"]),
                    "stranded": len(self._found["stranded"]),
                    "delayed": len(self._stranding.delayed),
                },
                "objects": self._object_counts,
                "violations": self.violations,
            }
        }

    def find_shortfalls(self, may_split: bool = True) -> list[str]:
        return super().find_shortfalls(may_split)

    def _begin_burst(self, burst: FaultBurst) -> None:
        self.network.impairment = burst.impairment

    def _end_burst(self, burst: FaultBurst) -> None:
        self.network.impairment = None
        for _, name, step_s in burst.clock_steps:
            self._step_clock(self.routers[name], -step_s)

    def _step_clock(self, router: SimNode, step_s: float) -> None:
        self.tracker.clock_will_step(router)
        self.network.step_clock(router, step_s)

    def _set_store_fault(self, fault: StoreFault, is_active: bool) -> None:
        router = self.routers[fault.router]
        if fault.quota:
            router.quota = fault.quota if is_active else None
        else:
            router.disk.fault = fault.disk if is_active else None

    def _check_progress(self) -> None:
        """Look for stranded bundles at the end of a step."""
        self.network.catch_up()
        now, since = self.now, self.now - STEP_S
        is_impaired = any(burst.start <= now and since <= burst.end for burst in self.bursts)
        disk_faults = {
            self.routers[fault.router]
            for burst in self.bursts
            for fault in burst.store_faults
            if fault.disk and fault.at <= now and since <= fault.until
        }
        self._record_new("stranded", self._stranding.step(is_impaired, disk_faults))
        if now + STEP_S <= self.scenario.end:
            self.events.schedule(now + STEP_S, self._check_progress)

    def _check_bundles(self) -> None:
        deletions = invariants.early_deletions(self)
        self._record_new("deleted", (f"{router} has deleted bundles: {why}" for router, why in deletions))
        self._record_new("lost", invariants.lost_bundles(self, self.tracker))

    def _check_routing(self, number: int, rechecks_left: int) -> None:
        """Record the invariants that do not hold after burst `number`.

        An LSA refresh or a handover may be in progress, so missing and suboptimal routes are checked again
        later. A loop is a violation immediately.
        """
        if self.contacts != "static":
            loops = list(invariants.loops(self))
            route_problems = self.find_shortfalls() or list(invariants.detours(self))
            if route_problems and rechecks_left and not loops:
                self.events.schedule(
                    self.now + _RECHECK_INTERVAL_S, self._check_routing, number, rechecks_left - 1
                )
                return
            self._record("routing", loops + route_problems)
        self._check_bundles()
        if number in self._sampled_bursts:
            self._object_counts.append(invariants.objects_held(self, with_histories=False))
            self._stored_counts.append(sum(len(router.disk.records) for router in self.routers.values()))

    def _record_new(self, kind: str, violations: Iterable[str]) -> None:
        new = [each for each in violations if each not in self._found[kind]]
        self._found[kind].update(new)
        self._record(kind, new)

    def _record(self, kind: str, violations: list[str]) -> None:
        elapsed_s = self.now - self.scenario.start
        for violation in violations:
            number = sum(burst.first_fault <= self.now for burst in self.bursts)
            self._listed[number, kind] += 1
            if self._listed[number, kind] <= _LISTED:
                when = f"after fault burst {number}, at {format_duration(elapsed_s)} ({elapsed_s:.0f} s)"
                self.violations.append(f"{when}: {violation}")


def _bursts_to_sample(bursts: list[FaultBurst]) -> list[int]:
    """Choose the bursts after which to measure memory. Tuples take more of it, so no router may need them then."""
    numbers, needs_tuples = [], False
    for number, burst in enumerate(bursts):
        if not (needs_tuples := burst.derive_changes[-1][2] if burst.derive_changes else needs_tuples):
            numbers.append(number)
    return numbers[:: math.ceil(len(numbers) / _MEMORY_SAMPLES) or 1]
