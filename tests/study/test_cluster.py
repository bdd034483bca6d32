"""The commands on a real Dask scheduler with two worker processes, on loopback."""

import json
import os
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec

import pytest

from tests.support import RING, ROOT, SPACEOSPF, missing, plan_file, run, run_json, wait_for, write

ON_LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")


@pytest.fixture(scope="module", autouse=True)
def dask():
    if not find_spec("distributed"):
        missing("dask[distributed] is not installed")


@contextmanager
def started(command, **options):
    with subprocess.Popen(command, **options) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """Yield the scheduler's address and process, and the workers. Each has its own folder and hash seed."""
    with ExitStack() as stack:

        def start(role, seed, *arguments):
            folder = tmp_path_factory.mktemp(role)
            settings = {
                "PYTHONHASHSEED": str(seed),
                "PYTHONPATH": str(ROOT),
                "DASK_TEMPORARY_DIRECTORY": str(folder),
            }
            command = [sys.executable, "-m", f"distributed.cli.dask_{role}", *ON_LOOPBACK, *arguments]
            log = stack.enter_context(open(folder / "log", "w"))
            process = started(command, cwd=folder, env=os.environ | settings, stderr=log)
            return stack.enter_context(process), folder / "log"

        file = tmp_path_factory.mktemp("cluster") / "scheduler.json"
        scheduler, log = start("scheduler", 1, "--port", "0", "--scheduler-file", str(file))
        options = ("--scheduler-file", str(file), "--nthreads", "1", "--no-nanny")
        workers = [start("worker", seed, *options)[0] for seed in (2, 3)]
        wait_for(lambda: log.read_text().count("Starting worker compute stream") == 2, "two workers", 60)
        yield json.loads(file.read_text())["address"], scheduler, workers


def test_contacts_are_the_same_in_one_process_in_several_and_on_the_cluster(cluster):
    contacts = ("contacts", "earth-moon", "--format", "csv")
    here = run(*contacts)
    assert here.stdout.count("\n") > 100 and "part" not in here.stderr
    for where in (("--jobs", "2"), ("--scheduler", cluster[0])):
        done = run(*contacts, *where)
        assert (done.stdout, "100%" in done.stderr) == (here.stdout, True)


@contextmanager
def under_way(folder, *arguments):
    with open(folder / "errors", "w") as errors:
        command = [*SPACEOSPF, *arguments, "--json"]
        with started(command, cwd=folder, stdout=subprocess.PIPE, stderr=errors) as sweep:
            wait_for(lambda: "| 1/" in (folder / "errors").read_text(), "the first run", 60)
            yield sweep
    assert "Traceback" not in (folder / "errors").read_text()


def test_a_sweep_survives_the_loss_of_a_worker_and_workers_need_no_input_files(cluster, tmp_path):
    address, _, workers = cluster
    plan = plan_file(tmp_path, [("quito", "nairobi", 20, 40, 0.001)])
    source = write(tmp_path, 'plan = "plan.json"\n' + RING)
    arguments = (
        "sweep",
        "scenario.toml",
        "--duration",
        "100",
        "--set",
        "channel.loss=0,0.05",
        "--seeds",
        "5",
    )
    expected = run_json(*arguments, cwd=tmp_path)
    with under_way(tmp_path, *arguments, "--scheduler", address) as sweep:
        workers[0].kill()
        plan.unlink()
        source.unlink()
        assert "10/10" not in (tmp_path / "errors").read_text()
        assert json.loads(sweep.communicate(timeout=60)[0]) == expected
        assert sweep.returncode == 0


def test_an_interrupted_sweep_prints_the_finished_runs(cluster, tmp_path):
    with under_way(
        tmp_path, "sweep", "ring", "--duration", "30", "--seeds", "200", "--scheduler", cluster[0]
    ) as sweep:
        sweep.terminate()
        runs = json.loads(sweep.communicate(timeout=40)[0])["runs"]
        assert (0 < len(runs) < 200, sweep.returncode) == (True, 130)
    assert all(r["report"] for r in runs)


def test_a_sweep_keeps_its_finished_runs_when_the_scheduler_dies(cluster, tmp_path, monkeypatch):
    address, scheduler, _ = cluster
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "2s")
    with under_way(
        tmp_path, "sweep", "ring", "--duration", "30", "--seeds", "200", "--scheduler", address
    ) as sweep:
        scheduler.kill()
        runs = json.loads(sweep.communicate(timeout=40)[0])["runs"]
        assert (len(runs), sweep.returncode) == (200, 1)
    assert {(bool(r["report"]), bool(r["error"])) for r in runs} == {(True, False), (False, True)}


def test_an_unreachable_scheduler_is_reported(monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "200ms")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        assert "no answer from" in run("sweep", "ring", "--scheduler", address, status=2).stderr
    assert "is not an address" in run("sweep", "ring", "--scheduler", "tcp://127.0.0.1:x", status=2).stderr
