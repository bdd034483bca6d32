"""How `spaceospf contacts` grows: `python -m tools.benchmark._contacts_scale SATELLITES [SITES [CROSSLINKS]]`."""

import math
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tools.benchmark import _contacts_inputs as inputs

# A child's peak memory starts at its parent's, so a small process stands between us and the command.
_PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measure(satellites: int, sites: int = 100, crosslinks: str = "none") -> tuple[int, float, float]:
    """Return the number of contacts in one orbit, and the seconds and peak megabytes that the command takes.

    The command runs on one core and writes CSV. The objects are real if ../shared/data is present. Otherwise
    they are whole Walker planes of 22 satellites, up to 200 planes.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = (
            inputs.real(folder, satellites, sites, crosslinks)
            if inputs.HAS_REAL_DATA
            else inputs.walker(folder, math.ceil(satellites / 22), sites, crosslinks)
        )
        command = [sys.executable, "-m", "spaceospf", "contacts", str(path), "--format=csv", "--jobs=1"]
        started = time.perf_counter()
        output = subprocess.check_output([sys.executable, "-c", _PEAK, *command])
        elapsed_s = time.perf_counter() - started
    peak = int(output[-30:].split()[-1]) * (1 if os.uname().sysname == "Darwin" else 1024)
    return output.count(b"\n") - 2, elapsed_s, peak / 1e6


if __name__ == "__main__":
    if not 2 <= len(sys.argv) <= 4:
        sys.exit(__doc__)
    print(
        "{:,} contacts in {:.1f} s and {:,.0f} MB".format(*measure(*map(int, sys.argv[1:3]), *sys.argv[3:]))
    )
