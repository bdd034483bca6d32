"""Helpers that inspect a running lab."""

import contextlib
import re
from pathlib import Path

from tests.support import program, run


def processes(name):
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if name.encode() in (folder / "environ").read_bytes():
                found.append(folder)
    return found


def ping(source, target, count, interval_s=0.2):
    output = run("lab", "exec", source, "--", program("ping"), "-c", count, "-i", interval_s, target).stdout
    return [float(time) / 1000 for time in re.findall(r"time=([\d.]+) ms", output)]
