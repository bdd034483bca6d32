"""Run `sim --chaos` for many seeds. Each seed gets its own small network, routing policy, CLA and areas.

python tools/faults/chaos.py [--seeds N] [--first N] [--hours H] [--jobs N] [--keep FOLDER]
"""

import argparse
import json
import random
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path


def network(seed: int, hours: float) -> str:
    chance = random.Random(seed)
    planes, slots = chance.choice(((1, 5), (1, 6), (2, 4), (3, 4)))
    shell = f"planes = {planes}, per_plane = {slots}, altitude_km = 9000, inclination_deg = {chance.choice((10, 55))}"
    lines = [
        f'duration = "{hours}h"',
        chance.choice(
            ("timers.idle_interval = 60", "timers.idle_interval = 30", "timers.hello_interval = 10")
        ),
        f'routing.metric = "{chance.choice(("delay", "delay", "llar"))}"',
        f'routing.snapshots = "{chance.choice(("events", "events", "interval", "merged"))}"',
        f'routing.algorithm = "{chance.choice(("sdip", "pls"))}"',
        f"routing.lsas_threshold = {chance.choice((4, 128))}",
        f'dtn.protocol = "{(protocol := chance.choice(("ltp", "ltp", "udp")))}"',
        f'[[constellation]]\nname = "sat"\nwalker = {{ pattern = "delta", {shell} }}',
        "planes_per_area = 1" * (planes > 1 and chance.random() < 0.4),
    ]
    for name in "ab":
        lines.append(
            f'[[site]]\nname = "{name}"\nlat_deg = {chance.randint(-30, 30)}\nlon_deg = {chance.randint(0, 359)}'
        )
    for ends in ('from = "a"\nto = "b"', 'from = "sat-0-1"\nto = "a"'):
        options = f'size = {chance.choice((100, 3000))}\nlifetime = "12h"\ncustody = {json.dumps(protocol == "udp")}'
        lines.append(f'[[flow]]\n{ends}\nkind = "bundle"\nper_second = 0.005\n{options}')
    return "\n".join(lines) + "\n"


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--keep", type=Path, default=Path("build/chaos"), help="where the scenarios go")
    options = parser.parse_args(arguments)
    options.keep.mkdir(parents=True, exist_ok=True)

    def run(seed: int) -> Counter[str]:
        (file := options.keep / f"{seed}.toml").write_text(network(seed, options.hours))
        words = ["sim", str(file), "--chaos", "--seed", str(seed)]
        done = subprocess.run(
            [sys.executable, "-m", "spaceospf", *words, "--json"], capture_output=True, text=True
        )
        if done.returncode:
            print(f"spaceospf {' '.join(words)}", *done.stderr.splitlines()[-4:], sep="\n    ", flush=True)
        if not done.stdout:
            return Counter(failed_seeds=1)
        report = json.loads(done.stdout)
        bundles = {
            f"bundles_{key}": sum(flow[key] for flow in report["flows"]) for key in ("sent", "delivered")
        }
        return Counter(
            report["chaos"]["faults"], failed_seeds=bool(done.returncode), hours=options.hours, **bundles
        )

    totals: Counter[str] = Counter()
    with ThreadPoolExecutor(options.jobs) as pool:
        for counts in pool.map(run, range(options.first, options.first + options.seeds)):
            totals.update(counts)
    for name, count in totals.items():
        print(f"{name.replace('_', ' '):20}{count:>12,.0f}")
    return int(totals["failed_seeds"] > 0)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
