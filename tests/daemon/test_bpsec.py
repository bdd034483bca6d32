"""BPSec in real daemons: the examples of RFC 9173, key files, reload, large files and tshark."""

import json
import socket
import subprocess
from pathlib import Path

import pytest

from tests.daemon.test_bundles import recv, send
from tests.daemon.test_udp import free_ports
from tests.dtn.net import noise
from tests.dtn.security import vectors
from tests.dtn.security.vectors import EXAMPLES, KEY, OTHER_KEY, PLAINTEXT, open_bundle
from tests.hosts import agent
from tests.support import program, run, tshark, wait_for, write

SERVICES = ("integrity", "confidentiality")


def rules(role, *services, key_file="key", extra=""):
    return "".join(
        f'[[dtn.security]]\nservice = "{service}"\nrole = "{role}"\nkey_file = "{key_file}"\n{extra}\n'
        for service in services or SERVICES
    )


def write_keys(folder, *keys, name="key"):
    return write(folder, "".join(f"{key.hex()}\n" for key in keys), name)


def pair(bench, source, acceptor):
    one, two = (f"127.0.0.1:{port}" for port in free_ports().values())
    receiver = bench.daemon("n2", agent(2, {"tcp": two}, extra=acceptor))
    return bench.daemon("n1", agent(1, {"tcp": one}, [(2, "tcp", two)], "retry = 0.05\n" + source)), receiver


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("A.1", {"integrity": vectors.HMAC_KEY}),
        ("A.2", {"confidentiality": vectors.KEK}),
        ("A.3", {"integrity": vectors.HMAC_KEY, "confidentiality": vectors.AES128_KEY}),
        ("A.4", {"integrity": vectors.HMAC_KEY, "confidentiality": vectors.AES256_KEY}),
    ],
)
def test_each_example_of_rfc_9173_is_delivered_after_an_altered_copy(bench, tmp_path, name, keys):
    port, tables = free_ports()[1], ""
    for service, key in keys.items():
        write_keys(bench.folder, key, name=service)
        tables += rules("acceptor", service, key_file=service, extra='source = "ipn:2.*"')
    daemon = bench.daemon("n1", agent(1, {"udp": f"127.0.0.1:{port}"}, extra=tables))
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        for data in (EXAMPLES[name][:-2] + b"?\xff", EXAMPLES[name]):
            sock.sendto(data, ("127.0.0.1", port))
    assert recv(daemon, "ipn:1.2", tmp_path / "in", "--count", 1, "--timeout", 20) == [PLAINTEXT]
    assert daemon.counter("dropped_bundle_failed_security") == daemon.counter("bundles_verified") == 1


def test_keys_roll_over_on_reload_with_no_loss_and_are_never_shown(bench, tmp_path):
    write_keys(bench.folder, KEY, name="out")
    write_keys(bench.folder, KEY, name="in")
    one, two = pair(bench, rules("source", key_file="out"), rules("acceptor", key_file="in"))
    write_keys(bench.folder, OTHER_KEY, KEY, name="out")
    said = run("reload", "--socket", one.socket).stdout
    send(one, "ipn:2.1", write(tmp_path, "new key", "a"))
    wait_for(lambda: two.counter("dropped_bundle_failed_security"), "the bundle to be refused")
    assert len(one.show("bundles")) == 1

    write(bench.folder, f"{KEY.hex()}\n{OTHER_KEY.hex()}x\n", "in")
    for command in (["reload", "--socket", two.socket], ["check", two.config]):
        done = run(*command, status=2)
        assert "in: line 2: is not hexadecimal" in done.stderr
        said += done.stderr
    assert "the running configuration is kept" in two.log

    write_keys(bench.folder, KEY, OTHER_KEY, name="in")
    said += run("reload", "--socket", two.socket).stdout + run("check", two.config).stdout
    assert recv(two, "ipn:2.1", tmp_path / "in.d", "--count", 1, "--timeout", 30) == [b"new key"]
    assert two.counter("reloads") == 1
    said += (
        one.log + two.log + json.dumps([d.show(view) for d in (one, two) for view in ("bundles", "counters")])
    )
    assert not any(
        form in said for key in (KEY, OTHER_KEY) for form in (key.hex()[8:24], repr(key[4:12])[2:-1])
    )


def test_a_large_file_survives_a_kill_of_the_acceptor_and_leaves_no_file_behind(bench, tmp_path):
    write_keys(bench.folder, KEY)
    one, two = pair(bench, rules("source"), rules("acceptor"))
    (tmp_path / "file").write_bytes(data := noise(40_000_000))
    send(one, "ipn:2.1", tmp_path / "file")
    wait_for(lambda: one.show("bundles") == [], "every fragment to be acknowledged")
    two.restart()
    assert recv(two, "ipn:2.1", tmp_path / "in", "--count", 1, "--timeout", 30) == [data]
    wait_for(lambda: two.counter("bundles_held") == 0, "the store to be empty")
    folders = [bench.folder / f"n{n}.state" / "payloads" for n in (1, 2)]
    assert all(folder.is_dir() for folder in folders)
    wait_for(lambda: not any(p.is_file() for f in folders for p in f.rglob("*")), "the files to be deleted")


def test_a_daemon_without_rules_does_not_load_cryptography(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1))
    send(daemon, "ipn:1.1", write(tmp_path, "plain", "a"))
    assert "cryptography" not in Path(f"/proc/{daemon.process.pid}/maps").read_text()


def test_tshark_decodes_our_blocks(bench, tmp_path):
    write_keys(bench.folder, KEY)
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.1", 0))
        sock.settimeout(20)
        tables = rules("source", "integrity") + rules(
            "source", "confidentiality", extra='destination = "ipn:2.2"'
        )
        daemon = bench.daemon(
            "n1", agent(1, peers=[(2, "udp", f"127.0.0.1:{sock.getsockname()[1]}")], extra=tables)
        )
        for to in ("ipn:2.1", "ipn:2.2"):
            send(daemon, to, write(tmp_path, "hello", "a"))
        bundles = [sock.recv(2000) for _ in range(2)]
    assert [open_bundle(data)[:2] for data in bundles] == [(b"hello", [1])] * 2
    dump = write(tmp_path, "".join(f"0000 {data.hex(' ')}\n" for data in bundles), "dump")
    subprocess.run([program("text2pcap"), "-q", "-u", "4556,4556", dump, tmp_path / "pcap"], check=True)
    assert tshark(tmp_path / "pcap", "-Y", "_ws.malformed") == ""
    fields = [
        "asb.target",
        "asb.ctxid",
        "asb.secsrc.uri",
        "defaultsc.shavar",
        "defaultsc.aesvar",
        "defaultsc.scope",
    ]
    rows = tshark(tmp_path / "pcap", "-T", "fields", *(f"-ebpsec.{field}" for field in fields))
    assert [row.split("\t") for row in rows.splitlines()] == [
        ["1", "1", "ipn:1.0", "6", "", "0x0000000000000007"],
        ["1,3", "2,2", "ipn:1.0,ipn:1.0", "", "3,3", "0x0000000000000007,0x0000000000000007"],
    ]
