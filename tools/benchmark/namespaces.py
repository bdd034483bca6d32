"""A lab of 253 routers in areas. The clock waits for them during the cold start, and then runs in real time."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.benchmark._command import lost, spaceospf
from tools.benchmark.figures import Figure

SCENARIO = """
    duration = {duration}
    flow = [{{ from = "leo-0-3", to = "leo-{last}-8" }}, {{ from = "leo-{last}-5", to = "leo-1-1" }}]
    [[constellation]]
    name = "leo"
    walker = {{ pattern = "delta", planes = {planes}, per_plane = 11, altitude_km = 1200, inclination_deg = 53 }}
    planes_per_area = 3
"""


def run(quick: bool) -> Iterator[Figure]:
    planes, duration = (6, 25) if quick else (23, 80)
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "shell.toml")).write_text(
            SCENARIO.format(planes=planes, last=planes // 2, duration=duration)
        )
        report = spaceospf("lab", "run", file).report
    yield Figure(f"cold start of {report['routers']} routers in the lab", "s", [report["lab"]["cold_start"]])
    yield Figure("the memory (PSS) of each", "MB", [report["lab"]["memory"] / 1e6])
    yield Figure(
        f"their probes lost, of {sum(f['sent'] for f in report['flows']):,}", "", [lost(report)], limit=0
    )
