"""Reloading and restarting a running daemon, and its reaction when other programs change its routes."""

import json
import re
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.daemon.test_kernel_routes import space, wait_for_routes
from tests.daemon.test_udp import config as over_udp
from tests.daemon.test_udp import free_ports
from tests.hosts import colony
from tests.support import ROOT, SPACEOSPF, program, run, run_json, wait_for, write

KEY = 'key = [{ id = 1, secret_file = "secret" }]\n'
FAST_TIMERS = "routing = { guard = 0.5, settle = 1 }"


def run_command(daemon, *words, status=0):
    done = run(*words, "--socket", daemon.socket, status=status)
    return done.stdout + done.stderr


def edit(daemon, old, new):
    daemon.config.write_text(daemon.config.read_text().replace(old, new))


@contextmanager
def lossless(bench, host, address):
    command = [*host.prefix, program("ping"), "-6", "-O", "-i", "0.02", address]
    ping = bench.start(command, stdout=(bench.folder / "ping").open("w"))
    yield
    time.sleep(0.5)
    ping.send_signal(signal.SIGINT)
    ping.wait()
    sent, received = map(
        int, re.search(r"(\d+) packets transmitted, (\d+) rec", (bench.folder / "ping").read_text()).groups()
    )
    assert sent > 20 and sent - received <= 1  # One ping may still be in flight.


@pytest.fixture
def pair(bench):
    a, b = bench.host("fd00::1"), bench.host("fd00::2")
    a.join(b)
    write(bench.folder, "sesame\n", "secret")

    def start(kind, extra=""):
        daemons = [
            bench.daemon(f"r{n}", kind(n, "eth0", extra=extra.replace("#", str(n))) + KEY, h)
            for n, h in enumerate((a, b), 1)
        ]
        wait_for(lambda: a.routes() and b.routes(), "routes")
        return a, b, *daemons

    return start


def test_a_reload_applies_changes_in_place_or_by_a_restart_and_refuses_invalid_ones(bench, pair):
    a, b, one, two = pair(colony)
    with lossless(bench, b, "fd00::1"):
        edit(one, "address", 'prefixes = ["fd01::/16"]\naddress')
        one.process.send_signal(signal.SIGHUP)
        wait_for_routes(b, "fd00::1", "fd01::/16")
        assert two.counter("exchanges") == 1

        edit(one, "prefixes", "prefixs")
        assert 'did you mean "prefixes"' in run_command(one, "reload", status=2)
        one.process.send_signal(signal.SIGHUP)
        wait_for(lambda: one.counter("reloads_refused") == 2, "the refusal")

        edit(one, "prefixs", 'metrics = "[fd99::1]:9589"\nprefixes')
        assert "while forwarding goes on" in run_command(one, "reload")
        wait_for(lambda: "the restart is over" in one.log, "the restart")
        assert "returning to the previous configuration: metrics: cannot listen" in one.log

        edit(one, 'metrics = "[fd99::1]:9589"', 'name = "one"')
        run_command(one, "reload")
        wait_for(lambda: one.log.count("the restart is over") == 2, "the second restart")
    edit(one, 'name = "one"', "kernel.protocol = 90")
    assert "stopping and starting" in run_command(one, "reload")
    wait_for(lambda: a.routes(90) and not a.routes(), "routes under the new protocol")
    shown = [
        run_command(one, "show", what, "--json")
        for what in ("interfaces", "neighbors", "database", "history")
    ]
    assert "sesame" not in one.log + "".join(shown)


def test_a_space_router_restarts_without_loss_and_keeps_its_run_time_settings(bench, pair):
    a, b, one, two = pair(space, FAST_TIMERS)
    orbit = "[trajectory.kepler]\nepoch = 2026-01-01\nsemi_major_axis_km = 8000\ntrue_anomaly_deg = 11"
    assert "predicted again" in run_command(one, "set", "trajectory", write(bench.folder, orbit))
    assert "1 link will be out" in run_command(
        one, "set", "outage", "--in", "1h", "--for", "10min", "--neighbor", "0.0.0.2"
    )
    with lossless(bench, b, "fd00::1"):
        run_command(one, "restart")
        wait_for(lambda: "the restart is over: every neighbor is Full" in one.log, "the restart")
        time.sleep(3)
    assert two.show("routers")[0]["parameters"]["true_anomaly_deg"] == 11
    for daemon in (one, two):
        assert [row["what"] for row in daemon.show("schedule")] == ["view", "outage", "view"]
    assert "outage" in run_command(two, "show", "schedule")
    assert "canceled" in run_command(one, "set", "outage", "--cancel")
    wait_for(lambda: len(two.show("schedule")) == 1, "the far end to receive it")

    run_command(one, "set", "outage", "--for", "3")
    wait_for_routes(a)
    two.wait_for_state("Sleeping")
    two.wait_for_state("Full")
    wait_for_routes(a, "fd00::2")
    assert [row["state"] for row in two.show("history")][-2:] == ["Sleeping", "Full"]
    assert "LinkSet" in run_command(two, "show", "history") and "point-to-multipoint" in run_command(
        two, "show", "interfaces"
    )
    assert one.counter("links_withdrawn") == two.counter("links_withdrawn") == 0
    for words, message in [
        (("outage", "--for", "5", "--in", "0.1"), "of notice"),
        (("outage", "--for", "5", "--interface", "eht0"), 'did you mean "eth0"'),
        (("outage", "--for", "0"), "needs a length"),
        (("outage",), "give --for"),
        (("trajectory", bench.folder / "secret"), "secret"),
    ]:
        assert message in run_command(one, "set", *words, status=2)


