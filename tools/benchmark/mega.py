"""Mega-constellations in the simulator, as one area with 100 cities: path stretch, loss, time and memory."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

from spaceospf.orbit.walker import Walker
from tools.benchmark import _mega
from tools.benchmark._command import lost, spaceospf
from tools.benchmark.figures import Figure

MAX_STRETCH = 1.05


def _stretch(name: str, report: dict[str, Any]) -> Figure:
    means = [flow["stretch"]["mean"] for flow in report["flows"] if flow["stretch"]]
    return Figure(f"{name}: mean stretch of {len(means)} flows", "", [fmean(means)], limit=MAX_STRETCH)


def _figures(
    name: str, file: Path, limit_s: float, limit_mb: float, has_faults: bool = False
) -> Iterator[Figure]:
    report, seconds, megabytes = spaceospf("sim", file)[:3]
    sent = sum(flow["sent"] for flow in report["flows"])
    yield _stretch(name, report)
    yield Figure(f"{name}: probes lost, of {sent:,}", "", [lost(report)], limit=None if has_faults else 0)
    work = f"{name}: {report['routers']:,} routers for {report['duration']:g} s"
    yield Figure(work, "s", [seconds], limit=limit_s)
    yield Figure(f"{name}: memory", "MB", [megabytes], limit=limit_mb)


def run(quick: bool) -> Iterator[Figure]:
    duration_s, shell = (
        (30, Walker("delta", 14, 12, 1500, 53, phasing=1)) if quick else (900, _mega.FIRST_SHELL)
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        yield from _figures("one shell", _mega.one_shell(folder, duration_s, shell=shell), duration_s, 4000)
        damaged = _mega.damaged_shell(folder, duration_s, shell=shell)
        yield from _figures("with dead crosslinks", damaged, duration_s, 4000, has_faults=True)
        if not quick:
            yield from _figures("five shells", _mega.five_shells(folder), 1800, 16000)
