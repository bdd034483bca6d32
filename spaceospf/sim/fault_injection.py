"""The generation of random faults from a seed. Faults come in bursts, with a quiet period after each burst."""

import math
import random
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

from spaceospf.model.errors import InputError
from spaceospf.orbit.maneuver import after_burn
from spaceospf.orbit.trajectory import Orbit
from spaceospf.ospf.config import RoutingConfig
from spaceospf.scenario.model import Fault, Flow, RouterSpec, Scenario
from spaceospf.scenario.schema import DtnTable
from spaceospf.sim.disk import DiskFault

_BURST_DURATION_S = (10.0, 150.0)
_QUIET_S = 900.0
_CLOCK_STEPS_S = (0.05, 2.0, 30.0, 600.0, 7200.0)
_OUTAGE_DURATION_S = (600.0, 4 * 3600.0)
_OUTAGE_PROBABILITY = 0.5
_RESTART_S = 2.0
_DERIVE_OFF_PROBABILITY, _DERIVE_ON_PROBABILITY = 0.3, 0.7

_SHORT_FAULTS = ("cuts", "partitions", "crashes", "clock_steps", "manoeuvres")
_LONG_FAULTS = ("router_outages", "link_outages", "full_disks", "read_only_disks", "small_quotas")
FAULT_COUNTS = (
    *_SHORT_FAULTS,
    *_LONG_FAULTS,
    "derive_changes",
    *(f"frames_{what}" for what in ("lost", "corrupted", "reordered", "duplicated")),
)


@dataclass(frozen=True, slots=True)
class FrameImpairment:
    """The probability of each impairment, for each frame.

    A reordered or duplicated frame is delayed by up to `max_delay_s`.
    """

    loss: float = 0.0
    reordering: float = 0.0
    duplicates: float = 0.0
    corruption: float = 0.0
    max_delay_s: float = 0.0

    def apply(
        self, data: bytes, arrival: float, rng: random.Random, counts: Counter[str]
    ) -> list[tuple[float, bytes]]:
        """Return the arrival time and the bytes of each copy of the frame that arrives."""
        if rng.random() < self.loss:
            counts["frames_lost"] += 1
            return []
        if rng.random() < self.corruption:
            counts["frames_corrupted"] += 1
            index = rng.randrange(len(data))
            data = data[:index] + bytes([data[index] ^ rng.randrange(1, 256)]) + data[index + 1 :]
        if rng.random() < self.reordering:
            counts["frames_reordered"] += 1
            arrival += rng.random() * self.max_delay_s
        if rng.random() < self.duplicates:
            counts["frames_duplicated"] += 1
            return [(arrival, data), (arrival + rng.random() * self.max_delay_s, data)]
        return [(arrival, data)]


@dataclass(frozen=True, slots=True)
class StoreFault:
    """A period in which a router's disk has a fault, or in which the router runs with a small `quota`."""

    router: str
    at: float
    until: float
    disk: DiskFault | None = None
    quota: int | None = None


@dataclass(frozen=True, slots=True)
class FaultBurst:
    """A period of faults, and the quiet period in which the network must recover.

    The short faults and the frame impairment last from `start` to `end`. Any long faults surround that period,
    and begin no earlier than `first_fault`. Each of the `clock_steps` is a time, a router's name and the step in
    seconds. The steps are reversed at `end`. Each of the `derive_changes` is a time at which a router stops, its
    name, and whether it then restarts with `routing.derive = false`.
    """

    first_fault: float
    start: float
    end: float
    quiet_until: float
    impairment: FrameImpairment
    clock_steps: tuple[tuple[float, str, float], ...]
    store_faults: tuple[StoreFault, ...]
    derive_changes: tuple[tuple[float, str, bool], ...] = ()


