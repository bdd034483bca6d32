"""TLS between real daemons on loopback, and against a TCPCL peer made of plain `ssl` sockets."""

import json
import random
import socket
import ssl
import struct
import time
import tomllib

import pytest

from tests.daemon.test_bundles import recv, send
from tests.daemon.test_udp import free_ports
from tests.dtn.cla.test_tcpcl import HEADER, ack, init, segment
from tests.dtn.forge import forge, ipn
from tests.dtn.pki import TLS_HEADER, Identity
from tests.hosts import agent
from tests.support import run, wait_for, write


def read(sock, size):
    data = b""
    while len(data) < size and (piece := sock.recv(size - len(data))):
        data += piece
    return data


def read_init(sock):
    """Read a SESS_INIT, and return its node ID."""
    kind, *_, length = struct.unpack("!BHQQH", read(sock, 21))
    assert kind == 7
    node = read(sock, length)
    read(sock, int.from_bytes(read(sock, 4)))
    return node


def call(port, context, header=TLS_HEADER):
    sock = socket.create_connection(("127.0.0.1", port), 20)
    sock.sendall(header)
    assert read(sock, 6) == TLS_HEADER
    return context.wrap_socket(sock) if context else sock


def test_a_file_crosses_between_daemons_with_the_certificates_and_tables_that_cert_makes(bench, tmp_path):
    tables = run("cert", "--into", tmp_path / "tls", 1, 2).stdout.split("\n\n")
    port = free_ports()[1]
    one = bench.daemon("n1", agent(1, peers=[(2, "tcp", f"localhost:{port}")], extra=tables[0]))
    two = bench.daemon("n2", agent(2, dict.fromkeys(("tcp", "udp"), f"127.0.0.1:{port}"), extra=tables[1]))
    (tmp_path / "file").write_bytes(data := random.Random(0).randbytes(9_000_000))
    send(one, "ipn:2.7", tmp_path / "file")
    assert recv(two, "ipn:2.7", tmp_path / "in", "--count", 1, "--timeout", 30) == [data]
    assert one.counter("tls_sessions") == one.counter("tcpcl_sessions") == two.counter("tls_sessions") == 1
    assert "bundles over UDP are neither authenticated" in two.log and "TLS covers" not in one.log


def test_a_daemon_serves_an_independent_client_and_logs_each_kind_of_refusal(bench, tmp_path):
    ca, port = Identity(tmp_path), free_ports()[1]
    own = ca.issue("ipn:1.0")
    daemon = bench.daemon("n1", agent(1, {"tcp": f"127.0.0.1:{port}"}, extra=own.toml()))
    bundle = forge(ipn(1, 1), created=int((time.time() - 946684800) * 1000))
    with call(port, ca.issue("ipn:7.0").context()) as sock:
        sock.sendall(init() + segment(3, 0, bundle))
        assert (sock.version(), read_init(sock), read(sock, 18)) == (
            "TLSv1.3",
            b"ipn:1.0",
            ack(3, 0, len(bundle)),
        )
        sock.sendall(b"\x05\x00\x00")
        assert read(sock, 3) == b"\x05\x01\x00"
        sock.unwrap().close()  # This fails unless the daemon sends a closure alert.

    with call(port, ca.issue("ipn:8.0").context()) as sock:
        sock.sendall(init())
        assert read(sock, 9) == b"\x05\x00\x04"
    with call(port, None, HEADER) as sock:
        assert read(sock, 9) == b"\x05\x00\x04"
    for identity, alert in (
        (Identity(tmp_path).issue("ipn:7.0"), "UNKNOWN_CA"),
        (ca.issue("ipn:7.0", days=(-9, -1)), "CERTIFICATE_EXPIRED"),
        (ca.issue("ipn:7.0", days=(1, 9)), "BAD_CERTIFICATE"),
    ):
        with call(port, identity.context(trusted=ca)) as sock, pytest.raises(ssl.SSLError, match=alert):
            sock.recv(1)
    for kind, words in {
        "node_id": "wrong node ID: it claims to be ipn:7.0, but its certificate is for ipn:8.0",
        "no_tls": "it does not offer TLS, which is required",
        "unknown_ca": "its certificate is from an unknown CA",
        "expired": "its certificate has expired",
        "not_yet_valid": "its certificate is not yet valid",
    }.items():
        assert daemon.counter(f"tls_refused_{kind}") == 1 and words in daemon.log
    shown = json.dumps([daemon.show(what) for what in ("counters", "bundles", "contacts", "history")])
    assert own.key.read_text().splitlines()[1] not in daemon.log + shown


