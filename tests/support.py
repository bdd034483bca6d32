"""Helpers that many tests share: the command line, external programs and data, and small scenarios."""

import json
import os
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from spaceospf.scenario.load import BUILT_IN, load_scenario

ROOT = Path(__file__).parent.parent
SPACEOSPF = [sys.executable, "-m", "spaceospf"]
RING = BUILT_IN["ring"].read_text()
IRIDIUM = BUILT_IN["iridium-ideal"].read_text()


def missing(reason):
    """Skip the test because something is not installed. In CI, which must have everything, fail instead."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    path = shutil.which(name, path=os.environ.get("PATH", "") + ":/usr/sbin:/sbin")
    return path or missing(f"{name} is not installed")


def shared(name):
    """Return the path of a real input file in the data folder next to the checkout, or skip the test."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real input {name} is not in ../shared/data")
    return path


def run(*arguments, status=0, prefix=(), timeout=300, **options):
    command = [*prefix, *SPACEOSPF, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert "Traceback" not in done.stderr, done.stderr
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def messages(done):
    """Return a command's standard error without its progress lines, which depend on the machine's speed."""
    return re.sub(r"(?m)^(.* \[\d[^]\n]*\]|waiting for (files|bundles to \S+))\n", "", done.stderr)


def run_json(*arguments, **options):
    return json.loads(run(*arguments, "--json", **options).stdout)


def write(folder, text, name="scenario.toml"):
    path = folder / name
    path.write_text(text)
    return path


def scenario(folder, text):
    return load_scenario(write(folder, text))


def real_iridium():
    """Return the built-in Iridium scenario, with real orbital elements instead of its Walker parameters."""
    walker = next(line for line in IRIDIUM.splitlines() if line.startswith("walker"))
    return IRIDIUM.replace(walker, f'elements = "{shared("orbits/iridium-NEXT.tle")}"')


def plan_file(folder, contacts, name="plan.json"):
    """Write a contact plan from (a, b, start, end, delay) tuples. Each applies in both directions."""
    rows = [
        {"from": source, "to": destination, "start": start, "end": end, "delay": delay, "rate": 1e6}
        for a, b, start, end, delay in contacts
        for source, destination in ((a, b), (b, a))
    ]
    return write(folder, json.dumps({"contacts": rows}), name)


def wait_for(condition, what, seconds=30):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.1)
    return result


def tshark(capture, *arguments):
    command = [program("tshark"), "-n", "-r", str(capture), *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def bundle_capture(capture):
    """Check that tshark finds no malformed packet, and return its expert messages and the protocols that it finds."""
    fields = ("-2", "-o", "tcp.reassemble_out_of_order:TRUE", "-T", "fields", "-E", "aggregator=|")
    assert tshark(capture, "-2", "-Y", "_ws.malformed") == ""
    remarks = tshark(capture, *fields, "-Y", "bpv7 || tcpcl || ltp", "-e", "_ws.expert.message")
    # tshark reports "Unknown type code" for any payload for which it has no dissector.
    return set(remarks.replace("|", "\n").splitlines()) - {"", "Unknown type code"}, set(
        tshark(capture, *fields, "-e", "frame.protocols").replace(":", " ").split()
    )


def assert_tshark_accepts(capture, only="ospf"):
    assert tshark(capture, "-Y", f"({only}) && _ws.malformed") == ""
    remarks = tshark(capture, "-Y", only, "-T", "fields", "-E", "aggregator=|", "-e", "_ws.expert.message")
    assert set(remarks.replace("|", "\n").splitlines()) <= {
        "",
        *(f"Unknown LSA Type {n}" for n in (8176, 8177, 8178, 8179)),
    }
    details = tshark(capture, "-Y", only, "-V", "-O", "ospf")
    assert "[correct]" in details
    assert "incorrect" not in details