def generate_faults(scenario: Scenario, seed: int, counts: Counter[str]) -> tuple[Scenario, list[FaultBurst]]:
    """Return the scenario with random faults added, and the fault bursts.

    Link cuts, crashes and maneuvers become part of the scenario. The bursts hold the frame impairments, the
    clock steps and the faults of stores. `counts` receives the number of faults of each kind.
    """
    rng, bursts = random.Random(f"storms {seed}"), list[FaultBurst]()
    generator = _Generator(_with_bundle_flows(scenario, rng), rng, counts)
    quiet_s = _QUIET_S + 20 * scenario.longest_delay_s + 10 * (scenario.timers.idle_interval or 0)
    first = scenario.start + quiet_s / 10
    while first + (short_s := rng.uniform(*_BURST_DURATION_S)) + quiet_s < scenario.end:
        start, last, store_faults = first, first + short_s, []
        longest_s = min(_OUTAGE_DURATION_S[1], scenario.end - quiet_s - first - 2 * _RESTART_S)
        if longest_s > _OUTAGE_DURATION_S[0] and rng.random() < _OUTAGE_PROBABILITY:
            last = first + math.exp(rng.uniform(math.log(_OUTAGE_DURATION_S[0]), math.log(longest_s)))
            start = rng.choice((first, rng.uniform(first, last - short_s), last - short_s))
            store_faults = generator.add_long_faults(first, last)
        steps = generator.add_short_faults(start, end := start + short_s)
        loss, reordering, duplicates, corruption = (rng.choice((0, 0.3)) * rng.random() for _ in range(4))
        impairment = FrameImpairment(loss, reordering, duplicates, corruption, rng.choice((0.02, 0.5, 5.0)))
        bursts.append(FaultBurst(first, start, end, last + quiet_s, impairment, steps, tuple(store_faults)))
        first = last + quiet_s * rng.uniform(1, 5)
    if not bursts:
        raise InputError(
            f"--duration: is too short for a fault burst and recovery; write {1.2 * quiet_s + 150:.0f} or more"
        )
    # Tuples and snapshots would be too slow for a network that is larger than the default `large_area`.
    if scenario.routing.derive and len(scenario.routers) <= RoutingConfig().large_area:
        bursts = list(generator.add_derive_changes(bursts, random.Random(f"derive {seed}")))
    return generator.rebuild(), bursts


