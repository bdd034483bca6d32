"""Compares the bundle routing of SDIP (Space OSPF, II.I) with Contact Graph Routing (CGR), in the simulator.

    python tools/papers/sdip.py [WORKLOAD ...]

Prints, for each workload and method, the bundles delivered, their mean latency, and the processor time that all
routers together spent in their route lists. The last column counts the searches in which SDIP found the route.
"""

import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

from spaceospf.model.contact import Route
from spaceospf.routing.cgr import route_lists
from spaceospf.routing.cgr.sdip_route import sdip_route
from spaceospf.scenario.load import BUILT_IN, load_scenario
from spaceospf.sim.simulation import Simulation

WORKLOADS = {
    "ring": ("1h", 'from = "quito"\nto = "nairobi"\nper_second = 0.1\ncount = 300'),
    "mars-relay": ("4h", 'from = "lander"\nto = "svalbard"\nat = "100min"\ncount = 100\nsize = "100kB"'),
    "iridium-ideal": ("5min", 'from = "svalbard"\nto = "punta-arenas"\nper_second = 0.5\ncount = 120'),
}


def measure(name: str, method: str) -> tuple[dict[str, Any], float, Counter[bool]]:
    """Return the report of the flow, the processor seconds of the route searches, and SDIP's successes."""
    duration, flow = WORKLOADS[name]
    network = BUILT_IN[name].read_text().partition("[[flow]]")[0]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        path.write_text(f'{network}[dtn]\nmethod = "{method}"\n[[flow]]\nkind = "bundle"\n{flow}\n')
        scenario = load_scenario(path, lambda tables: tables.update(duration=duration))
    search, seconds, found = route_lists.METHODS[method], 0.0, Counter[bool]()

    def timed(*arguments: Any) -> Iterator[Route]:
        nonlocal seconds
        routes = search(*arguments)
        while True:
            started = time.process_time()
            route = next(routes, None)
            seconds += time.process_time() - started
            if route is None:
                return
            yield route

    def counted(*arguments: Any) -> Route | None:
        route = sdip_route(*arguments)
        found[route is not None] += 1
        return route

    with patch.dict(route_lists.METHODS, {method: timed}), patch.object(route_lists, "sdip_route", counted):
        report = Simulation(scenario).finish()
    return report["flows"][0], seconds, found


def main(names: list[str]) -> None:
    print("workload    method  delivered  latency (s)  searching (ms)  by SDIP")
    for name in names:
        for method in ("yen", "sdip"):
            flow, seconds, found = measure(name, method)
            delivered, share = f"{flow['delivered']}/{flow['sent']}", f"{found[True]}/{found.total()}"
            latency_s = flow["delay"]["mean"]
            print(f"{name:11} {method:7} {delivered:10} {latency_s:<12.4f} {seconds * 1e3:<15.0f} {share}")


if __name__ == "__main__":
    main(sys.argv[1:] or list(WORKLOADS))
