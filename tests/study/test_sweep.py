import csv
import json
import os
import signal
import subprocess
import sys
import tomllib

import psutil
import pytest

from spaceospf import cli
from spaceospf.model.errors import InputError
from spaceospf.study.outcome import Failure
from spaceospf.study.processes import on_processes
from spaceospf.study.settings import Setting
from spaceospf.study.sweep import plan_runs
from tests.support import RING, SPACEOSPF, plan_file, run, run_json, wait_for


@pytest.mark.parametrize(
    ("argument", "values"),
    [
        ("a.b=0,0.1, true,llar,90s,1:3", [0, 0.1, True, "llar", "90s", "1:3"]),
        ('a=[1,2],{ b = 1, c = "]" },"x,y"', [[1, 2], {"b": 1, "c": "]"}, "x,y"]),
    ],
)
def test_values_are_toml_or_bare_text(argument, values):
    assert [setting.value for setting in Setting.all_of(argument)] == values


@pytest.mark.parametrize(("key", "masks"), [("site", [5, 5]), ("site[1]", [10, 5]), ("site[quito]", [5, 10])])
def test_a_key_reaches_every_table_of_a_list_or_one_by_index_or_name(key, masks):
    Setting.all_of(f"{key}.min_elevation_deg=5")[0].apply(document := tomllib.loads(RING))
    assert [site["min_elevation_deg"] for site in document["site"]] == masks


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["routing.metrc=delay"], 'did you mean "metric"'),
        (["rooting.metric=delay"], 'did you mean "routing"'),
        (["routing.metric=delay,lar"], 'with routing.metric=lar: .* did you mean "llar"'),
        (["channel.loss=0,2"], "at most 1"),
        (["site[quto].lat_deg=1"], 'did you mean "quito"'),
        (["sites[0].lat_deg=1"], 'did you mean "site"'),
        (["flow[1].per_second=1"], 'no flow "1"'),
        (["duration.x=1"], "is not a table"),
        (["channel.loss"], "is not a key and its values"),
        (["channel.loss=0,"], "is not a key and its values"),
        (["seed=1,x"], "whole number"),
        (["seed=1", "seed=2"], "given twice"),
        ([f"{key}=0,1,2,3,4,5,6,7,8,9" for key in "abcdef"], "1,000,000 runs"),
    ],
)
def test_a_mistake_in_any_combination_is_refused_before_any_run(arguments, message):
    with pytest.raises(InputError, match=message):
        plan_runs("ring", arguments)


def test_each_run_matches_sim_in_every_format():
    sweep = ("sweep", "ring", "--duration", "30", "--set", "channel.loss=0,0.1", "--seeds", "2")
    runs = run_json(*sweep)["runs"]
    assert [(r["set"]["channel.loss"], r["seed"]) for r in runs] == [(0, 0), (0, 1), (0.1, 0), (0.1, 1)]
    assert runs[3]["report"] == run_json("sim", "ring", "--duration", "30", "--loss", "0.1", "--seed", "1")
    assert runs[3]["report"] != runs[2]["report"]
    rows = list(csv.DictReader(run(*sweep, "--format", "csv").stdout.splitlines()))
    assert [int(row["delivered"]) for row in rows] == [r["report"]["flows"][0]["delivered"] for r in runs]
    done = run(*sweep)
    assert done.stdout.splitlines()[4].split() == [cell or "-" for cell in rows[3].values()]
    assert "4/4 runs, 100%" in done.stderr


def test_a_contact_plan_can_be_swept_and_a_run_that_does_not_converge_is_reported(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 20, 0.01)])
    done = run("sweep", plan, "--duration", "15", "--set", "channel.loss=0,1", "--json", status=1)
    assert [r["report"]["converged_after"] is None for r in json.loads(done.stdout)["runs"]] == [False, True]
    assert "1 run did not converge" in done.stderr


def test_a_job_that_raises_or_exits_does_not_affect_the_others():
    outcomes = dict(on_processes([lambda: 1 / 0, lambda: os._exit(3), lambda: 7], 2))
    assert outcomes[0].reason.startswith("ZeroDivisionError: division by zero (test_sweep.py, line")
    assert (outcomes[1], outcomes[2]) == (Failure("its process exited with 3"), 7)


@pytest.fixture
def stuck(tmp_path):
    """Yield a sweep whose first run has finished and whose second is very long, and the second run's process."""
    command = [*SPACEOSPF, "sweep", "ring", "--set", "duration=10,10d,11", "--jobs", "1", "--json"]
    with open(tmp_path / "errors", "w") as errors:
        sweep = psutil.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=errors,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
    try:
        wait_for(lambda: "1/3" in (tmp_path / "errors").read_text(), "the first run")
        yield sweep, wait_for(sweep.children, "the second run")[0]
        assert "Traceback" not in (tmp_path / "errors").read_text()
    finally:
        if sweep.poll() is None:
            sweep.kill()
        sweep.communicate()


def test_a_killed_run_is_reported_and_the_rest_are_kept(stuck):
    sweep, child = stuck
    child.kill()
    runs = json.loads(sweep.communicate(timeout=30)[0])["runs"]
    assert [r["error"] or r["report"]["duration"] for r in runs] == [
        10,
        "its process ended with signal 9",
        11,
    ]
    assert sweep.returncode == 1


def test_ctrl_c_prints_the_finished_runs_and_leaves_no_process(stuck):
    sweep, child = stuck
    os.killpg(sweep.pid, signal.SIGINT)
    assert len(json.loads(sweep.communicate(timeout=30)[0])["runs"]) == 1
    assert (sweep.returncode, child.is_running()) == (130, False)


def test_runs_do_not_outlive_a_killed_sweep(stuck):
    sweep, _ = stuck
    sweep.kill()
    # The pipe closes only when every process that holds it has ended.
    assert sweep.communicate(timeout=30)[0] == b""


def test_without_dask_a_scheduler_is_rejected_with_a_hint(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setattr(sys, "argv", ["spaceospf", "sweep", "ring", "--scheduler", "unused"])
    monkeypatch.setattr(signal, "signal", lambda *_: None)  # Keep pytest's own handler for SIGTERM.
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert "pip install 'spaceospf[dask]'" in capsys.readouterr().err