class _Generator:
    """Collects the faults and the maneuvers that become part of the scenario."""

    def __init__(self, scenario: Scenario, rng: random.Random, counts: Counter[str]) -> None:
        self._scenario, self._rng, self._counts = scenario, rng, counts
        self._specs, self._faults = dict(scenario.routers), list(scenario.faults)
        self._pairs = [frozenset((link.a.number, link.b.number)) for link in scenario.links]
        self._flows = [flow for flow in scenario.flows if flow.kind == "bundle"]

    def add_short_faults(self, start: float, end: float) -> tuple[tuple[float, str, float], ...]:
        """Add one to four short faults, and return those that are clock steps."""
        rng, specs, clock_steps = self._rng, self._specs, []
        for kind in rng.choices(_SHORT_FAULTS, k=rng.randint(1, 4)):
            at, name = rng.uniform(start, end), rng.choice(list(specs))
            until = at + (end - at) * rng.random() ** 2
            if kind == "clock_steps":
                clock_steps.append((at, name, rng.choice(_CLOCK_STEPS_S) * rng.uniform(-1, 1)))
            elif kind == "crashes":
                self._faults.append(Fault(frozenset({specs[name].number}), at, until))
            elif kind == "manoeuvres":
                if not (moved := _add_maneuver(specs[name], at, rng)):
                    continue
                specs[name] = moved
            else:
                self._cut(at, until, is_partition=kind == "partitions")
            self._counts[kind] += 1
        return tuple(sorted(clock_steps))

    def add_long_faults(self, first: float, last: float) -> list[StoreFault]:
        """Add one to three long faults on different routers, and return those that affect stores."""
        rng, store_faults = self._rng, []
        names = rng.sample(list(self._specs), min(len(self._specs), rng.randint(1, 3)))
        if self._flows and rng.random() < 0.5:
            names = list(dict.fromkeys([rng.choice(self._flows).destination.name, *names[1:]]))
        for index, name in enumerate(names):
            kind, router = rng.choice(_LONG_FAULTS), frozenset({self._specs[name].number})
            # The first fault lasts for the whole period, and each other for at least a third of it.
            margin_s = (last - first) / 3 if index else 0.0
            at, until = first + margin_s * rng.random(), last - margin_s * rng.random()
            if kind == "router_outages":
                self._faults.append(Fault(router, at, until))
            elif kind == "link_outages":
                self._cut(at, until, is_partition=rng.random() < 0.5)
            elif kind == "small_quotas":
                # A router reads its quota when it starts.
                self._faults += (Fault(router, time, time + _RESTART_S) for time in (at, until))
                largest = max((flow.size for flow in self._flows), default=0)
                quota = 1000 + round(largest * rng.uniform(1, 6))
                store_faults.append(StoreFault(name, at, until, quota=quota))
            else:
                store_faults.append(
                    StoreFault(name, at, until, "full" if kind == "full_disks" else "read-only")
                )
            self._counts[kind] += 1
        return store_faults

    def add_derive_changes(self, bursts: list[FaultBurst], rng: random.Random) -> Iterator[FaultBurst]:
        """Restart one or two routers with `routing.derive = false` in some bursts, and without it in a later one."""
        names: list[str] = []
        for burst in bursts:
            changes: list[tuple[float, str, bool]] = []
            for needs_tuples in rng.choice(((True, False), (False, True))):
                probability = _DERIVE_OFF_PROBABILITY if needs_tuples else _DERIVE_ON_PROBABILITY
                if bool(names) != needs_tuples and rng.random() < probability:
                    names = names or rng.sample(list(self._specs), rng.randint(1, min(2, len(self._specs))))
                    since = max((at for at, _, _ in changes), default=burst.start)
                    changes += [(rng.uniform(since, burst.end - _RESTART_S), n, needs_tuples) for n in names]
                    names = names if needs_tuples else []
            for at, name, _ in changes:
                self._faults.append(Fault(frozenset({self._specs[name].number}), at, at + _RESTART_S))
            self._counts["derive_changes"] += len(changes)
            yield replace(burst, derive_changes=tuple(changes))

    def rebuild(self) -> Scenario:
        """Return the scenario with its faults, rebuilt around the routers that have maneuvers."""
        scenario, specs = self._scenario, self._specs
        flows = (
            replace(f, source=specs[f.source.name], destination=specs[f.destination.name])
            for f in scenario.flows
        )
        return replace(
            scenario,
            routers=specs,
            links=tuple(replace(link, a=specs[link.a.name], b=specs[link.b.name]) for link in scenario.links),
            flows=tuple(flows),
            faults=tuple(self._faults),
        )

    def _cut(self, at: float, until: float, is_partition: bool) -> None:
        """Cut one link, or all the links between two random halves of the network."""
        rng, pairs = self._rng, self._pairs
        side = {spec.number for spec in self._specs.values() if rng.random() < 0.5}
        cut = [p for p in pairs if len(p & side) == 1] if is_partition else rng.sample(pairs, bool(pairs))
        self._faults += (Fault(pair, at, until) for pair in cut)


def _add_maneuver(spec: RouterSpec, at: float, rng: random.Random) -> RouterSpec | None:
    """Add a small random maneuver to a satellite. Return None if it cannot make one at that time."""
    orbit = spec.trajectory(at)
    if isinstance(orbit, Orbit) and spec.trajectories[-1][0] < at:
        with suppress(InputError):
            new_orbit = after_burn(orbit, at, [rng.gauss(0, 3) for _ in range(3)])
            return replace(spec, trajectories=(*spec.trajectories, (at, new_orbit)))
    return None


def _with_bundle_flows(scenario: Scenario, rng: random.Random) -> Scenario:
    """Add two bundle flows to a scenario that has none, so that losses show."""
    flows, dtn = scenario.flows, scenario.dtn or DtnTable()
    advertised = [spec for spec in scenario.routers.values() if not spec.do_not_advertise]
    if len(advertised) > 1 and not any(flow.kind == "bundle" for flow in flows):
        (a, b), options = rng.sample(advertised, 2), {"custody": dtn.protocol == "udp"}
        flows += (
            Flow(a, b, "bundle", 1 / 60, size=3000, options=options),
            Flow(b, a, "bundle", 1 / 60, options=options),
        )
    return replace(scenario, flows=flows, dtn=dtn)
