"""Daemons on loopback, with no privileges and no kernel routes."""

import socket
import stat
import time

import msgpack
import pytest

from spaceospf.model.time import format_instant
from tests.support import run, run_json, wait_for


def free_ports():
    with (
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as a,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as b,
    ):
        for sock in (a, b):
            sock.bind(("::1", 0))
        return {1: a.getsockname()[1], 2: b.getsockname()[1]}


def config(number, ports, windows):
    contacts = ", ".join(
        f"{{ start = {format_instant(a)}, end = {format_instant(b)}, delay = 0.001 }}" for a, b in windows
    )
    return f"""
        router_id = {number}
        name = "r{number}"
        address = "fd00::{number}"
        state_dir = "state{number}"
        kernel.install = false
        routing = {{ guard = 0.5, settle = 1 }}
        [[interface]]
        name = "radio"
        kind = "space"
        listen = "[::1]:{ports[number]}"
        neighbor = [{{ router_id = {3 - number}, address = "[::1]:{ports[3 - number]}", contact = [{contacts}] }}]
    """


@pytest.fixture
def single_daemon(bench):
    ports = free_ports()
    daemon = bench.daemon("r1", config(1, ports, [(time.time(), time.time() + 999)]))
    daemon.ports = ports
    return daemon


@pytest.mark.quiet
def test_two_daemons_sleep_and_wake_by_the_wall_clock(bench):
    ports, now = free_ports(), time.time()
    one, two = (
        bench.daemon(f"r{n}", config(n, ports, [(now, now + 8), (now + 12, now + 999)])) for n in (1, 2)
    )
    wait_for(lambda: one.show("routes"), "a route")
    assert run_json("show", "routes", "--socket", one.socket)[0]["prefix"] == "fd00::2/128"

    one.wait_for_state("Sleeping")
    (path,) = one.show("paths")
    assert (path["to"], path["arrival"]) == ("r2", pytest.approx(now + 12 - time.time(), abs=1))
    one.wait_for_state("Full")
    assert "Full -> Sleeping (LinkSet): the link went down as predicted; the next contact is in" in one.log
    assert one.counter("exchanges") == 1

    expected = {
        "neighbors": "Full",
        "routes": "fd00::2/128",
        "database": "r2 to r1: 2 tuples",
        "areas": "1:3",
    }
    for what, text in (expected | {"routers": "0.0.0.2", "paths": "r2", "counters": "packets_sent"}).items():
        assert text in run("show", what, "--socket", one.socket).stdout

    two.process.terminate()
    assert two.process.wait(10) == 0
    assert not two.socket.exists()
    wait_for(lambda: not one.show("routes"), "the route to go", seconds=2)


def test_malformed_packets_and_packets_from_unknown_peers_are_counted_and_dropped(single_daemon):
    wait_for(lambda: "is up" in single_daemon.log, "the interface")
    for port, count in ((single_daemon.ports[2], 5), (0, 1)):
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.bind(("::1", port))
            for size in range(count):
                sock.sendto(b"\x03\x01" * size * 9, ("::1", single_daemon.ports[1]))
    wait_for(
        lambda: (
            (single_daemon.counter("dropped_malformed"), single_daemon.counter("dropped_unknown_peer"))
            == (5, 1)
        ),
        "the counts",
    )
    assert single_daemon.log.count("dropped a packet") == 2


def test_only_the_owner_can_use_the_control_socket(single_daemon):
    assert stat.S_IMODE(single_daemon.socket.stat().st_mode) == 0o600


@pytest.mark.parametrize(
    "request_bytes",
    [
        b"\xc1",
        msgpack.packb([1]),
        msgpack.packb({"command": "dance"}),
        msgpack.packb({"command": "show", "what": [1]}),
        b"\xc6\x7f\xff\xff\xff" + bytes(70000),
    ],
    ids=["not msgpack", "not a map", "no such command", "nothing to show", "too large"],
)
def test_an_invalid_request_gets_an_error_and_the_daemon_keeps_running(single_daemon, request_bytes):
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(10)
        sock.connect(str(single_daemon.socket))
        sock.sendall(request_bytes)
        assert "error" in msgpack.unpackb(sock.recv(4096))
    assert single_daemon.show("areas")


def test_a_second_daemon_does_not_disturb_the_first(bench, single_daemon):
    text = single_daemon.config.read_text()
    others = {
        "state_dir": text,
        "another daemon is listening": text.replace("state1", "state9"),
        "cannot bind": text.replace("state1", "state9").replace("r1.socket", "r9.socket"),
        "already in use": text.replace("state1", "state9").replace("r1.socket", "r1.toml"),
    }
    for message, other in others.items():
        (bench.folder / "other.toml").write_text(other)
        assert message in run("daemon", "--config", bench.folder / "other.toml", status=2, timeout=20).stderr
    assert single_daemon.show("areas") and single_daemon.config.read_text() == text


def test_a_daemon_warns_of_elements_that_are_old_or_have_decayed(bench):
    elements = (
        "epoch = 2020-01-01, mean_motion_rev_day = 16.2, eccentricity = 0, inclination_deg = 51, bstar = 0.01"
    )
    angles = "raan_deg = 0, arg_periapsis_deg = 0, mean_anomaly_deg = 0"
    daemon = bench.daemon("old", f"router_id = 1\ntrajectory.sgp4 = {{ {elements}, {angles} }}\n")
    wait_for(
        lambda: "d from now" in daemon.log and "this satellite has decayed" in daemon.log, "both warnings"
    )
