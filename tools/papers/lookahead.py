"""ASCoT's experiment (section 6, Figs. 6 to 8): how far ahead must PLS see to get from Madrid to the Mars base?

    python tools/papers/lookahead.py FOLDER [HOURS]

Prints a table and draws FOLDER/lookahead.png. The optimal path is the one found with the whole plan.
"""

import sys
from dataclasses import replace
from pathlib import Path

from matplotlib.figure import Figure

from spaceospf.routing.intermittent.search import find_routes
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.plan import contact_plan

WINDOWS_S = (500, 1000, 1200, 1250, 1500, 2000, 3000, 5000, 7000, 10000)
EVERY_S = 300


def main(folder: Path, hours: float) -> None:
    plan = contact_plan(replace(load_scenario("mars"), duration_s=hours * 3600 + 4 * max(WINDOWS_S)))
    times = range(0, round(hours * 3600), EVERY_S)
    optimal, failures, worse = [], dict.fromkeys(WINDOWS_S, 0), dict.fromkeys(WINDOWS_S, 0)
    for at in times:
        ahead = replace(plan, contacts=tuple(contact for contact in plan.contacts if contact.end > at))
        optimal += find_routes(ahead, "madrid", at, to="base")
        for window_s in WINDOWS_S:
            found = find_routes(ahead, "madrid", at, lookahead_s=window_s, to="base")
            failures[window_s] += not found
            worse[window_s] += bool(found) and found[0].arrival > optimal[-1].arrival

    latencies = [route.arrival - at for route, at in zip(optimal, times, strict=True)]
    print(f"{len(times)} lookups; optimal latency {min(latencies):.1f} to {max(latencies):.1f} s,", end=" ")
    print(f"over {min(len(r.hops) for r in optimal)} to {max(len(r.hops) for r in optimal)} hops")
    print("lookahead (s)  no path  not the best")
    for window_s in WINDOWS_S:
        print(f"{window_s:13}  {failures[window_s]:7}  {worse[window_s]:12}")

    figure = Figure(figsize=(12, 3.5), layout="constrained")
    failing, latency, length = figure.subplots(1, 3)
    failing.plot(WINDOWS_S, [100 * failures[window_s] / len(times) for window_s in WINDOWS_S], marker="o")
    failing.set(xlabel="lookahead (s)", ylabel="lookups with no path (%)")
    latency.plot([at / 3600 for at in times], latencies)
    latency.set(xlabel="time (h)", ylabel="optimal latency (s)")
    length.step([at / 3600 for at in times], [len(route.hops) for route in optimal])
    length.set(xlabel="time (h)", ylabel="hops")
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "lookahead.png")


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    main(Path(sys.argv[1]), float(sys.argv[2]) if len(sys.argv) == 3 else 24)
