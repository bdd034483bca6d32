"""Run a lab whose daemons are killed and restarted repeatedly, and watch for leaks.

python tools/faults/soak.py [--minutes M] [--seed N]

Two sites and one satellite are never killed, so that a leak has the whole run to show in. Exits with 1 if one does.
The run is cut into twelve parts. A leak adds memory in every part, but a table of limited size fills and stops.
A run of under half an hour is too short for the tables to fill.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
import uuid
from collections import Counter
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import NamedTuple

from spaceospf.model.ids import host_prefix
from spaceospf.scenario.load import BUILT_IN

SPEED, ROUND_S, CALM_S = 10, 15.0, 18.0
SPARED = ("quito", "nairobi", "sat-0-0")
LIFETIME = "1h"
"""Nodes remember a bundle until it expires. With this lifetime they begin to forget early in the run."""
PARTS, LEVEL_KB, MAX_STEP_KB = 12, 12, 1000


class Sample(NamedTuple):
    kilobytes: int
    descriptors: int


def scenario(rounds: int, chance: random.Random) -> str:
    """Build the scenario. In each round one satellite crashes and restarts, and one link is cut and restored."""
    text = BUILT_IN["ring"].read_text()
    for number in range(rounds):
        at, victim = (number * ROUND_S + 8) * SPEED, chance.randint(1, 7)
        for what in (
            f'router = "sat-0-{victim}"',
            f'link = ["sat-0-{victim - 1}", "sat-0-{(victim - 2) % 8}"]',
        ):
            text += f"\n[[fault]]\nat = {at}\nuntil = {at + chance.uniform(0.1, 6) * SPEED}\n{what}\n"
    return text


def spaceospf(*arguments: object, check: bool = True) -> str:
    command = [sys.executable, "-m", "spaceospf", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=check).stdout


def inside(router: str, *command: object) -> str:
    return spaceospf("lab", "exec", router, "--", *command)


def find_processes() -> dict[str, int]:
    """A daemon's process ID is in its lock file. Process 1 is the supervisor, and 2 is the channel."""
    script = 'cat "${SPACEOSPF_SOCKET%.socket}.state/lock"'
    return {name: int(inside(name, "sh", "-c", script)) for name in SPARED} | {"supervisor": 1, "channel": 2}


def sample(processes: dict[str, int]) -> dict[str, Sample]:
    script = "for each; do echo $(grep RssAnon /proc/$each/status) $(ls /proc/$each/fd); done"
    lines = inside(SPARED[0], "sh", "-c", script, "sh", *processes.values()).splitlines()
    return {
        name: Sample(int(kilobytes), len(descriptors))
        for name, (_, kilobytes, _, *descriptors) in zip(processes, map(str.split, lines), strict=True)
    }


def by_part(values: list[int]) -> list[int]:
    """Return the least value in each part of the run. A leak raises it, and a temporary buffer does not."""
    parts = min(PARTS, len(values))
    edges = [number * len(values) // parts for number in range(parts + 1)]
    return [min(values[start:end]) for start, end in pairwise(edges)]


def late_gains(values: list[int]) -> list[int]:
    """Return what each part in the second half of the run has added to the part before it."""
    least = by_part(values)
    return [after - before for before, after in pairwise(least[(len(least) - 1) // 2 :])] or [0]


def has_leveled_off(kilobytes: list[int]) -> bool:
    """Whether the typical late part adds at most three pages. One small step, as at a first use, is allowed."""
    gains = late_gains(kilobytes)
    return median(gains) <= LEVEL_KB and sum(gains) <= MAX_STEP_KB


def stray_routes(router: str) -> int:
    """Count the routes that are in the kernel's FIB and not in the daemon's RIB, or the reverse."""
    kernel = [
        route["dst"]
        for family in ("-6", "-4")
        for route in json.loads(inside(router, "ip", family, "-j", "route", "show", "proto", 89))
    ]
    shown = json.loads(inside(router, sys.executable, "-m", "spaceospf", "show", "routes", "--json"))
    installed, meant = (
        Counter(map(host_prefix, kernel)),
        Counter(row["prefix"] for row in shown),
    )
    return (installed - meant).total() + (meant - installed).total()


def take(folder: Path) -> None:
    """Receive the bundles that have arrived. A store that was left to fill would look like a leak."""
    taking = ("bundle", "recv", "--endpoint", "ipn:10.1", "--into", folder / "in", "--timeout", 3)
    spaceospf("lab", "exec", "nairobi", "--", sys.executable, "-m", "spaceospf", *taking, check=False)


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    rounds, chance = round(options.minutes * 60 / ROUND_S), random.Random(options.seed)
    os.environ["SPACEOSPF_LAB"] = uuid.uuid4().hex
    samples: list[dict[str, Sample]] = []
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "soak.toml")).write_text(scenario(rounds, chance))
        try:
            spaceospf("lab", "up", file, "--speed", SPEED)
            started, processes = time.monotonic(), find_processes()
            for number in range(1, rounds + 1):
                sending = ("bundle", "send", "--to", "ipn:10.1", "--lifetime", LIFETIME, file)
                inside("quito", sys.executable, "-m", "spaceospf", *sending)
                take(Path(folder))
                time.sleep(max(0, started + number * ROUND_S - time.monotonic()))
                samples.append(sample(processes))
            time.sleep(CALM_S)
            status = json.loads(spaceospf("lab", "status", "--json", check=False))
            strays = sum(stray_routes(router["name"]) for router in status["routers"])
            take(Path(folder))
            arrived = len(list(Path(folder).glob("in/*")))
        finally:
            spaceospf("lab", "down")

    leaks = [
        *status["shortfalls"],
        *["routes are astray"] * bool(strays),
        *["bundles are lost"] * (arrived < rounds),
    ]
    print("the least anonymous memory in each part of the run, in MB, and the median gain of the last six")
    for name in processes:
        kilobytes = [each[name].kilobytes for each in samples]
        descriptors = by_part([each[name].descriptors for each in samples])
        megabytes = (f"{each / 1000:.2f}" for each in by_part(kilobytes))
        gain = f"{median(late_gains(kilobytes)):+4.0f} kB"
        print(
            f"{name:11}",
            *megabytes,
            f" {gain}  peak {max(kilobytes) / 1000:.1f} MB  {descriptors[0]} to {descriptors[-1]} descriptors",
        )
        leaks += [f"the memory of {name} has not leveled off"] * (not has_leveled_off(kilobytes))
        leaks += [f"{name} leaks descriptors"] * (descriptors[-1] > max(descriptors[: PARTS // 2]) + 1)
    print(f"{rounds} kills and {rounds} cuts; {strays} stray routes; {arrived} of {rounds} bundles arrived")
    print("\n".join(leaks) or "the memory of every process has leveled off, and nothing leaked")
    return int(bool(leaks))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
