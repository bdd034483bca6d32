"""The whole `sim` command beside real time, for Iridium and for Starlink's first shell."""

from collections.abc import Iterator

from tools.benchmark._command import lost, spaceospf
from tools.benchmark.figures import Figure


def run(quick: bool) -> Iterator[Figure]:
    runs = [spaceospf("sim", "ring" if quick else "iridium-ideal") for _ in range(1 if quick else 3)]
    real = [run.report["duration"] for run in runs]
    yield Figure(
        "`sim iridium-ideal`, one orbit", "s", [r.seconds for r in runs], "real time", real, at_most=1 / 200
    )

    report, seconds, megabytes = spaceospf(
        "sim", *(["ring", "--duration", "1min"] if quick else ["starlink"])
    )
    work = f"`sim starlink`, {report['routers']:,} routers for {report['duration'] / 60:g} min"
    yield Figure(work, "s", [seconds], limit=600)
    yield Figure("its memory", "MB", [megabytes], limit=8000)
    sent = sum(flow["sent"] for flow in report["flows"])
    yield Figure(
        f"its probes lost, of {sent:,} in {report['handovers']} handovers", "", [lost(report)], limit=0
    )
