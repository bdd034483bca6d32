"""Iridium's cold start in the lab, in real time, and each router's memory."""

from collections.abc import Iterator
from typing import Any

from tools.benchmark._command import spaceospf
from tools.benchmark.figures import Figure


def run(quick: bool) -> Iterator[Figure]:
    source, repeats = ("ring", 1) if quick else ("iridium-ideal", 3)
    reports: dict[str, list[dict[str, Any]]] = {"spaceospf": [], "BIRD": [], "FRR": []}
    for _ in range(repeats):
        for router, some in reports.items():
            some.append(
                spaceospf("lab", "run", source, "--duration", "3min", "--router", router.lower()).report
            )
    routed = {router: [r["lab"]["routed_after"] for r in some] for router, some in reports.items()}
    megabytes = {router: [r["lab"]["memory"] / 1e6 for r in some] for router, some in reports.items()}
    work = f"cold start of {reports['FRR'][0]['routers']} routers to full routes"
    yield Figure(work, "s", routed["spaceospf"], "FRR", routed["FRR"], at_most=1)
    yield Figure(work, "s", routed["spaceospf"], "BIRD", routed["BIRD"])
    yield Figure("and to one database", "s", [r["converged_after"] for r in reports["spaceospf"]])
    yield Figure("memory (PSS) of a router", "MB", megabytes["spaceospf"], "FRR", megabytes["FRR"], limit=18)
    yield Figure("memory (PSS) of a router", "MB", megabytes["spaceospf"], "BIRD", megabytes["BIRD"])
