"""Faults by command, `lab links`, `--router none`, and the flows of a lab that is up."""

import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import pytest

from spaceospf import InputError, Unavailable
from spaceospf.lab.client import ask_lab
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Fault
from spaceospf.testing import Lab
from tests.support import RING, ROOT, SPACEOSPF, plan_file, program, run, run_json, scenario, wait_for, write

FLOW = 'flow = [{ from = "a", to = "b", per_second = 50 }]\n'
TIMERS = "timers = { hello_interval = 1, dead_interval = 3 }\n"


def triangle(folder, tables=FLOW + TIMERS):
    """From a to b takes 10 ms, or 40 ms through c. The only link of d is to c."""
    delays = {"ab": 0.01, "ac": 0.02, "cb": 0.02, "cd": 0.01}
    plan_file(folder, [(a, b, 0, 9000, delay) for (a, b), delay in delays.items()])
    return write(folder, f'plan = "plan.json"\n{tables}')


def pairs(rows):
    return {row["from"] + row["to"] for row in rows}


def path(lab, source, destination):
    return "".join(hop["to"] for hop in lab.explain(source, destination)["hops"])


@pytest.fixture
def controller(monkeypatch):
    """Start the example controller. It must exit by itself, with 0, when the lab ends."""
    program("ip")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    command = [sys.executable, ROOT / "netns/controller.py"]
    return lambda name: subprocess.Popen(command, env=os.environ | {"SPACEOSPF_LAB": name})


def test_faults_that_are_set_later_give_the_channel_of_a_scenario_that_had_them(tmp_path):
    faults = '[[fault]]\nat = 60\nuntil = 200\nrouter = "sat-0-3"\n'
    faults += '[[fault]]\nat = 100\nlink = ["sat-0-5", "sat-0-6"]\n'
    faulty = scenario(tmp_path, RING + faults)
    expected, model = ChannelModel(faulty), ChannelModel(scenario(tmp_path, RING))
    times = [faulty.start + offset for offset in (0, 59.99, 61, 99.99, 150, 201, 900)]

    def arrivals(model):
        return [
            each.arrival(time)
            for row in model.link_directions.values()
            for each in row.values()
            for time in times
        ]

    before = arrivals(model)
    model.set_faults([Fault(frozenset([1]), faulty.start)])
    model.set_faults(faulty.faults)
    assert before != arrivals(model) == arrivals(expected)
    assert model.history(times[0], times[-1]).up == expected.history(times[0], times[-1]).up


def test_routing_explain_status_and_the_report_follow_a_cut_and_a_stop(tmp_path):
    with Lab(triangle(tmp_path)) as lab:
        assert path(lab, "a", "b") == "b"
        lab.link("b", "a", "down")
        assert (
            lab.explain("a", "b")["problems"][0]
            == "a forwards to b, but `spaceospf lab link` has cut that link"
        )
        assert lab.status()["cut_links"] == [["a", "b"]]
        lab.wait(30)
        assert path(lab, "a", "b") == "cb"

        lab.stop("c")
        assert "c was stopped by `spaceospf lab stop`" in lab.explain("c", "d")["problems"][0]
        assert [each["name"] for each in lab.status()["routers"] if not each["running"]] == ["c"]
        assert lab.exec("c", *SPACEOSPF, "show", "neighbors").returncode == 2
        wait_for(lambda: "a has no route" in lab.explain("a", "b")["problems"][0], "the route to go")
        assert "the link from a to b is in view, but `spaceospf lab link`" in str(lab.explain("a", "b"))
        lab.wait(30)

        lab.start("c")
        lab.link("a", "b", "up")
        wait_for(
            lambda: (path(lab, "a", "b"), path(lab, "a", "d")) == ("b", "cd"), "the routes to return", 60
        )
        assert lab.status()["cut_links"] == []
        report = lab.report()
        assert lab.report() == report

    (flow,) = report["flows"]
    assert flow["sent"] == flow["delivered"] + flow["lost"] + flow["lost_without_path"]
    assert flow["sent"] == pytest.approx(50 * (report["duration"] - report["lab"]["flows_started"]), rel=0.1)
    # Each silence lasts for the dead interval, less up to one Hello interval.
    assert flow["gaps"][0][1] > 1.9 and flow["lost_without_path"] > 50 * 1.9
    assert flow["delay"]["max"] > 0.04 and flow["stretch"]["mean"] >= 1


