"""LLAR's study (6.2, 6.3), on the daemon's own snapshots: updates, changed paths, delay, loss and utilisation.

It runs each policy twice: on exact delays, as the paper does, and on delays as SR-LSAs round them.
"""

import argparse
import math
import tempfile
from collections import Counter
from itertools import pairwise
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.snapshot.link_phases import Margins, TwoWayLink
from spaceospf.routing.snapshot.sampling import SnapshotPolicy
from spaceospf.routing.snapshot.sequence import SnapshotSequence
from spaceospf.routing.snapshot.spf import outgoing, tree
from spaceospf.scenario.load import load_scenario

TABLE_1 = (
    '{ pattern = "star", planes = 6, per_plane = 11, phasing = 3, altitude_km = 780, inclination_deg = 86 }'
)
POLICIES = [
    SnapshotPolicy(metric, mode) for metric in ("delay", "llar") for mode in ("events", "interval", "merged")
]
MARGINS = Margins(3, 3)
CAPACITY, USERS, RATES = 12.0, 100, (1.0, 1.1, 1.2, 1.3, 1.4, 1.5)


def constellation(elements):
    shell = f'elements = "{elements.resolve()}"' if elements else f"walker = {TABLE_1}"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "study.toml"
        head = 'start = 2026-04-28T00:00:00Z\nduration = "4h"\n[[constellation]]\nname = "leo"\n'
        path.write_text(f'{head}{shell}\ncrosslinks = "grid"\npolar_cutoff_deg = 70')
        return load_scenario(path)


def two_way_links(scenario, is_exact):
    links, quality = [], Quality(1e6)
    for link in scenario.links:
        ((line, _, _),) = link.sightlines(scenario.start, scenario.end)
        schedule = line.schedule(scenario.start - 900, scenario.end, quality)
        if is_exact:
            segments = []
            for rise, fall in schedule.windows:
                times = np.unique([rise, *np.arange(math.ceil(rise / 5) * 5, fall, 5), fall])
                delays = np.interp(times[:-1], *line.light_times(rise, fall))
                segments += zip(
                    times[:-1].tolist(),
                    times[1:].tolist(),
                    delays.tolist(),
                    [quality] * len(delays),
                    strict=True,
                )
            schedule = Schedule.of(segments)
        links.append(TwoWayLink.of(link.a.number, link.b.number, schedule, schedule))
    return tuple(links)


def all_paths(graph):
    weights, paths = outgoing(graph), {}
    for source in list(weights):
        paths[source, source] = (source,)
        for router, parent, _ in tree(weights, source):
            paths[source, router] = (*paths[source, parent], router)
    return paths


def tables(links, policy, start, end):
    """Yield each time at which a path changes, with all the paths from then on."""
    found, time, graph, timeline = [], start, None, SnapshotSequence(links, MARGINS, policy)
    while time < end:
        snapshot = timeline.at(time)
        if snapshot.graph != graph:
            graph, paths = snapshot.graph, all_paths(snapshot.graph)
            found += [(time, paths)] * (not found or paths != found[-1][1])
        time = snapshot.end
    return found


def paths_at(found, time):
    return next(paths for since, paths in reversed(found) if since <= time)


def mean_delay_ms(found, exact, times):
    means = []
    for time in times:
        weights = {
            pair: link.a_to_b.delay_at(time)
            for link in exact
            for pair in ((link.a, link.b), (link.b, link.a))
        }
        means.append(
            np.mean([sum(map(weights.get, pairwise(p))) for p in paths_at(found, time).values() if p[1:]])
        )
    return 1e3 * np.mean(means)


def attachments(scenario, routers, times, seeds):
    """For each seed and time, the satellites of each user and of the user that it sends to."""
    positions = np.array([scenario_position(scenario, number, times) for number in routers])
    for seed in range(seeds):
        dice = np.random.default_rng(seed)
        users, partners = (
            dice.normal(size=(USERS, 3)),
            (np.arange(USERS) + dice.integers(1, USERS, USERS)) % USERS,
        )
        for index, time in enumerate(times):
            nearest = np.array(routers)[np.argmax(users @ positions[:, index].T, axis=1)].tolist()
            yield seed, time, [(nearest[a], nearest[b]) for a, b in enumerate(partners)]


