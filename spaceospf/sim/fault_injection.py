"""What a seed makes go wrong, in storms with calms between them."""

import random
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

from spaceospf.model.errors import InputError
from spaceospf.orbit.manoeuvre import after_burn
from spaceospf.orbit.trajectory import Orbit
from spaceospf.scenario.model import Fault, Flow, RouterSpec, Scenario
from spaceospf.scenario.schema import DtnTable

_STORM_S = (10.0, 150.0)
_CALM_S = 900.0
LARGEST_STEP_S = 7200.0
_STEPS_S = (0.05, 2.0, 30.0, 600.0, LARGEST_STEP_S)


@dataclass(frozen=True, slots=True)
class FrameImpairment:
    """The chance of each thing for each frame. One that is reordered or duplicated comes up to `late_s` late."""

    loss: float = 0.0
    reordering: float = 0.0
    duplicates: float = 0.0
    corruption: float = 0.0
    late_s: float = 0.0

    def spoil(
        self, data: bytes, arrival: float, chance: random.Random, counts: Counter[str]
    ) -> list[tuple[float, bytes]]:
        """What arrives, and when."""
        if chance.random() < self.loss:
            counts["frames_lost"] += 1
            return []
        if chance.random() < self.corruption:
            counts["frames_corrupted"] += 1
            place = chance.randrange(len(data))
            data = data[:place] + bytes([data[place] ^ chance.randrange(1, 256)]) + data[place + 1 :]
        if chance.random() < self.reordering:
            counts["frames_reordered"] += 1
            arrival += chance.random() * self.late_s
        if chance.random() < self.duplicates:
            counts["frames_duplicated"] += 1
            return [(arrival, data), (arrival + chance.random() * self.late_s, data)]
        return [(arrival, data)]


@dataclass(frozen=True, slots=True)
class FaultBurst:
    """Each of `steps` is a time, a router and how far its clock jumps. It jumps back as the storm ends."""

    start: float
    end: float
    calm_until: float
    weather: FrameImpairment
    steps: tuple[tuple[float, str, float], ...]


def brew(scenario: Scenario, seed: int, counts: Counter[str]) -> tuple[Scenario, list[FaultBurst]]:
    """The scenario with its cuts, crashes and manoeuvres, and with bundles to lose; and the rest of each storm."""
    chance, members, faults = random.Random(f"storms {seed}"), dict(scenario.members), list(scenario.faults)
    names, storms = list(members), list[FaultBurst]()
    calm_s = _CALM_S + 20 * scenario.longest_delay_s + 10 * (scenario.timers.idle_interval or 0)
    start = scenario.start + calm_s / 10
    while (end := start + chance.uniform(*_STORM_S)) + calm_s < scenario.end:
        steps = []
        for kind in chance.choices(
            ("cuts", "partitions", "crashes", "clock_steps", "manoeuvres"), k=chance.randint(1, 4)
        ):
            at, name = chance.uniform(start, end), chance.choice(names)
            until = at + (end - at) * chance.random() ** 2
            if kind == "clock_steps":
                steps.append((at, name, chance.choice(_STEPS_S) * chance.uniform(-1, 1)))
            elif kind == "crashes":
                faults.append(Fault(frozenset({members[name].number}), at, until))
            elif kind == "manoeuvres":
                if not (moved := _burn(members[name], at, chance)):
                    continue
                members[name] = moved
            else:
                side = {m.number for m in members.values() if chance.random() < 0.5}
                pairs = [frozenset((link.a.number, link.b.number)) for link in scenario.links]
                cut = (
                    [p for p in pairs if len(p & side) == 1]
                    if kind == "partitions"
                    else chance.sample(pairs, bool(pairs))
                )
                faults += (Fault(pair, at, until) for pair in cut)
            counts[kind] += 1
        loss, reordering, duplicates, corruption = (
            chance.choice((0, 0.3)) * chance.random() for _ in range(4)
        )
        weather = FrameImpairment(loss, reordering, duplicates, corruption, chance.choice((0.02, 0.5, 5.0)))
        rest_s = calm_s * chance.uniform(1, 5)
        storms.append(FaultBurst(start, end, end + calm_s, weather, tuple(sorted(steps))))
        start = end + rest_s
    if not storms:
        raise InputError(
            f"--duration: is too short for a storm and its calm; write {1.2 * calm_s + 150:.0f} or more"
        )
    return _with(scenario, members, faults, chance), storms


def _burn(member: RouterSpec, at: float, chance: random.Random) -> RouterSpec | None:
    orbit = member.trajectory(at)
    if isinstance(orbit, Orbit) and member.course[-1][0] < at:
        with suppress(InputError):
            burnt = after_burn(orbit, at, [chance.gauss(0, 3) for _ in range(3)])
            return replace(member, course=(*member.course, (at, burnt)))
    return None


def _with(
    scenario: Scenario, members: dict[str, RouterSpec], faults: list[Fault], chance: random.Random
) -> Scenario:
    flows = [
        replace(f, source=members[f.source.name], destination=members[f.destination.name])
        for f in scenario.flows
    ]
    advertised = [member for member in members.values() if not member.do_not_advertise]
    if len(advertised) > 1 and not any(flow.kind == "bundle" for flow in flows):
        a, b = chance.sample(advertised, 2)
        flows += (Flow(a, b, "bundle", 1 / 60, size=3000), Flow(b, a, "bundle", 1 / 60))
    return replace(
        scenario,
        members=members,
        links=tuple(replace(link, a=members[link.a.name], b=members[link.b.name]) for link in scenario.links),
        flows=tuple(flows),
        faults=tuple(faults),
        dtn=scenario.dtn or DtnTable(),
    )
