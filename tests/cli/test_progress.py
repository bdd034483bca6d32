"""A long command shows its progress on standard error."""

import json
import os
import pty
import re
import subprocess
import sys
import termios

import pytest

from spaceospf.cli.progress import BYTES, SECONDS, Progress
from tests.support import SPACEOSPF, run

PLAN = json.dumps({"contacts": [{"from": "a", "to": "b", "start": 0, "end": 9, "delay": 1, "rate": 8}]})


@pytest.fixture
def slow_route(tmp_path):
    """Start `route --json` on a plan that it cannot finish loading until `finish` is called."""
    os.mkfifo(plan := tmp_path / "plan.json")
    started = []

    def start(stderr):
        words = [*SPACEOSPF, "route", plan.name, "--from", "a", "--to", "b", "--json"]
        started.append(subprocess.Popen(words, cwd=tmp_path, stdout=subprocess.PIPE, stderr=stderr))
        return started[0]

    def finish():
        plan.write_text(PLAN)
        assert json.loads(started[0].communicate(timeout=60)[0])["routes"][0]["arrival"] == 1

    yield start, finish
    started[0].kill()
    started[0].wait()


def test_a_slow_step_writes_a_line_to_a_log_and_leaves_the_json_alone(slow_route):
    start, finish = slow_route
    assert re.fullmatch(rb"loading plan.json \[\d+ s\]\n", start(subprocess.PIPE).stderr.readline())
    finish()


def test_a_terminal_shows_the_step_and_is_left_clean(slow_route):
    start, finish = slow_route
    terminal, far_end = pty.openpty()
    termios.tcsetwinsize(far_end, (24, 80))
    with open(terminal, "rb", buffering=0) as screen, open(far_end, "wb", buffering=0) as stream:
        start(stream)
        shown = screen.read(1000)
        assert shown.startswith(b"\rloading plan.json [")
        finish()
        stream.write(b"$")
        while not shown.endswith(b"$"):
            shown += screen.read(1000)
    assert b"\n" not in shown and re.search(rb"\r +\r\$$", shown)


def test_a_short_command_shows_nothing():
    script = (
        "from spaceospf.cli.progress import Progress\nwith Progress('short', 2, 'runs') as p: p.advance()"
    )
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, check=True).stderr == b""


@pytest.mark.parametrize(
    ("unit", "done", "total", "text"),
    [
        (BYTES, 2000, 4000, "2 kB of 4 kB, 50%"),
        (BYTES, 2000, None, "2 kB"),
        (SECONDS, 5, 20, "5 s of 20 s, 25%"),
        ("runs", 1200, 1600, "1,200/1,600 runs, 75%"),
    ],
)
def test_a_line_and_a_bar_give_the_amounts_in_their_unit(unit, done, total, text):
    progress = Progress("work", unit=unit)
    progress.update(done, total)
    assert progress.line().startswith(f"work: {text} [")
    assert text.partition(", ")[0] in progress.bar(79) and len(progress.bar(79)) <= 79


def test_a_fork_happens_without_the_thread_and_the_parent_goes_on_showing_progress():
    script = """
import os, threading, time
os.register_at_fork(before=lambda: print(threading.active_count(), flush=True))
from spaceospf.cli import progress
progress._FIRST_LINE_S = 0.5
with progress.Progress("forking"):
    if not (child := os.fork()):
        time.sleep(1)
        os._exit(0)
    os.waitpid(child, 0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr.count("forking [")) == ("1\n", 1)


def test_a_plan_that_is_computed_in_several_processes_ends_with_a_count_of_its_parts():
    assert re.search(
        r"predicting contacts: (\d+)/\1 parts, 100%", run("contacts", "ring", "--jobs", 2).stderr
    )
