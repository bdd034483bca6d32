"""A daemon's limits on packets, connections, requests and log lines."""

import logging
import resource
import signal
import socket
import time
from collections import Counter
from contextlib import ExitStack

import msgpack
import pytest

from spaceospf.daemon import log_limit
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.daemon.control.server import MAX_CONNECTIONS
from spaceospf.model.errors import Unavailable
from spaceospf.model.events import LogEntry
from tests.daemon.test_udp import config, free_ports
from tests.hosts import agent
from tests.support import wait_for

SHOW = {"command": "show", "what": "counters"}


@pytest.fixture
def ports():
    return free_ports()


@pytest.fixture
def daemon(bench, ports):
    started = bench.daemon("r1", config(1, ports, [(time.time(), time.time() + 999)]))
    resource.prlimit(started.process.pid, resource.RLIMIT_AS, (1 << 30, 1 << 30))
    resource.prlimit(started.process.pid, resource.RLIMIT_CPU, (60, 60))
    return started


def connect(daemon):
    sock = socket.socket(socket.AF_UNIX)
    sock.connect(str(daemon.socket))
    sock.settimeout(30)
    return sock


def test_every_packet_of_a_flood_is_counted_but_only_two_lines_are_logged(daemon, ports):
    wait_for(lambda: "is up" in daemon.log, "the port to open")
    daemon.process.send_signal(signal.SIGSTOP)
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind(("::1", ports[2]))
        for _ in range(10_000):
            sock.sendto(bytes(500), ("::1", ports[1]))
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.counter("dropped_overflow") + daemon.counter("packets_received") == 10_000, "all")
    assert daemon.log.count("dropped") == 2 and "came too fast" in daemon.log


def test_a_connection_over_the_limit_gets_an_error_until_another_closes(daemon):
    with ExitStack() as stack:
        clients = [SyncClient(stack.enter_context(connect(daemon))) for _ in range(MAX_CONNECTIONS)]
        with pytest.raises(Unavailable, match="256 connections"):
            daemon.show("areas")
        clients[0].socket.close()
        assert {"counter": "dropped_control_busy", "value": 1} in clients[1].ask(SHOW)
        assert daemon.show("areas")


def test_clients_that_disconnect_while_waiting_for_a_bundle_do_not_block_new_clients(bench):
    daemon = bench.daemon("n1", agent(1))
    for _ in range(MAX_CONNECTIONS):
        with connect(daemon) as sock:
            sock.sendall(msgpack.packb({"command": "take", "endpoint": "ipn:1.1"}))
    assert daemon.show("bundles") == []


def test_a_client_that_does_not_read_blocks_no_other_and_loses_no_response(daemon):
    requests = [{"command": "show", "what": "x" * 2000, "id": number} for number in range(700)]
    with connect(daemon) as sock:
        sock.sendall(b"".join(map(msgpack.packb, requests)))
        assert daemon.show("areas")
        client = SyncClient(sock)
        assert {client.receive()["id"] for _ in range(700)} == set(range(700))


def test_the_log_is_rate_limited_and_routine_lines_cannot_crowd_out_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(log_limit, "MAX_LINES", 10)
    caplog.set_level(logging.INFO)
    counters = Counter()
    writer = log_limit.RateLimitedLog(lambda counter, _: counters.update([counter]))
    writer.write([LogEntry(0, "routine", False)] * 100 + [LogEntry(0, "warning", True)])
    assert [line.split()[1] for line in caplog.messages] == ["routine"] * 10 + ["warning"]
    assert counters == {"log_lines_dropped": 90}
    writer.refill()
    writer.write([LogEntry(0, "later", False)])
    assert caplog.messages[-1].endswith("later")
