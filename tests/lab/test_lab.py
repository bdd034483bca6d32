import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.lab.inside import ping, processes
from tests.support import (
    RING,
    ROOT,
    SPACEOSPF,
    assert_tshark_accepts,
    plan_file,
    program,
    real_iridium,
    run,
    run_json,
    wait_for,
    write,
)


@pytest.mark.long
def test_iridium_loses_nothing_over_a_hundred_handovers():
    result = run_json("lab", "run", "iridium", "--duration", "46min")
    assert result["routers"] == 71 and result["handovers"] >= 100
    assert [flow["sent"] - flow["delivered"] for flow in result["flows"]] == [0] * 4, result
    assert min(flow["sent"] for flow in result["flows"]) > 20000


@pytest.mark.long
def test_the_real_iridium_runs_and_a_ping_takes_the_light_time(tmp_path):
    file = write(tmp_path, real_iridium())
    run("lab", "up", file)
    address = run("lab", "address", "punta-arenas").stdout.strip()
    ping("svalbard", address, 20)  # The first links settle meanwhile.
    at = run_json("lab", "status", status=None)["elapsed"]
    round_trips = ping("svalbard", address, 5)
    (route,) = run_json("route", file, "--from", "svalbard", "--to", "punta-arenas", "--at", at)["routes"]
    assert min(round_trips) == pytest.approx(2 * (route["arrival"] - at), rel=0.15)
    assert "proto 89" in run("lab", "exec", "IRIDIUM 106", "--", program("ip"), "-6", "route").stdout


@pytest.mark.quiet
def test_without_prediction_the_same_lab_loses_packets(tmp_path):
    arguments = ("lab", "run", "ring", "--duration", "20min", "--speed", 150)
    with_it, without = run_json(*arguments, "--pcap", tmp_path), run_json(*arguments, "--no-prediction")
    assert with_it["handovers"] == without["handovers"] > 0
    assert with_it["flows"][0]["lost"] == 0 < without["flows"][0]["lost"]
    assert_tshark_accepts(tmp_path / "ospf.pcap")


@pytest.mark.long
def test_a_real_ping_and_a_tcp_transfer_lose_nothing_at_handovers(tmp_path):
    # The short path exists for 3 s in every 6, at the lab's speed.
    short = [("a", "c", start, start + 30, 0.1) for start in range(0, 3000, 60)]
    run(
        "lab",
        "up",
        plan_file(tmp_path, [*short, ("a", "b", 0, 3000, 0.2), ("b", "c", 0, 3000, 0.2)]),
        "--speed",
        10,
    )
    round_trips = sorted(ping("a", "c", 160, 0.05))
    assert len(round_trips) == 160
    assert round_trips[0] == pytest.approx(0.02, rel=0.25) and round_trips[-20] == pytest.approx(
        0.08, rel=0.25
    )

    transfer = [sys.executable, ROOT / "tests/lab/tcp_transfer.py"]
    server = subprocess.Popen(
        [*SPACEOSPF, "lab", "exec", "c", "--", *transfer, "receive"], stdout=subprocess.PIPE
    )
    server.stdout.readline()
    run("lab", "exec", "a", "--", *transfer, "send", "c")
    assert server.communicate(timeout=30)[0] == b"1000000\n"


@pytest.mark.quiet
def test_a_kill_a_restart_and_a_maneuver_are_applied_to_real_daemons(tmp_path):
    events = """
        [[flow]]
        from = "sat-0-0"
        to = "sat-0-2"
        [[fault]]
        at = 20
        until = 45
        router = "sat-0-1"
        [[manoeuvre]]
        at = 60
        router = "sat-0-5"
        delta_v_m_s = [0, 50, 0]
    """
    file = write(tmp_path, RING + events)
    done = run("lab", "run", file, "--duration", 70, "--speed", 3, "--log", "--json")
    ((start, length),) = json.loads(done.stdout)["flows"][1]["gaps"]
    assert start == pytest.approx(20, abs=1) and 3 <= length < 6
    for line in (
        "killed sat-0-1",
        "routes from an earlier run",
        "sat-0-1 has recovered",
        "quito: sat-0-5 has a new trajectory",
    ):
        assert line in done.stderr


def test_explain_traces_a_path_or_gives_the_reason_why_there_is_none(tmp_path):
    plan_file(
        tmp_path,
        [
            ("a", "b", 0, 900, 0.01),
            ("b", "c", 0, 900, 0.02),
            ("c", "far", 600, 900, 0.01),
            ("a", "x", 0, 900, 0.01),
        ],
    )
    run("lab", "up", write(tmp_path, 'plan = "plan.json"\n[[fault]]\nat = 0\nrouter = "x"'))
    assert "a reaches c in 2 hops and 30 ms" in run("lab", "explain", "a", "c").stdout
    assert "Full" in run("lab", "exec", "a", "--", *SPACEOSPF, "show", "neighbors").stdout
    assert "Loading -> Full" in run("lab", "logs", "a").stdout
    assert "up already" in run("lab", "up", "ring", status=2).stderr
    assert 'did you mean "far"?' in run("lab", "exec", "fart", "--", "true", status=2).stderr
    run("lab", "exec", "a", "--", "sh", "-c", "exit 7", status=7)

    text = run("lab", "explain", "a", "far", status=1).stdout
    assert (
        "no physical path exists now; the next is in" in text
        and "data that could wait would arrive in" in text
    )
    assert "x is dead, by a fault in the scenario" in run("lab", "explain", "a", "x", status=1).stdout

    run("lab", "exec", "c", "--", program("ip"), "link", "set", "space0", "down")
    wait_for(
        lambda: "b expects c in view" in run("lab", "explain", "b", "c", status=None).stdout,
        "the explanation",
    )
    assert "c has b in state Down" in run("lab", "status", status=1).stderr


