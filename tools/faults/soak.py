"""Run a lab whose daemons are killed and restarted repeatedly, and watch for leaks.

python tools/faults/soak.py [--minutes M] [--seed N]

Two sites and one satellite are never killed, so that a leak has the whole run to show in. Exits with 1 if one does.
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
from pathlib import Path
from typing import NamedTuple

from spaceospf.model.ids import host_prefix
from spaceospf.scenario.load import BUILT_IN

SPEED, ROUND_S, CALM_S = 10, 30.0, 18.0
SPARED = ("quito", "nairobi", "sat-0-0")


class Sample(NamedTuple):
    megabytes: float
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


def sample(router: str) -> Sample:
    """Measure a daemon, whose process ID is in its lock file. Process 1 is the supervisor, and 2 is the channel."""
    number = '$(cat "${SPACEOSPF_SOCKET%.socket}.state/lock")' if router in SPARED else router
    output = inside(
        SPARED[0] if router.isdigit() else router,
        "sh",
        "-c",
        f"cd /proc/{number}; grep RssAnon status; ls fd",
    )
    _, kilobytes, _, *descriptors = output.split()
    return Sample(int(kilobytes) / 1000, len(descriptors))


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
    names = {**dict(zip(SPARED, SPARED, strict=True)), "supervisor": "1", "channel": "2"}
    samples: dict[str, list[Sample]] = {name: [] for name in names}
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "soak.toml")).write_text(scenario(rounds, chance))
        try:
            spaceospf("lab", "up", file, "--speed", SPEED)
            started = time.monotonic()
            for number in range(1, rounds + 1):
                inside("quito", sys.executable, "-m", "spaceospf", "bundle", "send", "--to", "ipn:10.1", file)
                take(Path(folder))
                time.sleep(max(0, started + number * ROUND_S - time.monotonic()))
                if number % max(1, rounds // 6) == 0:
                    for name, process in names.items():
                        samples[name].append(sample(process))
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
    for name, taken in samples.items():
        print(f"{name:11}", *(f"{each.megabytes:6.1f} MB {each.descriptors:3} fds " for each in taken))
        middle, last = taken[(len(taken) - 1) // 2], taken[-1]
        leaks += [f"{name} leaks memory"] * (last.megabytes > middle.megabytes + 1)
        leaks += [f"{name} leaks descriptors"] * (
            last.descriptors > max(each.descriptors for each in taken[:3]) + 1
        )
    print(f"{rounds} kills and {rounds} cuts; {strays} stray routes; {arrived} of {rounds} bundles arrived")
    print("\n".join(leaks) or "nothing leaked")
    return int(bool(leaks))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
