"""Run the command line as a user would, and measure what it costs."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

from tools.benchmark.figures import Missing


class Outcome(NamedTuple):
    report: dict[str, Any]
    seconds: float
    megabytes: float


def spaceospf(*arguments: object, cwd: Path | None = None, processor_time: bool = False) -> Outcome:
    """Run the version that is in the folder `cwd`, or else this one. The time is elapsed time by default."""
    command, started = [sys.executable, "-m", "spaceospf", *map(str, arguments), "--json"], time.monotonic()
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=cwd) as process:
        assert process.stdout
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    if not output:
        raise Missing(f"`spaceospf {' '.join(command[3:])}` failed")
    report = json.loads(output)
    if report["shortfalls"]:
        raise RuntimeError(f"{' '.join(command[3:])} did not converge: {report['shortfalls'][0]}")
    seconds = usage.ru_utime + usage.ru_stime if processor_time else time.monotonic() - started
    return Outcome(report, seconds, usage.ru_maxrss / 1000)


def lost(report: dict[str, Any]) -> int:
    return sum(flow["lost"] for flow in report["flows"])
