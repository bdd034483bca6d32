"""Reproduce the TCG paper's study (section 6): 400 transfers of 30 MB among 32 satellites and 3 ground stations.

Three methods are compared, and each reserves link time first come, first served. Snapshot routing needs a whole
path at one instant. CGR waits for links and ignores buffers, so a transfer is lost at the first relay whose
buffer is full. TCG plans for both.
"""

import argparse
import math
import random
import tempfile
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from spaceospf.model.contact import ticks
from spaceospf.routing.cgr.search import Constraints, ContactGraph
from spaceospf.routing.tcg.cumulative_flow import BufferReservation, peak_usage
from spaceospf.routing.tcg.search import ContinuousGraph
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.plan import contact_plan

SIZE, RATE, BUFFER = 30e6, 300e6, 100e6
SITES = {"beijing": (39.93, 116.33), "jiuquan": (40.95, 100.28), "sanya": (18.42, 109.83)}
SCENARIO = """
start = 2020-06-05T00:00:00Z
duration = "{hours}h"
[[constellation]]
name = "leo"
walker = {{ pattern = "star", planes = 4, per_plane = 8, phasing = 1, altitude_km = 700, inclination_deg = 86 }}
crosslinks = "{crosslinks}"
polar_cutoff_deg = 70
"""


def contacts_of(crosslinks, hours):
    sites = (
        f'[[site]]\nname = "{name}"\nlat_deg = {lat}\nlon_deg = {lon}\n' for name, (lat, lon) in SITES.items()
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        path.write_text(SCENARIO.format(crosslinks=crosslinks, hours=hours) + "".join(sites))
        plan = contact_plan(load_scenario(path))
    passes = []
    for c in sorted(plan.contacts, key=lambda c: (c.source, c.destination, c.start)):
        last = passes[-1] if passes else None
        if last and (last.source, last.destination, last.end) == (c.source, c.destination, c.start):
            passes[-1] = replace(last, end=c.end, delay=max(last.delay, c.delay))
        else:
            passes.append(replace(c, rate=RATE))
    return plan.nodes, passes


def left_of(graph):
    return [contact for links in graph.links.values() for link in links.values() for contact in link]


def by_tcg(graph, source, goal, at):
    if found := graph.earliest(source, goal, at, SIZE):
        graph.reserve(found)
        return found.arrival, len(found.hops)
    return None, 0


def by_snapshot(graph, source, goal, at):
    """Route over the links that are up now. A transfer may queue for up to 10 s behind others."""
    up = graph.up(at)
    now = [c for c in left_of(graph) if c.start <= at + 10 and c.end > at and (c.source, c.destination) in up]
    if found := ContinuousGraph(now, graph.buffers).earliest(source, goal, at, SIZE):
        graph.reserve(found)
        return found.arrival, len(found.hops)
    return None, 0


def by_cgr(graph, source, goal, at):
    hops = ContactGraph(c for c in left_of(graph) if c.end > at).search(
        source, goal, ticks(at), Constraints(SIZE)
    )
    time, came = at, None
    for used, hop in enumerate(hops or ()):
        start = max(time, hop.start)
        end = start + SIZE * 8 / hop.rate
        if came is not None and hop.source in graph.buffers:
            if peak_usage(graph.holds[hop.source], came, end) + SIZE > BUFFER:
                return None, used
            graph.holds[hop.source].append(BufferReservation(came, end, SIZE))
        graph.take(hop.source, hop.destination, start, end)
        time, came = end + hop.delay, start + hop.delay
    return (time, len(hops)) if hops else (None, 0)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--crosslinks", choices=["grid", "none"], default="grid")
    parser.add_argument("--transfers", type=int, default=400)
    parser.add_argument("--hours", type=int, default=12)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--plot", default="tcg.png")
    options = parser.parse_args(arguments)
    nodes, contacts = contacts_of(options.crosslinks, options.hours)
    windows, link_s = defaultdict(list), sum(c.end - c.start for c in contacts)
    for c in contacts:
        windows[c.source, c.destination].append((c.start, c.end))
    figure, axes = plt.subplots(1, 3, figsize=(14, 4), layout="constrained")
    print("| routing | delivered | mean delay | median delay | link time used |")
    for name, route in (("snapshots", by_snapshot), ("CGR", by_cgr), ("TCG", by_tcg)):
        delays, hops = [], 0
        for seed in range(options.seeds):
            dice = random.Random(seed)
            pairs = [dice.sample(sorted(nodes), 2) for _ in range(10)]
            graph = ContinuousGraph(contacts, {node: BUFFER for node in nodes if node not in SITES})
            graph.up = lambda at: {
                pair for pair, some in windows.items() if any(a <= at < b for a, b in some)
            }
            # Given their number, Poisson arrivals are uniform.
            for at in sorted(dice.uniform(0, options.hours * 3600) for _ in range(options.transfers)):
                arrival, used = route(graph, *dice.choice(pairs), at)
                delays += [arrival - at] if arrival else []
                hops += used
        delivered, used = (
            len(delays) / options.transfers / options.seeds,
            hops * SIZE * 8 / RATE / link_s / options.seeds,
        )
        mean, median = (f(delays) if delays else math.nan for f in (np.mean, np.median))
        print(f"| {name} | {delivered:.1%} | {mean:,.1f} s | {median:,.1f} s | {used:.4%} |", flush=True)
        axes[0].plot(sorted(delays), label=name)
        axes[1].bar(name, 100 * used)
        axes[2].bar(name, 100 * delivered)
    axes[0].set(xlabel="transfers, quickest first", ylabel="delay (s)", yscale="log")
    axes[0].legend()
    axes[1].set(ylabel="link time used (%)")
    axes[2].set(ylabel="delivered (%)")
    figure.savefig(options.plot)


if __name__ == "__main__":
    main()
