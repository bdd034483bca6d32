"""A lab of 257 routers in one area. The clock waits for them during the cold start, and then runs in real time."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.benchmark._command import lost, spaceospf
from tools.benchmark.figures import Figure

SCENARIO = """
    duration = {duration}
    site = [
        {{ name = "madrid", lat_deg = 40.4, lon_deg = -3.7, transit = false }},
        {{ name = "tokyo", lat_deg = 35.7, lon_deg = 139.7, transit = false }},
        {{ name = "sydney", lat_deg = -33.9, lon_deg = 151.2, transit = false }},
        {{ name = "santiago", lat_deg = -33.4, lon_deg = -70.7, transit = false }},
        {{ name = "chicago", lat_deg = 41.9, lon_deg = -87.6, transit = false }},
    ]
    flow = [
        {{ from = "madrid", to = "sydney" }},
        {{ from = "tokyo", to = "santiago" }},
        {{ from = "chicago", to = "leo-2-3" }},
        {{ from = "leo-0-3", to = "leo-{last}-8" }},
    ]
    [[constellation]]
    name = "leo"
    walker = {{ pattern = "delta", planes = {planes}, per_plane = 14, altitude_km = 1200, inclination_deg = 53 }}
"""


def run(quick: bool) -> Iterator[Figure]:
    planes, duration = (5, 25) if quick else (18, 150)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "shell.toml")).write_text(
            SCENARIO.format(planes=planes, last=planes // 2, duration=duration)
        )
        report = spaceospf("lab", "run", file).report
    yield Figure(f"cold start of {report['routers']} routers in the lab", "s", [report["lab"]["cold_start"]])
    yield Figure("the memory (PSS) of each", "MB", [report["lab"]["memory"] / 1e6])
    sent = sum(flow["sent"] for flow in report["flows"])
    yield Figure(
        f"their probes lost, of {sent:,} in {report['handovers']} handovers", "", [lost(report)], limit=0
    )
