"""Time and memory against routers, contacts and stored bundles, and SDIP beside PLS; as tables and one picture.

python -m tools.benchmark.standalone.scaling [--quick] [PICTURE]
"""

import argparse
import random
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

from matplotlib.figure import Figure

from spaceospf.routing.snapshot.lfa import alternates
from spaceospf.routing.snapshot.spf import Algorithm, Graph
from tools.benchmark import _contacts_scale, _stored
from tools.benchmark._command import spaceospf
from tools.benchmark.figures import seconds

Rows = list[tuple[float, float, float]]


def simulated(planes: int, in_areas: bool) -> tuple[float, float, float]:
    """Simulate one minute of a Walker shell with 11 satellites in each plane, including the cold start."""
    shell = f'pattern = "delta", planes = {planes}, per_plane = 11, altitude_km = 1200, inclination_deg = 53'
    text = f'duration = 60\n[[constellation]]\nname = "leo"\nwalker = {{ {shell} }}\n'
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "shell.toml")).write_text(text + "planes_per_area = 3\n" * in_areas)
        report, *cost = spaceospf("sim", file)
    return report["routers"], cost[0], cost[1]


def grid(planes: int, slots: int, chance: random.Random) -> Graph:
    along = [(p * slots + s, p * slots + (s + 1) % slots) for p in range(planes) for s in range(slots)]
    across = [(router, router + slots) for router in range((planes - 1) * slots)]
    return tuple((a, b, metric := chance.randrange(5000, 15000), metric) for a, b in along + across)


def algorithms(planes: int, slots: int) -> tuple[float, float, float]:
    """Time one router's SPF and LFA calculation, in milliseconds. Each graph is new, so that no cache holds it."""
    chance, names = random.Random(0), list[Algorithm](("sdip", "pls"))
    graphs = [grid(planes, slots, chance) for _ in range(15)]
    sdip, pls = (median(seconds(partial(alternates, g, slots, name)) for g in graphs) for name in names)
    return planes * slots, sdip * 1000, pls * 1000


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.benchmark.standalone.scaling", description=__doc__)
    parser.add_argument("picture", type=Path, nargs="?", default=Path("docs/results/scaling.png"))
    parser.add_argument("--quick", action="store_true", help="only the least of each")
    options = parser.parse_args(arguments)
    some, cost = slice(1 if options.quick else None), ("seconds", "MB")
    shapes = ((3, 8), (6, 11), (8, 10), (10, 10), (12, 12), (12, 24), (24, 24))
    panels: dict[str, tuple[tuple[str, str], Rows]] = {
        "routers, in areas": (cost, [simulated(planes, True) for planes in (6, 15, 30, 60)[some]]),
        "routers, flat": (cost, [simulated(planes, False) for planes in (6, 12, 24)[some]]),
        "contacts": (cost, [_contacts_scale.measure(count) for count in (100, 1000, 3000, 10238)[some]]),
        "stored bundles": (cost, [(n, *_stored.measure(n)) for n in (1000, 10_000, 100_000)[some]]),
        "routers in a snapshot": (("SDIP, ms", "PLS, ms"), [algorithms(*shape) for shape in shapes[some]]),
    }
    picture = Figure(figsize=(15, 3.2), layout="constrained")
    for axes, (title, (labels, rows)) in zip(picture.subplots(1, len(panels)), panels.items(), strict=True):
        sizes, *columns = zip(*rows, strict=True)
        print(f"| {title} | {' | '.join(f'{size:,}' for size in sizes)} |")
        for label, column in zip(labels, columns, strict=True):
            print(f"| {label} | {' | '.join(f'{value:.3g}' for value in column)} |")
            axes.loglog(sizes, column, "o-", label=label)
        axes.set_xlabel(title)
        axes.tick_params(which="minor", labelbottom=False, labelleft=False)
        axes.grid(alpha=0.3)
        axes.legend()
    picture.savefig(options.picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1:])
