"""The runs of a parameter sweep, and the summary figures of each run."""

import logging
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

from spaceospf.model.errors import InputError, error_context
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.model import Scenario
from spaceospf.sim.simulation import Simulation, without_colonies
from spaceospf.study.settings import Setting

MAX_RUNS = 100_000
FIGURES = (
    "converged_after",
    "handovers",
    "sent",
    "delivered",
    "lost",
    "lost_without_path",
    "longest_gap",
    "mean_delay",
    "updates",
    "changed_paths",
    "control_bytes",
)
LINK_FIGURES = ("lost_to_congestion", "lost_to_errors", "max_utilization")
"""The further figures of a sweep in which a link has a rate or an error rate."""


@dataclass(frozen=True, slots=True)
class Run:
    """One simulation of a sweep. It contains the built scenario, so a worker does not need the input files."""

    settings: tuple[Setting, ...]
    seed: int
    scenario: Scenario

    def __str__(self) -> str:
        return " ".join([*map(str, self.settings), f"seed={self.seed}"])

    def __call__(self) -> dict[str, Any]:
        """Run the simulation, and return the report that `sim --json` prints."""
        simulation = Simulation(self.scenario, self.seed)
        return simulation.finish() | {"shortfalls": simulation.shortfalls}


def plan_runs(source: str, arguments: Sequence[str], seeds: int | None = None) -> list[Run]:
    """Return a run for every combination of settings and seeds.

    The seed varies fastest, and then the last key. Raises `InputError` if any combination is invalid.
    """
    with error_context("--set"):
        axes = [Setting.all_of(argument) for argument in arguments]
    if seeds is not None:
        axes.append([Setting("seed", seed, str(seed)) for seed in range(seeds)])
    for key, uses in Counter(axis[0].key for axis in axes).items():
        if uses > 1:
            raise InputError(f"{key} is given twice; list all its values in one --set")
    if (total := math.prod(map(len, axes))) > MAX_RUNS:
        raise InputError(f"the sweep would have {total:,} runs; give fewer values, for at most {MAX_RUNS:,}")
    chosen = [each.value for axis in axes for each in axis if each.key == "seed"] or [0]
    if len(numbers := [seed for seed in chosen if type(seed) is int]) < len(chosen):
        raise InputError("--set: a seed is a whole number; write it as seed=1,2,3")

    runs = []
    with _each_warning_once():
        for settings in product(*(axis for axis in axes if axis[0].key != "seed")):
            with error_context(" ".join(["with", *map(str, settings)])) if settings else nullcontext():
                scenario = without_colonies(load_scenario(source, partial(_apply, settings)))
                scenario.check_routable()
            runs += [Run(settings, seed, scenario) for seed in numbers]
    return runs


def figures(report: dict[str, Any]) -> dict[str, float | None]:
    """Return the `FIGURES` of a report, combined over all its flows."""
    flows = report["flows"]
    totals = {
        key: sum(flow[key] for flow in flows) for key in ("sent", "delivered", "lost", "lost_without_path")
    }
    delay_s = sum(flow["delay"]["mean"] * flow["delivered"] for flow in flows if flow["delay"])
    found = report | report["routing"] | totals
    found["longest_gap"] = max((flow["longest_gap"] for flow in flows), default=None)
    found["mean_delay"] = round(delay_s / totals["delivered"], 6) if totals["delivered"] else None
    found["control_bytes"] = report["control"]["bytes"]
    return {key: found[key] for key in FIGURES}


def link_figures(report: dict[str, Any]) -> dict[str, float | None]:
    """Return the `LINK_FIGURES` of a report."""
    losses = {key: sum(flow[key] for flow in report["flows"]) for key in LINK_FIGURES[:2]}
    return losses | {"max_utilization": max((link["utilization"] for link in report["links"]), default=None)}


def _apply(settings: Sequence[Setting], document: dict[str, Any]) -> None:
    for setting in settings:
        setting.apply(document)


@contextmanager
def _each_warning_once() -> Iterator[None]:
    """Suppress repeated log messages, because the scenario is loaded again for each combination."""
    seen: set[tuple[logging.Handler, str]] = set()

    def is_new(handler: logging.Handler, record: logging.LogRecord) -> bool:
        before = len(seen)
        seen.add((handler, record.getMessage()))
        return len(seen) > before

    filters = {handler: partial(is_new, handler) for handler in logging.root.handlers}
    for handler, each in filters.items():
        handler.addFilter(each)
    try:
        yield
    finally:
        for handler, each in filters.items():
            handler.removeFilter(each)
