"""The generation of random faults from a seed. Faults come in bursts, with a quiet period after each burst."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from spaceospf.model.errors import InputError
from spaceospf.orbit.maneuver import after_burn
from spaceospf.orbit.trajectory import Orbit
from spaceospf.scenario.model import Fault, Flow, RouterSpec, Scenario
from spaceospf.scenario.schema import DtnTable

_BURST_DURATION_S = (10.0, 150.0)
_QUIET_S = 900.0
MAX_CLOCK_STEP_S = 7200.0
_CLOCK_STEPS_S = (0.05, 2.0, 30.0, 600.0, MAX_CLOCK_STEP_S)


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
class FaultBurst:
    """A period of faults, and the quiet period in which the network must recover.

    Each of the `clock_steps` is a time, a router's name and the step in seconds. The steps are reversed at
    the end of the burst.
    """

    start: float
    end: float
    quiet_until: float
    impairment: FrameImpairment
    clock_steps: tuple[tuple[float, str, float], ...]


def generate_faults(scenario: Scenario, seed: int, counts: Counter[str]) -> tuple[Scenario, list[FaultBurst]]:
    """Return the scenario with random faults added, and the fault bursts.

    Link cuts, crashes and maneuvers become part of the scenario. The bursts hold the frame impairments and
    the clock steps. `counts` receives the number of faults of each kind.
    """
    rng, specs, faults = random.Random(f"storms {seed}"), dict(scenario.routers), list(scenario.faults)
    names, bursts = list(specs), list[FaultBurst]()
    quiet_s = _QUIET_S + 20 * scenario.longest_delay_s + 10 * (scenario.timers.idle_interval or 0)
    start = scenario.start + quiet_s / 10
    while (end := start + rng.uniform(*_BURST_DURATION_S)) + quiet_s < scenario.end:
        clock_steps = []
        for kind in rng.choices(
            ("cuts", "partitions", "crashes", "clock_steps", "manoeuvres"), k=rng.randint(1, 4)
        ):
            at, name = rng.uniform(start, end), rng.choice(names)
            until = at + (end - at) * rng.random() ** 2
            if kind == "clock_steps":
                clock_steps.append((at, name, rng.choice(_CLOCK_STEPS_S) * rng.uniform(-1, 1)))
            elif kind == "crashes":
                faults.append(Fault(frozenset({specs[name].number}), at, until))
            elif kind == "manoeuvres":
                if not (moved := _add_maneuver(specs[name], at, rng)):
                    continue
                specs[name] = moved
            else:
                side = {m.number for m in specs.values() if rng.random() < 0.5}
                pairs = [frozenset((link.a.number, link.b.number)) for link in scenario.links]
                cut = (
                    [p for p in pairs if len(p & side) == 1]
                    if kind == "partitions"
                    else rng.sample(pairs, bool(pairs))
                )
                faults += (Fault(pair, at, until) for pair in cut)
            counts[kind] += 1
        loss, reordering, duplicates, corruption = (rng.choice((0, 0.3)) * rng.random() for _ in range(4))
        impairment = FrameImpairment(loss, reordering, duplicates, corruption, rng.choice((0.02, 0.5, 5.0)))
        pause_s = quiet_s * rng.uniform(1, 5)
        bursts.append(FaultBurst(start, end, end + quiet_s, impairment, tuple(sorted(clock_steps))))
        start = end + pause_s
    if not bursts:
        raise InputError(
            f"--duration: is too short for a fault burst and recovery; write {1.2 * quiet_s + 150:.0f} or more"
        )
    return _rebuild(scenario, specs, faults, rng), bursts


def _add_maneuver(spec: RouterSpec, at: float, rng: random.Random) -> RouterSpec | None:
    """Add a small random maneuver to a satellite. Return None if it cannot make one at that time."""
    orbit = spec.trajectory(at)
    if isinstance(orbit, Orbit) and spec.trajectories[-1][0] < at:
        with suppress(InputError):
            new_orbit = after_burn(orbit, at, [rng.gauss(0, 3) for _ in range(3)])
            return replace(spec, trajectories=(*spec.trajectories, (at, new_orbit)))
    return None


def _rebuild(
    scenario: Scenario, specs: dict[str, RouterSpec], faults: list[Fault], rng: random.Random
) -> Scenario:
    """Rebuild the scenario around the changed routers. If it has no bundle flow, add two, so that losses show."""
    flows = [
        replace(f, source=specs[f.source.name], destination=specs[f.destination.name]) for f in scenario.flows
    ]
    advertised = [spec for spec in specs.values() if not spec.do_not_advertise]
    if len(advertised) > 1 and not any(flow.kind == "bundle" for flow in flows):
        a, b = rng.sample(advertised, 2)
        flows += (Flow(a, b, "bundle", 1 / 60, size=3000), Flow(b, a, "bundle", 1 / 60))
    return replace(
        scenario,
        routers=specs,
        links=tuple(replace(link, a=specs[link.a.name], b=specs[link.b.name]) for link in scenario.links),
        flows=tuple(flows),
        faults=tuple(faults),
        dtn=scenario.dtn or DtnTable(),
    )