def scenario_position(scenario, number, times):
    member = next(member for member in scenario.routers.values() if member.number == number)
    position = member.trajectory(scenario.start).positions(np.array(times)).reshape(len(times), 3)
    return position / np.linalg.norm(position, axis=1, keepdims=True)


def load(paths, rate):
    """Return the busiest link's offered load and the fraction lost, in a fluid model with proportional drops."""
    passing, hops = {}, [list(pairwise(path)) for path in paths]
    for _ in range(8):
        offered, arriving = Counter(), 0.0
        for path in hops:
            left = rate
            for hop in path:
                offered[hop] += left
                left *= passing.get(hop, 1.0)
            arriving += left
        passing = {hop: CAPACITY / total for hop, total in offered.items() if total > CAPACITY}
        if not passing:
            break
    return max(offered.values()) / CAPACITY, 1 - arriving / rate / len(paths)


def study(scenario, exact, links, options, axes):
    start, end = scenario.start, scenario.start + options.seconds
    times = np.arange(start, start + min(900, options.seconds), 30).tolist()
    routers = sorted({number for link in links for number in (link.a, link.b)})
    users = list(attachments(scenario, routers, times, options.seeds))
    print(
        "| metric | snapshots | updates | paths an update | paths in all | delay | peak utilisation | lost |"
    )
    for policy in POLICIES:
        found, name = tables(links, policy, start, end), f"{policy.metric}, {policy.snapshots}"
        changes = [
            sum(old.get(pair) != path for pair, path in new.items()) for (_, old), (_, new) in pairwise(found)
        ]
        delay = mean_delay_ms(found, exact, np.arange(start, end, 97))
        flows = [[paths_at(found, time)[pair] for pair in pairs] for _, time, pairs in users]
        results = np.array([[load(each, rate) for each in flows] for rate in RATES])
        busiest, lost = results[0, :, 0].reshape(options.seeds, -1), results[:, :, 1].mean(axis=1)
        cells = [len(changes), f"{np.mean(changes):,.0f}", f"{sum(changes):,}", f"{delay:.2f} ms"]
        print("|", policy.metric, "|", policy.snapshots, *(f"| {cell}" for cell in cells), end=" ")
        print(f"| {busiest.max(axis=1).mean():.0%} | {lost[-1]:.2%} |", flush=True)
        axes[0].plot([time - start for time, _ in found[1:]], np.cumsum(changes), label=name)
        axes[1].plot(RATES, 100 * lost)
        axes[2].plot(np.array(times) - start, 100 * busiest.mean(axis=0))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--elements", type=Path, help="a TLE or OMM file, in place of the paper's Table 1")
    parser.add_argument("--seconds", type=float, default=6027, help="by default one orbit")
    parser.add_argument("--seeds", type=int, default=5, help="how many sets of users")
    parser.add_argument("--plot", default="llar.png")
    options = parser.parse_args(arguments)
    scenario = constellation(options.elements)
    exact = two_way_links(scenario, is_exact=True)
    edges = sorted(t - scenario.start for link in exact for window in link.windows for t in window)
    moments = [b for a, b in pairwise(edges) if b - a > 1 and 0 < b < options.seconds]
    print(f"{len(moments)} changes of connectivity, one every {options.seconds / len(moments):.1f} s")
    figure, rows = plt.subplots(2, 3, figsize=(14, 8), layout="constrained")
    labels = [
        ("seconds", "changed paths"),
        ("Mbit/s for each user", "lost (%)"),
        ("seconds", "busiest link (%)"),
    ]
    for axes, title, links in zip(
        rows, ("Exact delays", "As flooded"), (exact, two_way_links(scenario, False)), strict=True
    ):
        print(f"\n{title}")
        study(scenario, exact, links, options, axes)
        for each, (x, y) in zip(axes, labels, strict=True):
            each.set(xlabel=x, ylabel=y, title=title)
    rows[0][0].legend()
    figure.savefig(options.plot)


if __name__ == "__main__":
    main()