def test_routes_that_other_programs_remove_or_replace_are_restored_even_after_an_overflow(bench, pair):
    a, _, one, _ = pair(colony)
    route = a.routes()
    for meddling in ("route del fd00::2", "route replace fd00::2 via fe80::9 dev eth0 metric 110"):
        a.ip(f"-6 {meddling}")
        wait_for(lambda: a.routes() == route, "our route")
    assert (one.counter("routes_restored"), one.counter("netlink_resyncs")) == (2, 0)

    flood = "".join(f"route add fd77:{n:x}::/32 dev lo\n" for n in range(5000)) + "route del fd00::2\n"
    one.process.send_signal(signal.SIGSTOP)
    a.ip(f"-6 -batch {write(bench.folder, flood, 'batch')}")
    one.process.send_signal(signal.SIGCONT)
    wait_for(lambda: a.routes() == route, "our route after the overflow")
    assert (one.counter("routes_restored"), one.counter("netlink_resyncs")) == (2, 1)


def test_a_change_of_mtu_is_noticed_and_holds_the_adjacency_until_both_ends_agree(pair):
    a, b, one, two = pair(colony)
    a.ip("link set eth0 mtu 1400")
    wait_for(lambda: "our MTU has changed from 1500 to 1400" in one.log, "a log line about the MTU")
    wait_for(lambda: one.counter("dropped_mtu_mismatch"), "the mismatch")
    wait_for_routes(b)
    b.ip("link set eth0 mtu 1400")
    wait_for_routes(b, "fd00::1")
    assert two.show("interfaces")[0]["mtu"] == 1400


def test_the_sequence_number_survives_a_crash_even_if_the_clock_is_behind_it(bench, pair):
    a, _, one, two = pair(space, FAST_TIMERS + '\nstate_dir = "state#"')
    stored = write(
        bench.folder / "state1", json.dumps({"format": 1, "high": int(time.time()) + 9999}), "sequence.json"
    )
    for exchanges in (2, 3):
        one.restart()
        wait_for(lambda n=exchanges: two.counter("exchanges") >= n, "another exchange")
    assert two.counter("dropped_auth_replayed") == 0
    stored.unlink()
    one.restart()
    wait_for(lambda: two.counter("dropped_auth_replayed"), "packets with old numbers to be dropped")
    one.process.kill()
    one.process.wait()
    stored.write_text("{")
    assert "sequence.json" in run("daemon", "--config", one.config, prefix=a.prefix, status=2).stderr


def test_systemd_is_notified_of_readiness_and_two_capabilities_are_enough(bench):
    host = bench.host("fd00::1")
    host.join(far := bench.host("fd00::2"))
    bench.daemon("r2", colony(2, "eth0"), far)
    unit = (ROOT / "conf/spaceospf.service").read_text()
    kept = "".join(
        f",+{name.lower()}" for name in re.findall(r"CAP_(\w+)", re.search("BoundingSet=.*", unit)[0])
    )
    config = write(bench.folder, colony(1, "eth0", extra='control_socket = "socket"'))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(address := str(bench.folder / "notify"))
        systemd.settimeout(30)
        command = [
            program("setpriv"),
            f"--bounding-set=-all{kept}",
            "env",
            f"NOTIFY_SOCKET={address}",
            *SPACEOSPF,
        ]
        process = bench.start(
            [*host.prefix, *command, "daemon", "--config", config], stderr=subprocess.DEVNULL
        )
        assert systemd.recv(99) == b"READY=1"
        assert run_json("show", "interfaces", "--socket", bench.folder / "socket")[0]["name"] == "eth0"
        wait_for_routes(host, "fd00::2")
        process.terminate()
        assert (systemd.recv(99), process.wait(10)) == (b"STOPPING=1", 0)


def test_prometheus_reads_the_counters_and_the_neighbors(bench):

    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    ports, windows = free_ports(), [(time.time(), time.time() + 999)]
    write(bench.folder, "sesame", "secret")
    one = bench.daemon("r1", f'metrics = "{address}"\n' + over_udp(1, ports, windows) + KEY)
    bench.daemon("r2", over_udp(2, ports, windows) + KEY)
    wait_for(lambda: one.show("routes"), "a route")
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(
        f"http://{address}/metrics"
    ) as answer:
        families = text_string_to_metric_families(answer.read().decode())
    samples = {sample.name: sample for family in families for sample in family.samples}
    assert (samples["spaceospf_routes"].value, samples["spaceospf_exchanges_total"].value) == (1, 1)
    assert samples["spaceospf_neighbor_state"].labels["state"] == "Full"
    assert abs(samples["spaceospf_neighbor_clock_offset_seconds"].value) < 1
