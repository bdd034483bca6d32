"""iperf3 in the lab: one flow over 10 hops of 100 Mbit/s, and two flows through a bottleneck of 10 Mbit/s."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from tools.benchmark._chain import IperfLab, received_bps, summary, write_chain
from tools.benchmark.figures import Figure

QUEUE_MS = 100


def _long_path(folder: Path, seconds: int) -> Iterator[Figure]:
    with IperfLab(write_chain(folder, [100e6] * 10)) as lab:
        for port, algorithm in enumerate(("cubic", "bbr"), 5201):
            iperf = lab.start_iperf(
                "r0", "r10", port, "--time", seconds, "--omit", 2, "--congestion", algorithm
            )
            work, mbps = f"{algorithm.upper()} over 10 hops", received_bps(iperf) / 1e6
            yield Figure(work, "Mbit/s", [mbps], "the links", [100], at_least=0.85, at_most=1)


def _bottleneck(folder: Path, seconds: int) -> Iterator[Figure]:
    with IperfLab(write_chain(folder, [100e6, 10e6, 100e6], f'channel.queue = "{QUEUE_MS}ms"')) as lab:
        idle_s = median(lab.round_trips("r0", "r3", 20))
        options = ("--time", seconds, "--congestion", "cubic", "--parallel", 2)
        iperf = lab.start_iperf("r0", "r3", 5201, *options)
        round_trips = lab.round_trips("r0", "r3", 15 * seconds)
        mbps = [stream["receiver"]["bits_per_second"] / 1e6 for stream in summary(iperf)["streams"]]
        yield Figure(
            "two CUBIC flows together", "Mbit/s", [sum(mbps)], "the link", [10], at_least=0.85, at_most=1
        )
        yield Figure("the slower of the two", "Mbit/s", [min(mbps)], "half the link", [5], at_least=0.5)
        rise_ms = 1000 * (sorted(round_trips)[len(round_trips) * 95 // 100] - idle_s)
        work = "the rise of ping's round trip, 95th percentile"
        yield Figure(work, "ms", [rise_ms], "the queue", [QUEUE_MS], at_least=0.85, at_most=1.15)

        flood = lab.start_iperf("r0", "r3", 5203, "--time", seconds, "--udp", "--bitrate", "100M")
        summary(flood)
        time.sleep(1)
        work = "adjacencies lost, after those flows and UDP at 10 times the rate"
        yield Figure(work, "", [lab.adjacencies_lost("r0", "r1", "r2", "r3")], limit=0)


def run(quick: bool) -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        yield from _long_path(Path(folder), 6 if quick else 20)
        yield from _bottleneck(Path(folder), 6 if quick else 20)
