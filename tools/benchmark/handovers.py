"""Iridium in the lab for over 1,000 handovers: probes lost and bytes flooded, beside BIRD and FRR for one orbit."""

from collections.abc import Iterator
from typing import Any

from tools.benchmark._command import lost, spaceospf
from tools.benchmark.figures import Figure

ORBIT_S = 6000


def _flooding_mb(report: dict[str, Any]) -> float:
    steady_s = report["duration"] - report["converged_after"]
    return report["control"]["steady_flooding_bytes"] / 1e6 * ORBIT_S / steady_s


def _share(report: dict[str, Any]) -> str:
    return f"of {sum(flow['sent'] for flow in report['flows']):,} in {report['handovers']:,} handovers"


def run(quick: bool) -> Iterator[Figure]:
    source, long, short = ("ring", "10min", "10min") if quick else ("iridium-ideal", "360min", "100min")
    ours = spaceospf("lab", "run", source, "--duration", long).report
    yield Figure(f"probes lost, {_share(ours)}", "", [lost(ours)], limit=0)
    skewed = spaceospf("lab", "run", source, "--duration", long, "--skew", "100ms").report
    yield Figure(f"probes lost with clocks 100 ms apart, {_share(skewed)}", "", [lost(skewed)], limit=0)
    for peer in ("BIRD", "FRR"):
        theirs = spaceospf("lab", "run", source, "--duration", short, "--router", peer.lower()).report
        rates = ([1000 * lost(r) / r["handovers"] for r in some] for some in ((ours, skewed), (theirs,)))
        yield Figure("probes lost for each 1,000 handovers", "", next(rates), peer, next(rates))
        flooded, target = [_flooding_mb(ours), _flooding_mb(skewed)], 0.1 if peer == "BIRD" else None
        yield Figure("flooding and exchange in an orbit", "MB", flooded, peer, [_flooding_mb(theirs)], target)
