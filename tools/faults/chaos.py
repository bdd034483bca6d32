"""Run `sim --chaos` for many seeds. Each seed gets its own small network, routing policy, CLA, quota and contacts.

python tools/faults/chaos.py [--seeds N] [--first N] [--hours H] [--shells] [--rounding METERS]
                             [--jobs N] [--keep FOLDER]
"""

import argparse
import json
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations
from pathlib import Path

_ROUNDING = Path(__file__).resolve().with_name("rounding.py")
_SHELLS = {
    "ring": ["planes = 1, per_plane = 8, altitude_km = 2000, inclination_deg = 20"],
    "polar": ["planes = 3, per_plane = 6, altitude_km = 2500, inclination_deg = 86"],
    "grid": ["planes = 4, per_plane = 6, altitude_km = 6000, inclination_deg = 40"],
    "two shells": [
        "planes = 3, per_plane = 5, altitude_km = 8000, inclination_deg = 30",
        "planes = 1, per_plane = 8, altitude_km = 2000, inclination_deg = 10",
    ],
}


def network(seed: int, hours: float, plan: str | None = None) -> str:
    """Return a scenario: a constellation with two ground stations, or else the routers of the file `plan`."""
    chance = random.Random(seed)
    planes, slots = chance.choice(((1, 5), (1, 6), (2, 4), (3, 4)))
    shell = f"planes = {planes}, per_plane = {slots}, altitude_km = 9000, inclination_deg = {chance.choice((10, 55))}"
    lines = _policy(chance, hours)
    if plan:
        lines.append(f'plan = "{plan}"')
    else:
        lines.append(f'[[constellation]]\nname = "sat"\nwalker = {{ pattern = "delta", {shell} }}')
        lines.append("planes_per_area = 1" * (planes > 1 and chance.random() < 0.4))
        for name in "ab":
            lines.append(
                f'[[site]]\nname = "{name}"\nlat_deg = {chance.randint(-30, 30)}\nlon_deg = {chance.randint(0, 359)}'
            )
    return _with_flows(lines, chance)


def shells(seed: int, hours: float) -> str:
    """Return a scenario of one area, with one or two shells and two to four ground stations."""
    chance = random.Random(f"shells {seed}")
    lines = _policy(chance, hours)
    lines.append("routing.large_area = 5" * (chance.random() < 0.6))
    kind = chance.choice(list(_SHELLS))
    for name, shell in zip(("sat", "low"), _SHELLS[kind], strict=False):
        pattern = "star" if kind == "polar" else "delta"
        lines += [
            f'[[constellation]]\nname = "{name}"\nwalker = {{ pattern = "{pattern}", {shell} }}',
            f"acquisition = {chance.choice((0, 20))}\norbit_error_km = {chance.choice((0, 30))}",
        ]
    for name in "abcd"[: chance.randint(2, 4)]:
        lines += [
            f'[[site]]\nname = "{name}"\nlat_deg = {chance.randint(-20, 20)}\nlon_deg = {chance.randint(0, 359)}',
            f"acquisition = {chance.choice((0, 8))}\ntransit = {json.dumps(chance.random() < 0.35)}",
            chance.choice(("", "", "antennas = 1", "antennas = 2", "antennas = 3")),
        ]
    return _with_flows(lines, chance)


def _policy(chance: random.Random, hours: float) -> list[str]:
    return [
        f'duration = "{hours}h"',
        chance.choice(
            ("timers.idle_interval = 60", "timers.idle_interval = 30", "timers.hello_interval = 10")
        ),
        f'routing.metric = "{chance.choice(("delay", "delay", "llar"))}"',
        f'routing.snapshots = "{chance.choice(("events", "events", "interval", "merged"))}"',
        f'routing.algorithm = "{chance.choice(("sdip", "pls"))}"',
        f"routing.lsas_threshold = {chance.choice((4, 128))}",
        f'dtn.protocol = "{chance.choice(("ltp", "ltp", "udp"))}"',
        f'dtn.quota = "{chance.choice(("1GB", "1GB", "40kB"))}"',
    ]


def _with_flows(lines: list[str], chance: random.Random) -> str:
    needs_custody = 'dtn.protocol = "udp"' in lines
    for ends in ('from = "a"\nto = "b"', 'from = "sat-0-1"\nto = "a"'):
        options = f'size = {chance.choice((100, 3000))}\nlifetime = "{chance.choice(("3h", "12h", "7d"))}"'
        options += f"\ncustody = {json.dumps(needs_custody)}"
        lines.append(f'[[flow]]\n{ends}\nkind = "bundle"\nper_second = 0.005\n{options}')
    return "\n".join(lines) + "\n"