def test_a_wrong_request_gets_a_clear_error_and_changes_nothing(tmp_path):
    with Lab(triangle(tmp_path, FLOW + 'fault = [{ at = 0, link = ["c", "d"] }]'), router="none") as lab:
        lab.link("a", "b", "down")
        lab.stop("d")
        for words, message in {
            "link a bb down": 'there is no router "bb"; did you mean "b"?',
            "link a a down": 'both ends are "a"',
            "link a d down": 'there is no link between a and d; use one of "b", "c"',
            "link b a down": "the link between b and a is cut already",
            "link a c up": "the link between a and c is not cut",
            "link a c off": 'write "down" or "up"',
            "stop d": "d is stopped already",
            "start a": "a is running already",
            "stop e": 'there is no router "e"',
            "report": "start the flows with `spaceospf lab flows`",
            "flows 0": "duration: is zero",
        }.items():
            method, *arguments = words.split()
            with pytest.raises(InputError, match=re.escape(message)):
                getattr(lab, method)(*arguments)
        assert pairs(lab.links()) == {"ac", "ca", "bc", "cb"}
        lab.start("d")
        lab.link("c", "d", "up")
        assert {"cd", "dc"} <= pairs(lab.links())
        with pytest.raises(InputError, match='has no router "1"'):
            lab.explain(1, ["b"])
        lab.flows()
        assert lab.report()["flows"][0]["delivered"] == 0
        with pytest.raises(InputError, match="the flows run once"):
            lab.flows()


def test_the_commands_cut_stop_start_list_and_report(tmp_path):
    assert "--owner: cannot watch" in run("lab", "up", "ring", "--owner", 2**31 - 1, status=2).stderr
    run("lab", "up", triangle(tmp_path), "--router", "none")
    run("lab", "link", "a", "b", "down")
    run("lab", "stop", "c")
    assert "c is stopped already" in run("lab", "stop", "c", status=2).stderr
    run("lab", "flows", "--duration", 1)
    assert run_json("lab", "report", "--wait")["flows"][0]["lost_without_path"] == pytest.approx(50, abs=1)
    run("lab", "start", "c")
    assert "The link between a and b is cut." in run("lab", "status", status=None).stdout
    assert pairs(run_json("lab", "links")) == {"ac", "ca", "bc", "cb", "cd", "dc"}
    assert re.search(r"c +d +to4 +fe80::4 +10 ms", run("lab", "links").stdout)


@pytest.mark.parametrize("loop", ["python", ""])
def test_links_gives_what_a_route_needs_and_a_cut_drops_what_is_in_flight(tmp_path, monkeypatch, loop):
    program("ping")
    monkeypatch.setenv("SPACEOSPF_CHANNEL", loop)
    plan_file(tmp_path, [("a", "b", 0, 9000, 2.0)])
    with Lab(write(tmp_path, 'plan = "plan.json"'), router="none") as lab:
        for row in lab.links():
            assert row["to_ipv4_address"] == lab.address(row["to"], ipv4=True) != row["to_address"]
            assert (row["to_address"], row["delay"], row["rate_bps"]) == (lab.address(row["to"]), 2.0, 1e6)
            route = f"ip route add {row['to_address']} via {row['next_hop']} dev {row['interface']}"
            lab.exec(row["from"], route, check=True)
        for is_cut in (False, True):
            before = lab.links()[0]["bytes"]
            ping = lab.popen("a", "ping -6 -c 1 -s 952 -W 5 b", stdout=subprocess.DEVNULL)
            wait_for(lambda before=before: lab.links()[0]["bytes"] >= before + 1000, "the ping to leave")
            if is_cut:
                lab.link("a", "b", "down")
                lab.link("a", "b", "up")
            assert ping.wait() == is_cut


@pytest.mark.quiet
def test_follow_prints_contacts_and_faults_as_they_happen_and_ends_with_the_lab(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 9000, 0.01), ("b", "c", 40, 50, 0.01)])
    run("lab", "up", write(tmp_path, 'plan = "plan.json"'), "--router", "none", "--speed", 5)
    command = [*SPACEOSPF, "lab", "links", "--follow"]
    with (
        subprocess.Popen([*command, "--json"], stdout=subprocess.PIPE) as follower,
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as plain,
    ):
        try:
            changes = [json.loads(follower.stdout.readline()) for _ in range(3)]
            run("lab", "stop", "a")
            changes.append(json.loads(follower.stdout.readline()))
        finally:
            run("lab", "down")
        assert "down a -> b on to2\n" in plain.stdout.read()
    assert follower.returncode == plain.returncode == 0
    ab, bc = {"ab", "ba"}, {"bc", "cb"}
    seen = [(pairs(change["up"]), pairs(change["down"])) for change in changes]
    assert seen == [(ab, set()), (bc, set()), (set(), bc), (set(), ab)]
    assert 40 <= changes[1]["elapsed"] < 50 <= changes[2]["elapsed"]
    assert changes[1]["elapsed"] + changes[1]["up"][0]["sets_in"] == pytest.approx(50, abs=0.01)


