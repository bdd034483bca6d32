"""Time SDIP beside PLS on one snapshot of grids of growing size, in the same run.

python tools/algorithms.py
"""

import random
import time
from statistics import median

from spaceospf.routing.next_hops import Algorithm, Graph, next_hops


def grid(planes: int, slots: int, chance: random.Random) -> Graph:
    def edge(a: int, b: int) -> tuple[int, int, int, int]:
        metric = chance.randrange(5000, 15000)
        return a, b, metric, metric

    along = [edge(p * slots + s, p * slots + (s + 1) % slots) for p in range(planes) for s in range(slots)]
    return (*along, *(edge(router, router + slots) for router in range((planes - 1) * slots)))


def seconds(graph: Graph, algorithm: Algorithm) -> float:
    started = time.perf_counter()
    next_hops(graph, 0, algorithm)
    return time.perf_counter() - started


if __name__ == "__main__":
    chance = random.Random(0)
    print("routers  SDIP (ms)  PLS (ms)  ratio")
    for planes, slots in ((3, 8), (6, 11), (10, 10), (12, 24), (24, 24)):
        # A fresh graph each time, so that nothing comes from a cache.
        graphs = [grid(planes, slots, chance) for _ in range(15)]
        sdip, pls = (median(seconds(graph, name) for graph in graphs) for name in ("sdip", "pls"))
        print(f"{planes * slots:7}  {sdip * 1e3:9.2f}  {pls * 1e3:8.2f}  {sdip / pls:5.0f}")
