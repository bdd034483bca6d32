"""Plot packet loss against orbit error: for routers that are told its bound, are not told, and do not predict.

python tools/benchmark/standalone/orbit_error.py [--hours H] [--seeds N] PICTURE
"""

import argparse
import sys
import tempfile
from pathlib import Path

from matplotlib.figure import Figure

from spaceospf.scenario.load import BUILT_IN, load_scenario
from spaceospf.sim.simulation import Simulation

ERRORS_KM = (0, 10, 25, 50, 100, 200)
CASES = {
    "told the bound": ("", ""),
    "not told": ("", "uncertainty_km = 0"),
    "no prediction, as in standard OSPF": ("routing.predict = false", "uncertainty_km = 0"),
}


def loss_percent(folder: Path, case: str, error_km: float, hours: float, seeds: int) -> float:
    """Simulate the built-in `ring`, and return the share of all probes that did not arrive."""
    top, shell = CASES[case]
    text = BUILT_IN["ring"].read_text().replace('duration = "1h"', f'duration = "{hours}h"\n{top}')
    (file := folder / "ring.toml").write_text(
        text.replace("[[constellation]]", f"[[constellation]]\norbit_error_km = {error_km}\n{shell}")
    )
    flows = [Simulation(load_scenario(file), seed).finish()["flows"][0] for seed in range(seeds)]
    return 100 - 100 * sum(flow["delivered"] for flow in flows) / sum(flow["sent"] for flow in flows)


def main(arguments: list[str], errors_km: tuple[float, ...] = ERRORS_KM) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path)
    parser.add_argument("--hours", type=float, default=5)
    parser.add_argument("--seeds", type=int, default=1)
    options = parser.parse_args(arguments)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    print("orbit error (km)", *errors_km, sep="\t")
    with tempfile.TemporaryDirectory() as folder:
        for case, marker in zip(CASES, "os^", strict=True):
            losses = [loss_percent(Path(folder), case, km, options.hours, options.seeds) for km in errors_km]
            print(case, *(f"{loss:.3f}" for loss in losses), sep="\t", flush=True)
            axes.plot(errors_km, losses, marker=marker, label=case)
    axes.set(xlabel="bound on the along-track error (km)", ylabel="probes lost (%)")
    axes.legend()
    figure.savefig(options.picture, dpi=100)


if __name__ == "__main__":
    main(sys.argv[1:])
