"""Peers by host name. The names are in a hosts file of the test, in a namespace that reaches no DNS server."""

import socket
import subprocess
import time

from tests.daemon.test_bundles import recv, send
from tests.daemon.test_tls import read, read_init
from tests.dtn.cla.test_tcpcl import HEADER, init
from tests.hosts import agent, in_own_namespace
from tests.support import program, wait_for, write

PROTOCOLS = {2: "tcp", 3: "ltp", 4: "udp"}


def use_hosts(folder, text, sources="files"):
    """Replace the files that resolve names, in this mount namespace. Return the hosts file."""
    subprocess.run([program("ip"), "link", "set", "lo", "up"], check=True)
    for name, content in {
        "hosts": text,
        "nsswitch.conf": f"hosts: {sources}\n",
        "resolv.conf": "nameserver 127.0.0.1\noptions timeout:30\n",
    }.items():
        subprocess.run([program("mount"), "--bind", write(folder, content, name), f"/etc/{name}"], check=True)
    return folder / "hosts"


@in_own_namespace
def test_bundles_wait_until_a_name_resolves_and_then_go_to_the_one_of_its_addresses_that_answers(
    bench, tmp_path
):
    hosts = use_hosts(tmp_path, "127.0.0.1 near.test\n")
    peers = [(node, protocol, f"Far.test:{5000 + node}") for node, protocol in PROTOCOLS.items()]
    near = bench.daemon("n1", agent(1, {"ltp": "127.0.0.1:5001"}, peers, "retry = 0.05"))
    far = {
        node: bench.daemon(
            f"n{node}", agent(node, {kind: f"127.0.0.9:{5000 + node}"}, [(1, "ltp", "near.test:5001")])
        )
        for node, kind in PROTOCOLS.items()
    }
    for node in far:
        send(near, f"ipn:{node}.1", write(tmp_path, f"for {node}", "file"))
    wait_for(lambda: "ipn:2.0 cannot be reached: cannot resolve far.test" in near.log, "the failure")
    assert near.counter("host_name_errors") >= 3 and len(near.show("bundles")) == 3

    hosts.write_text("127.0.0.1 near.test\n::1 far.test\n127.0.0.8 far.test\n127.0.0.9 far.test\n")
    for node, daemon in far.items():
        got = recv(daemon, f"ipn:{node}.1", tmp_path / "in", "--count", 1, "--timeout", 40)
        assert got == [f"for {node}".encode()]
    wait_for(lambda: near.show("bundles") == [], "the acknowledgments")
    assert "far.test can be resolved again" in near.log


@in_own_namespace
def test_each_connection_looks_the_name_up_again_and_only_its_addresses_are_believed(bench, tmp_path):
    hosts = use_hosts(tmp_path, "127.0.0.8 far.test\n")
    daemon = bench.daemon(
        "n1", agent(1, {"tcp": "127.0.0.1:5001"}, [(7, "tcp", "far.test:5007")], "retry = 0.05")
    )
    send(daemon, "ipn:7.1", write(tmp_path, "for seven", "file"))
    wait_for(lambda: "cannot be reached: Connection refused" in daemon.log, "the failure")
    with socket.create_connection(("127.0.0.1", 5001), 20, ("127.0.0.9", 0)) as sock:
        sock.sendall(HEADER + init())
        assert (read(sock, 6), read_init(sock)) == (HEADER, b"ipn:1.0")
        time.sleep(0.5)
        assert daemon.counter("bundle_bytes_sent") == 0
        hosts.write_text("127.0.0.9 far.test\n")
        assert b"for seven" in sock.recv(1000)


@in_own_namespace
def test_a_name_server_that_never_answers_delays_neither_timers_nor_the_exit(bench, tmp_path):
    use_hosts(tmp_path, "", "dns")
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 53))
        server.settimeout(20)
        daemon = bench.daemon("n1", agent(1, peers=[(7, "tcp", "far.test:5007")]))
        assert b"\x03far\x04test" in server.recv(512)
        send(daemon, "ipn:7.1", write(tmp_path, "for seven", "file"), timeout=15)
        daemon.process.terminate()
        assert daemon.process.wait(10) == 0 and "Traceback" not in daemon.log
