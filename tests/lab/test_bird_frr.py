"""BIRD and FRR in the lab: in colonies, in place of our daemon, and in the manually built lab."""

import json
import re
import subprocess

import pytest

from spaceospf.lab.bird_frr import find_programs
from spaceospf.model.errors import Unavailable
from tests.lab.inside import ping
from tests.support import ROOT, SPACEOSPF, missing, plan_file, program, run, run_json, write


@pytest.fixture(autouse=True)
def stock_routers():
    try:
        return find_programs("bird") + find_programs("frr")
    except Unavailable as error:
        missing(str(error))


def on(node, *command):
    return run("lab", "exec", node, "--", *command).stdout


def lsas():
    """Return the LSAs that BIRD and FRR list, each with its sequence number and without its age."""
    bird = on("west-router", program("birdc"), "show ospf lsadb")
    frr = on("east-router", program("vtysh"), "-c", "show ipv6 ospf6 database")
    return (
        set(re.findall(r"(?m)^ *(\w{4}) +(\S+) +(\S+) +(8\w{7}) ", bird)),
        set(re.findall(r"(?m)^(\w+) +(\S+) +(\S+) +\d+ +(8\w{7}) ", frr)),
    )


@pytest.mark.long
def test_a_host_behind_bird_pings_one_behind_frr_and_neither_router_sees_a_handover():
    run("lab", "up", "colonies", "--speed", 100)
    first = run_json("lab", "status", status=None)["elapsed"]
    ping("west-host", "east-host", 30)  # For a MinLSInterval, LSAs of the cold start may still come.
    before, start = lsas(), run_json("lab", "status", status=None)["elapsed"]
    assert all(len(held) > 12 for held in before) and start > first + 500

    assert len(ping("west-host", "east-host", 1300, 0.02)) == 1300
    assert lsas() == before
    end = run_json("lab", "status", status=None)["elapsed"]
    contacts = json.loads(run("contacts", "colonies", "--format", "json").stdout)["contacts"]
    sets = {(c["from"], c["to"]): c["end"] for c in contacts if c["from"] in ("macapa", "kampala")}
    assert sum(start < time < min(end, 3600) for time in sets.values()) >= 3

    assert run("lab", "address", "east-host").stdout == "fd00:c:2:1::2\n"
    assert "Loading to Full" in run("lab", "logs", "west-router").stdout
    assert 'name "macapa"' in run("lab", "explain", "west-host", "kampala", status=2).stderr


@pytest.mark.long
@pytest.mark.parametrize("router", ["bird", "frr"])
def test_a_stock_router_loses_a_dead_interval_at_a_handover(tmp_path, router):
    # The names would break either configuration, if they got into it.
    a, b = 'a"; }', "!b #"
    plan = plan_file(tmp_path, [(a, "c", 0, 80, 0.01), (a, b, 0, 900, 0.01), (b, "c", 0, 900, 0.01)])
    colony = f'[[colony]]\nname = "x; y"\nsite = "c"\nrouter = "{router}"'
    flow = f"[[flow]]\nfrom = '{a}'\nto = \"x; y-host\""
    file = write(tmp_path, f'plan = "{plan}"\n{colony}\n{flow}')
    result = run_json("lab", "run", file, "--router", router, "--speed", 10, "--duration", 170)
    ((start, length),) = result["flows"][0]["gaps"]
    # The last Hello came up to a second before the link set, and a router takes a second or so to react.
    assert start == pytest.approx(80, abs=1) and 2 <= length / 10 < 6
    assert (result["handovers"], result["lab"]["router"], result["flows"][0]["to"]) == (
        1,
        router,
        "x; y-host",
    )
    assert result["control"]["packets"] > 60 and result["control"]["lsas_originated"] is None


def test_all_frr_processes_are_killed_and_restarted_without_root(tmp_path):
    plan = plan_file(tmp_path, [("a", "b", 0, 900, 0.01)])
    file = write(tmp_path, f'plan = "{plan}"\n[[fault]]\nat = 1\nuntil = 2\nrouter = "b"')
    script = """
        set -e; file=$1; shift
        "$@" lab up "$file" --router frr; trap '"$@" lab down' EXIT
        for _ in $(seq 30); do "$@" lab explain a b && break; sleep 0.5; done
        "$@" lab exec a -- sh -c 'cat /proc/[0-9]*/comm'; "$@" lab logs b
    """
    nobody = [program("unshare"), "--map-user=4242", "--map-group=4242", "sh", "-c", script, "sh", file]
    output = run(prefix=nobody).stdout
    assert "a reaches b in 1 hop" in output
    assert output.splitlines().count("zebra") == output.splitlines().count("ospf6d") == 2
    assert len(re.findall(r"zebra \S+ starting", output)) == 2


def test_a_missing_router_is_named_with_its_package(stock_routers):
    hide = [
        program("unshare"),
        "-Urm",
        "sh",
        "-c",
        'mount --bind /dev/null "$0"; exec "$@"',
        stock_routers[-1],
    ]
    for arguments in ("colonies", "ring --router frr"):
        message = run("lab", "run", *arguments.split(), prefix=hide, status=2).stderr
        assert "`ospf6d` was not found" in message and "apt install frr" in message


def test_colonies_refuse_a_slow_clock():
    assert "keep real time" in run("lab", "run", "colonies", "--speed", 0.5, status=2).stderr


@pytest.mark.long
def test_the_manually_built_mixed_lab_carries_pings_across_the_lan_and_into_space():
    program("ping")
    done = subprocess.run(
        [ROOT / "netns" / "mixed.sh", *SPACEOSPF], capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count("Full") == 7 and done.stdout.count("3 received") == 3