def contact_plan(seed: int, hours: float) -> str:
    """Return a connected plan of 4 to 7 routers as CSV. Each link is permanent, or has periodic passes."""
    chance, end = random.Random(f"plan {seed}"), round(hours * 3600) + 600
    names = ["a", "b", *(f"sat-0-{number}" for number in range(chance.randint(2, 5)))]
    chance.shuffle(names)
    tree = [(chance.choice(names[:index]), names[index]) for index in range(1, len(names))]
    rows = ["from,to,start,end,rate,delay"]
    for a, b in (pair for pair in combinations(names, 2) if pair in tree or chance.random() < 0.35):
        passes, delay = [(0, end)], chance.choice((0.01, 0.1, 1.3))
        if chance.random() < 0.5:
            length, gap = chance.randint(300, 3000), chance.randint(600, 4000)
            passes = [(start, start + length) for start in range(chance.randrange(gap), end, length + gap)]
        rows += (
            f"{x},{y},{start},{stop},1000000,{delay}" for start, stop in passes for x, y in ((a, b), (b, a))
        )
    return "\n".join(rows) + "\n"


def prepare(seed: int, hours: float, folder: Path) -> tuple[list[str], str]:
    """Write the files of a seed, and return the arguments that run it and the kind of its network."""
    chance = random.Random(f"kind {seed}")
    plan = f"{seed}.csv" if chance.random() < 0.4 else None
    if plan:
        (folder / plan).write_text(contact_plan(seed, hours))
    (file := folder / f"{seed}.toml").write_text(network(seed, hours, plan))
    contacts = chance.choice(("flooded", "flooded", "flooded", "static", "static", "both"))
    words = ["sim", str(file), "--chaos", "--seed", str(seed), "--contacts", contacts]
    return words, "contact_plans" if plan else "constellations"


def prepare_shells(seed: int, hours: float, folder: Path) -> tuple[list[str], str]:
    """Do the same as `prepare`, for a network from `shells`."""
    (file := folder / f"shells-{seed}.toml").write_text(text := shells(seed, hours))
    words = ["sim", str(file), "--chaos", "--seed", str(seed), "--contacts", "flooded"]
    return words, "large_areas" if "large_area" in text else "small_areas"


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--shells", action="store_true", help="use grids, antennas, leaves and large areas")
    parser.add_argument(
        "--rounding", type=float, metavar="METERS", help="give each router its own errors in every position"
    )
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, default=Path("build/chaos"), help="where the scenarios go")
    options = parser.parse_args(arguments)
    options.keep.mkdir(parents=True, exist_ok=True)
    program = [str(_ROUNDING), str(options.rounding)] if options.rounding else ["-m", "spaceospf"]

    def run(seed: int) -> Counter[str]:
        words, kind = (prepare_shells if options.shells else prepare)(seed, options.hours, options.keep)
        command = [*program, *words]
        done = subprocess.run([sys.executable, *command, "--json"], capture_output=True, text=True)
        if done.returncode:
            lines = done.stderr.splitlines()
            violations = [line for line in lines if line.startswith("after fault burst")]
            print(f"python {' '.join(command)}", *(violations[:4] or lines[-4:]), sep="\n    ", flush=True)
        if not done.stdout:
            return Counter(failed_seeds=1)
        report = json.loads(done.stdout)
        bundles = {
            f"bundles_{key}": sum(flow[key] for flow in report["flows"]) for key in ("sent", "delivered")
        }
        bundles |= {f"bundles_{key}": count for key, count in report["chaos"]["bundles"].items()}
        counts = Counter({kind: 1, f"{words[-1]}_contacts": 1, **report["chaos"]["faults"], **bundles})
        counts.update(failed_seeds=bool(done.returncode), hours=options.hours)
        return counts

    totals: Counter[str] = Counter()
    with ThreadPoolExecutor(options.jobs) as pool:
        for counts in pool.map(run, range(options.first, options.first + options.seeds)):
            totals.update(counts)
    for name, count in sorted(totals.items()):
        print(f"{name.replace('_', ' '):20}{count:>12,.0f}")
    return int(totals["failed_seeds"] > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
