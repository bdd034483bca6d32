"""The lab's channel with full-size frames: its compiled loop beside its Python loop, counting each hop as a frame.

A flow of 10,000 packets a second crosses 40 links that each have a rate and a queue. The channel's time includes
the routers' forwarding, because the kernel does that during the channel's system calls.
"""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest.mock import patch

from tools.benchmark._chain import write_chain
from tools.benchmark._command import spaceospf
from tools.benchmark.figures import Figure

TARGET_PER_SECOND = 250_000


def _run(loop: str, file: Path, duration_s: int) -> dict[str, Any]:
    with patch.dict(os.environ, SPACEOSPF_CHANNEL=loop):
        report = spaceospf("lab", "run", file, "--duration", duration_s, "--speed", 1).report
    assert report["lab"]["channel"] == loop
    return report


def _per_second(report: dict[str, Any]) -> float:
    frames = sum(link["bytes"] for link in report["links"]) / 1500
    return frames / (report["duration"] - report["converged_after"])


def _per_processor_second(report: dict[str, Any]) -> float:
    return report["lab"]["frames"] / report["lab"]["processor_time"]


def run(quick: bool) -> Iterator[Figure]:
    hops, duration_s, repeats = (40, 20, 1) if quick else (40, 25, 3)
    with tempfile.TemporaryDirectory() as folder:
        flow = f'flow = [{{ from = "r0", to = "r{hops}", size = 1500, rate_bps = 120e6 }}]'
        file = write_chain(Path(folder), [1e9] * hops, flow)
        pairs = [[_run(loop, file, duration_s) for loop in ("compiled", "python")] for _ in range(repeats)]
    for work, measure in (
        ("frames for each second of the channel's processor time", _per_processor_second),
        (f"frames a second, of {hops * 10_000:,} offered", _per_second),
    ):
        ours, theirs = ([measure(report) for report in reports] for reports in zip(*pairs, strict=True))
        yield Figure(work, "", ours, "the Python loop", theirs)
    cost_us = [1e6 / _per_processor_second(compiled) for compiled, _ in pairs]
    yield Figure("processor time for a frame", "µs", cost_us, limit=1e6 / TARGET_PER_SECOND)
