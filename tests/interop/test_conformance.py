"""Runs the conformance suite against our daemon, against BIRD, and against misconfigured routers."""

import json
import re
import subprocess
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from spaceospf.conformance.suite.cases import CASES
from spaceospf.ospf.fsm import TRANSITIONS
from tests.hosts import Bench
from tests.support import ROOT, SPACEOSPF, assert_tshark_accepts, program, run, run_json, tshark

CONF = ROOT / "conf" / "conformance"
# The cases spend most of their time waiting, so those of a profile are divided among routers that run in parallel.
ROUTERS_PER_PROFILE = {"point-to-point": 3, "broadcast": 1, "space": 2, "directed": 1, "leaf": 1}
RUNS = [("ours", profile) for profile in ROUTERS_PER_PROFILE] + [
    ("bird", "point-to-point"),
    ("bird", "broadcast"),
]


def link(bench):
    router, tester = bench.host(), bench.host()
    router.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
    router.join(tester)
    return router, tester


def start_router(bench, host, kind, profile, edit=("", "")):
    name = f"{kind}-{host.pid}"
    if kind == "ours":
        bench.daemon(name, (CONF / f"{profile}.toml").read_text().replace(*edit), host)
        return
    config = bench.folder / f"{name}.conf"
    config.write_text((CONF / f"{profile}.bird.conf").read_text().replace(*edit))
    with (bench.folder / f"{name}.log").open("w") as log:
        bench.start(
            [*host.prefix, program("bird"), "-f", "-c", config, "-s", bench.folder / name], stderr=log
        )


def start_suite(bench, host, profile, names):
    options = [
        "--interface",
        "eth0",
        "--profile",
        profile,
        "--captures",
        bench.folder / str(host.pid),
        "--json",
    ]
    command = [*host.prefix, *SPACEOSPF, "conformance", *options, *(f"--case={name}" for name in names)]
    return bench.start(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def finish(suite):
    output, errors = suite.communicate(timeout=180)
    assert output, errors
    rows = {row["case"]: row for row in json.loads(output)["cases"]}
    assert suite.returncode == any(row["result"] == "fail" for row in rows.values())
    return rows


# For each fault: the misconfigured router, the case that must detect it, and the reason that the case must give.
FAULTS = {
    "silent": (
        None,
        "init-2-wayreceived",
        "while bringing the router to Init: waited 8 s for a Hello that lists the tester",
    ),
    "ignores carrier loss": (
        ("bird", "point-to-point", ("check link yes", "check link no")),
        "full-killnbr",
        "the router's Hellos listed the tester until the dead interval had passed",
    ),
    "slow to retransmit": (
        ("bird", "point-to-point", ("retransmit 2", "retransmit 9")),
        "mtu-mismatch",
        "the router went to Init, but should be in ExStart",
    ),
    "LSA threshold too high": (
        ("ours", "space", ("lsas_threshold = 16", "lsas_threshold = 128")),
        "sleeping-wokepastthreshold",
        "the router went to Full, but should be in ExStart",
    ),
    "a leaf that floods on every link": (
        ("ours", "leaf", ("transit = false", "transit = true")),
        "offer-withheld",
        "the router requests flooding on 3 of its 3 links into one shell, and not on 2",
    ),
}
NOT_DERIVING = ("ours", "space", ("[routing]", "[routing]\nderive = false"))


@pytest.fixture(scope="module")
def results():
    program("bird")
    plans = [
        (
            (kind, profile),
            (kind, profile),
            [case.name for case in CASES[profile][index :: ROUTERS_PER_PROFILE[profile]]],
        )
        for kind, profile in RUNS
        for index in range(ROUTERS_PER_PROFILE[profile])
    ] + [(fault, router, [case]) for fault, (router, case, _) in FAULTS.items()]
    plans.append(("not deriving", NOT_DERIVING, ["derived-listing"]))
    with tempfile.TemporaryDirectory() as folder, closing(Bench(Path(folder))) as bench:
        links = [link(bench) for _ in plans]
        for (_, router, _), (host, _) in zip(plans, links, strict=True):
            if router:
                start_router(bench, host, *router)
        suites = [
            (key, start_suite(bench, host, router[1] if router else "point-to-point", names))
            for (key, router, names), (_, host) in zip(plans, links, strict=True)
        ]
        found = {}
        for key, suite in suites:
            found.setdefault(key, {}).update(finish(suite))
        found["log"] = "".join(log.read_text() for log in bench.folder.glob("ours-*.log"))
        assert "Traceback" not in found["log"], found["log"]
        yield found


def test_every_transition_of_the_neighbor_state_machine_has_a_case():
    listed = [
        row for p in ROUTERS_PER_PROFILE for row in run_json("conformance", "--profile", p, "--list")["cases"]
    ]
    assert {(row["state"], row["event"]): row["next"] for row in listed if row["event"]} == TRANSITIONS


@pytest.mark.parametrize(
    ("kind", "profile", "name"), [(kind, str(p), case.name) for kind, p in RUNS for case in CASES[p]]
)
def test_a_correct_router_passes_each_case(results, kind, profile, name):
    assert results[kind, profile][name]["reason"] is None


def test_a_case_is_skipped_if_the_router_does_not_offer_its_feature(results):
    row = results["not deriving"]["derived-listing"]
    assert (row["result"], row["reason"]) == ("skip", "the router does not derive links")


def test_the_daemons_own_log_agrees_that_every_transition_happened(results):
    logged = re.findall(r"neighbor 192\.0\.2\.200 on eth0: (\S+) -> (\S+) \((.+?)\):", results["log"])
    assert {(before, event): after for before, after, event in logged} == TRANSITIONS


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_router_fails_with_the_expected_reason(results, fault):
    _, name, reason = FAULTS[fault]
    assert (results[fault][name]["result"], results[fault][name]["reason"]) == ("fail", reason)


def test_a_case_leaves_a_capture_of_both_sides_that_tshark_accepts(results):
    capture = results["bird", "point-to-point"]["loading-loadingdone"]["capture"]
    assert_tshark_accepts(capture)
    sent = tshark(capture, "-T", "fields", "-e", "ospf.srcrouter", "-e", "ospf.msg").splitlines()
    assert set(sent) == {f"{router}\t{kind}" for router in ("192.0.2.1", "192.0.2.200") for kind in "12345"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--profile space", "--interface: is missing"),
        ("--profile spaec --list", 'did you mean "space"?'),
        ("--profile space --case sleeping-wok --list", 'did you mean "sleeping-woke"?'),
        ("--profile space --interface eth9", 'there is no "eth9"'),
        ("--profile space --interface lo", "lo is not Ethernet"),
        ("--profile space --interface eth0 --captures taken", "--captures: cannot write"),
    ],
)
def test_invalid_options_are_rejected_with_the_reason(bench, options, message):
    (bench.folder / "taken").touch()
    done = run("conformance", *options.split(), prefix=link(bench)[1].prefix, cwd=bench.folder, status=2)
    assert message in done.stderr
