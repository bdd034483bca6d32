"""Iridium's cold start in the lab, in real time, and each router's memory."""

from collections.abc import Iterator

from tools.benchmark._command import spaceospf
from tools.benchmark.figures import Figure


def run(quick: bool) -> Iterator[Figure]:
    source, repeats = ("ring", 1) if quick else ("iridium", 3)
    seconds: dict[str, list[float]] = {"spaceospf": [], "bird": [], "frr": []}
    megabytes: dict[str, list[float]] = {router: [] for router in seconds}
    for _ in range(repeats):
        for router in seconds:
            report = spaceospf("lab", "run", source, "--duration", "3min", "--router", router).report
            seconds[router].append(report["converged_after"])
            megabytes[router].append(report["lab"]["memory"] / 1e6)
    work = f"cold start of {report['routers']} routers"
    yield Figure(work, "s", seconds["spaceospf"], "FRR", seconds["frr"], at_most=1)
    yield Figure(work, "s", seconds["spaceospf"], "BIRD", seconds["bird"])
    yield Figure("memory (PSS) of a router", "MB", megabytes["spaceospf"], "FRR", megabytes["frr"], limit=18)
    yield Figure("memory (PSS) of a router", "MB", megabytes["spaceospf"], "BIRD", megabytes["bird"])
