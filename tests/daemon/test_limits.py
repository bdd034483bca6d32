"""More than a daemon will take: packets, connections, requests and log lines."""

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


def test_every_packet_of_a_flood_is_counted_and_two_lines_are_logged(daemon, ports):
    wait_for(lambda: "is up" in daemon.log, "the port to open")
    daemon.process.send_signal(signal.SIGSTOP)
    with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
        sock.bind(("::1", ports[2]))
        for _ in range(10_000):
            sock.sendto(bytes(500), ("::1", ports[1]))
    daemon.process.send_signal(signal.SIGCONT)
    wait_for(lambda: daemon.counter("dropped_overflow") + daemon.counter("packets_received") == 10_000, "all")
    assert daemon.log.count("dropped") == 2 and "came too fast" in daemon.log


def test_a_connection_too_many_is_told_why_until_one_closes(daemon):
    with ExitStack() as stack:
        talks = [SyncClient(stack.enter_context(connect(daemon))) for _ in range(MAX_CONNECTIONS)]
        with pytest.raises(Unavailable, match="256 connections"):
            daemon.show("areas")
        talks[0].socket.close()
        assert {"counter": "dropped_control_busy", "value": 1} in talks[1].ask(SHOW)
        assert daemon.show("areas")


def test_callers_that_left_while_waiting_for_a_bundle_lock_no_one_out(bench):
    daemon = bench.daemon("n1", agent(1))
    for _ in range(MAX_CONNECTIONS):
        with connect(daemon) as sock:
            sock.sendall(msgpack.packb({"command": "take", "endpoint": "ipn:1.1"}))
    assert daemon.show("bundles") == []


def test_a_caller_that_does_not_read_waits_alone_and_loses_nothing(daemon):
    requests = [{"command": "show", "what": "x" * 2000, "id": number} for number in range(700)]
    with connect(daemon) as sock:
        sock.sendall(b"".join(map(msgpack.packb, requests)))
        assert daemon.show("areas")
        talk = SyncClient(sock)
        assert {talk.receive()["id"] for _ in range(700)} == set(range(700))


def test_the_log_has_a_rate_and_news_cannot_hide_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(log_limit, "MAX_LINES", 10)
    caplog.set_level(logging.INFO)
    counters = Counter()
    writer = log_limit.RateLimitedLog(lambda counter, _: counters.update([counter]))
    writer.write([LogEntry(0, "news", False)] * 100 + [LogEntry(0, "trouble", True)])
    assert [line.split()[1] for line in caplog.messages] == ["news"] * 10 + ["trouble"]
    assert counters == {"log_lines_dropped": 90}
    writer.second_passed()
    writer.write([LogEntry(0, "later", False)])
    assert caplog.messages[-1].endswith("later")
