"""The processor time of the whole `sim` command, beside the first release and beside real time."""

from collections.abc import Iterator
from functools import partial

from tools.benchmark._command import lost, spaceospf
from tools.benchmark._release import COMMIT, release
from tools.benchmark.figures import Figure


def run(quick: bool) -> Iterator[Figure]:
    sim = partial(spaceospf, "sim", processor_time=True)
    # The scenario, its name in the release, the number of runs, and how many times as fast it must be.
    cases = (("iridium-ideal", "iridium", 3, 2), ("mars", "mars", 3, 3), ("starlink-areas", "starlink", 1, 3))
    with release() as folder:
        for name, released_name, repeats, speedup in [("ring", "ring", 1, 2)] if quick else cases:
            pairs = [(sim(name), sim(released_name, cwd=folder)) for _ in range(repeats)]
            ours, theirs = ([each.seconds for each in side] for side in zip(*pairs, strict=True))
            report, _, megabytes = pairs[0][0]
            work = f"`sim {name}`, {report['routers']:,} routers for {report['duration'] / 60:g} min"
            yield Figure(work, "s", ours, COMMIT, theirs, at_most=1 / speedup)
            if name == "starlink-areas":
                yield Figure("its memory", "MB", [megabytes], COMMIT, [pairs[0][1].megabytes], limit=8000)
                sent = sum(flow["sent"] for flow in report["flows"])
                work = f"its probes lost, of {sent:,} in {report['handovers']} handovers"
                yield Figure(work, "", [lost(report)], limit=0)

    for name in ["ring"] if quick else ["iridium-ideal", "iridium"]:
        runs = [sim(name) for _ in range(1 if quick else 3)]
        ours, real = [each.seconds for each in runs], [each.report["duration"] for each in runs]
        yield Figure(f"`sim {name}`, one orbit", "s", ours, "real time", real, at_most=1 / 300)