def test_a_daemon_calls_an_independent_server_by_name_and_sends_only_to_the_node_it_meant(bench, tmp_path):
    ca, names = Identity(tmp_path), []
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        peers = [(7, "tcp", f"localhost:{server.getsockname()[1]}")]
        daemon = bench.daemon("n1", agent(1, peers=peers, extra="retry = 0.1\n" + ca.issue("ipn:1.0").toml()))
        send(daemon, "ipn:7.1", write(tmp_path, "for seven", "file"))

        def answer(node):
            context, sock = ca.issue(node).context(is_server=True), server.accept()[0]
            context.sni_callback = lambda _, name, __: names.append(name)
            sock.settimeout(20)
            assert read(sock, 6) == TLS_HEADER
            sock.sendall(TLS_HEADER)
            return context.wrap_socket(sock, server_side=True)

        with answer("ipn:8.0") as sock:
            assert read(sock, 9) == b"\x05\x00\x04"
        with answer("ipn:7.0") as sock:
            assert read_init(sock) == b"ipn:1.0"
            sock.sendall(init())
            *head, length = struct.unpack("!BBQIQ", read(sock, 22))
            assert head == [1, 3, 0, 0] and b"for seven" in read(sock, length)
            sock.sendall(ack(3, 0, length))
            wait_for(lambda: daemon.show("bundles") == [], "the store to empty")
    assert names == ["localhost"] * 2
    assert "we called ipn:7.0, but its certificate is for ipn:8.0" in daemon.log


def test_reload_takes_a_renewed_certificate_keeps_sessions_and_refuses_a_broken_file(bench, tmp_path):
    table, port = run("cert", "--into", tmp_path, 1, "--days", 3).stdout, free_ports()[1]
    theirs = tomllib.loads(run("cert", "--into", tmp_path, 7).stdout)["dtn"]["tls"]
    context = ssl.create_default_context(cafile=theirs["ca"])
    context.check_hostname, context.verify_flags = False, ssl.VERIFY_X509_STRICT
    context.load_cert_chain(theirs["certificate"], theirs["key"])
    daemon = bench.daemon("n1", agent(1, {"tcp": f"127.0.0.1:{port}"}, extra=table))
    assert "ipn-1.pem expires at" in daemon.log

    def presented():
        with call(port, context) as sock:
            return ssl.DER_cert_to_PEM_cert(sock.getpeercert(True))

    with call(port, context) as earlier:
        earlier.sendall(init())
        read_init(earlier)
        run("cert", "--into", tmp_path, 1, "--renew")
        renewed = (tmp_path / "ipn-1.pem").read_text()
        assert presented() != renewed
        assert "has been reloaded" in "".join(
            vars(run("reload", "--socket", daemon.socket))[k] for k in ("stdout", "stderr")
        )
        assert presented() == renewed
        (tmp_path / "ipn-1.pem").write_text(renewed[:200])
        assert "has no END line" in run("reload", "--socket", daemon.socket, status=2).stderr
        assert presented() == renewed
        earlier.sendall(b"\x05\x00\x00")
        assert read(earlier, 3) == b"\x05\x01\x00"


@pytest.mark.long
def test_a_peer_that_stops_reading_loses_its_session_and_one_that_reads_slowly_does_not(bench, tmp_path):
    """The slow peer needs over two minutes for the first segment, so only TCP's own progress can keep it."""
    port, socks = free_ports()[1], {}
    daemon = bench.daemon("n1", agent(1, {"tcp": f"127.0.0.1:{port}"}))
    (tmp_path / "file").write_bytes(bytes(12_000_000))
    for node in (7, 8):
        socks[node] = sock = socket.socket()
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        sock.connect(("127.0.0.1", port))
        sock.sendall(HEADER + init(f"ipn:{node}.0".encode()))
        send(daemon, f"ipn:{node}.1", tmp_path / "file")
    with socks[7], socks[8]:
        for _ in range(80):
            assert read(socks[8], 2000)
            time.sleep(1)
        assert daemon.counter("tcpcl_stalled") == 1
        assert f":{socks[7].getsockname()[1]}: it has read nothing for" in daemon.log