def test_the_example_controller_routes_around_a_cut_and_is_scored(tmp_path, controller):
    flows = FLOW.replace("}]", '}, { from = "d", to = "a", per_second = 50, ipv4 = true }]')
    with Lab(triangle(tmp_path, flows), router="none") as lab:
        assert "no working route" in run("lab", "wait", "--timeout", 0, "--name", lab.name, status=1).stderr
        with pytest.raises(TimeoutError, match="has no working route"):
            lab.wait(0)
        process = controller(lab.name)
        lab.wait(30)
        lab.flows("4s")
        time.sleep(1)
        lab.link("a", "b", "down")
        report = lab.report(wait=True)
        assert path(lab, "a", "b") == "cb"
    assert process.wait(30) == 0
    flow, ipv4 = report["flows"]
    assert report["lab"]["router"] == "none" and ipv4["delivered"] == ipv4["sent"] > 190
    assert flow["sent"] == pytest.approx(200, abs=2) and flow["lost"] < 50 and flow["lost_without_path"] == 0
    assert (flow["delay"]["min"], flow["delay"]["max"]) == pytest.approx((0.01, 0.04), abs=0.002)
    assert flow["stretch"]["mean"] < 1.1


def test_a_run_without_routing_waits_for_routes_and_follows_commands(tmp_path, controller, lab_name):
    file = triangle(tmp_path, FLOW + "duration = 20\n")
    command = [*SPACEOSPF, "lab", "run", file, "--router", "none", "--speed", "1", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as lab:
        assert any("namespaces" in line for line in lab.stderr)
        process = controller(lab_name)
        assert any("running at" in line for line in lab.stderr)
        run("lab", "stop", "b")
        assert "by itself" in run("lab", "flows", status=2).stderr
        (flow,) = json.loads(lab.stdout.read())["flows"]
    assert lab.returncode == process.wait(30) == 0
    assert flow["delivered"] > 0 and flow["lost_without_path"] > 50 and flow["lost"] <= 2


def test_another_daemon_runs_in_a_lab_without_routing(tmp_path):
    """BIRD speaks Babel here, which the lab knows nothing about."""
    config = """protocol device { }
        protocol direct { ipv6; interface "lo"; }
        protocol kernel { ipv6 { export all; }; }
        protocol babel { ipv6 { export all; }; interface "to*" { type wired; hello interval 1 s; }; }"""
    bird = program("bird")
    with Lab(triangle(tmp_path), router="none") as lab:
        for number, name in enumerate("abcd", 1):
            file = write(tmp_path, f"router id {number};\n{config}", f"{name}.conf")
            lab.popen(name, bird, "-f", "-c", file, "-s", f"/dev/shm/{name}.ctl")
        lab.wait(60)
        lab.flows(1)
        (flow,) = lab.report(wait=True)["flows"]
    assert flow["delivered"] == flow["sent"] == pytest.approx(50, abs=1)


def test_a_run_on_the_clock_that_waits_follows_a_stop_and_a_start(tmp_path, lab_name):
    file = triangle(tmp_path, FLOW + TIMERS + "duration = 100\n")
    command = [*SPACEOSPF, "lab", "run", file, "--speed", "10", "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as lab:
        assert any("running at" in line for line in lab.stderr)
        ask_lab(lab_name, command="stop", router="b")
        time.sleep(1)
        ask_lab(lab_name, command="start", router="b")
        (flow,) = json.loads(lab.stdout.read())["flows"]
    assert flow["lost_without_path"] > 50 and flow["delivered"] > flow["sent"] / 2


def test_default_routes_count_as_routing(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 9000, 0.01)])
    with Lab(write(tmp_path, 'plan = "plan.json"'), router="none") as lab:
        for row in lab.links():
            assert lab.status()["shortfalls"]
            lab.exec(row["from"], f"ip -6 route add default via {row['next_hop']} dev {row['interface']}")
        assert lab.status()["shortfalls"] == []
    with pytest.raises(Unavailable, match="no lab named"):
        lab.links()


def test_bundle_flows_stop_for_the_report(tmp_path):
    with Lab(triangle(tmp_path, 'flow = [{ from = "a", to = "d", kind = "bundle", per_second = 5 }]')) as lab:
        time.sleep(2)
        (flow,) = lab.report()["flows"]
    assert 5 < flow["sent"] == flow["delivered"]