@pytest.mark.long
def test_earth_moon_runs_in_areas_and_a_ping_crosses_them():
    run("lab", "up", "earth-moon", "--speed", 10)
    assert (
        "   +- 1:3:1:2  space  space0" in run("lab", "exec", "EM4", "--", *SPACEOSPF, "show", "areas").stdout
    )
    assert min(ping("EM5", "E2", 3, 0.4)) == pytest.approx(2 * 1.5 / 10, rel=0.15)
    assert "E3 is not advertised outside its areas" in run("lab", "explain", "EM5", "E3", status=1).stdout
    paths = json.loads(
        run("lab", "exec", "E1", "--", *SPACEOSPF, "show", "paths", "--metric", "energy", "--json").stdout
    )
    assert next(route["energy"] for route in paths if route["to"] == "E2") == pytest.approx(1e-7)


@pytest.mark.long
def test_mars_runs_sped_up_and_loses_nothing():
    result = run_json("lab", "run", "mars", "--duration", "160min")
    assert all(
        flow["delivered"] == flow["sent"] > 100 and flow["delay"]["min"] > 1200 for flow in result["flows"]
    ), result


def test_a_lab_that_does_not_converge_reports_what_is_missing():
    assert "in state Down, not Full" in run("lab", "up", "ring", "--loss", 1, "--timeout", 2, status=1).stderr


def traces():
    links = subprocess.run([program("ip"), "-o", "link"], capture_output=True, text=True).stdout
    return (
        links,
        Path("/proc/mounts").read_text(),
        Path("/etc/hosts").read_text(),
        # Tests of `sweep` that run at the same time have the semaphores of `multiprocessing`.
        sorted(name for name in os.listdir("/dev/shm") if not name.startswith("sem.mp-")),
    )


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
@pytest.mark.parametrize("moment", ["starting", "running"])
def test_nothing_is_left_after_a_signal(lab_name, number, moment):
    before = traces()
    with subprocess.Popen([*SPACEOSPF, "lab", "run", "ring"], stderr=subprocess.PIPE, text=True) as command:
        assert any(line.startswith(moment) for line in command.stderr)
        assert len(processes(lab_name)) > (12 if moment == "running" else 2)
        command.send_signal(number)
        assert "Traceback" not in command.stderr.read()
    wait_for(lambda: not processes(lab_name), "the lab's processes to end", seconds=10)
    assert traces() == before


def test_down_ends_the_processes_that_exec_started(lab_name):
    run("lab", "up", "ring")
    run("lab", "exec", "quito", "--", "sh", "-c", "sleep 300 >/dev/null 2>&1 &")
    assert len({(folder / "ns" / "net").readlink() for folder in processes(lab_name)}) == 11
    run("lab", "down")
    assert processes(lab_name) == []


def test_the_lab_needs_no_root():
    script = 'set -e; "$@" lab up ring; trap \'"$@" lab down\' EXIT; "$@" lab exec quito -- ping -c 2 nairobi'
    nobody = [program("unshare"), "--map-user=4242", "--map-group=4242", "sh", "-c", script, "sh"]
    program("ping")
    assert "2 received" in run(prefix=nobody).stdout


def test_without_user_namespaces_the_error_names_the_cause_and_suggests_sim():
    script = 'echo 0 > /proc/sys/user/max_user_namespaces; exec setpriv --bounding-set=-all "$@"'
    message = run("lab", "run", "ring", prefix=["unshare", "-Ur", "sh", "-c", script, "sh"], status=2).stderr
    assert "user.max_user_namespaces is 0" in message and "spaceospf sim" in message


@pytest.mark.parametrize("compiler", ["false", pytest.param("cc", marks=pytest.mark.long)])
def test_an_installed_wheel_runs_the_lab_without_the_checkout(tmp_path, monkeypatch, compiler):
    monkeypatch.setenv("CC", program(compiler))
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "spaceospf", source / "spaceospf", ignore=shutil.ignore_patterns("*.so"))
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(ROOT / name, source)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, source], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", site, *tmp_path.glob("*.whl")], check=True)
    shutil.rmtree(source)
    assert any(site.glob("spaceospf/lab/*.so")) == (compiler == "cc")

    # Without `site`, the editable install is out of reach and only the dependencies are found.
    environment = os.environ | {"PYTHONPATH": f"{site}:{sysconfig.get_path('purelib')}"}
    for arguments in ("check iridium", "lab run ring --duration 20 --speed 3"):
        command = [sys.executable, "-S", site / "bin" / "spaceospf", *arguments.split()]
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert "Lost while a path existed: 0 of" in done.stdout
