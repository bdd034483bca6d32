"""`file send` and `file recv` at the command line, with real daemons on loopback."""

import json
import os
import pty
import random
import re
import signal
import subprocess
import termios
import time

import pytest
from spacepackets.cfdp import ChecksumType

from spaceospf.files.sender import Sender
from spaceospf.files.sources import list_sources
from tests.daemon.test_bundles import connect
from tests.daemon.test_udp import free_ports
from tests.files.pdus import UNIQUE, transaction, tree
from tests.hosts import agent, need_namespaces
from tests.support import SPACEOSPF, messages, run, wait_for

DATA = random.Random(0).randbytes(3_000_001)
TREE = {
    "données": None,
    "données/画像 1.raw": DATA,
    "données/empty": b"",
    "données/a": None,
    "données/a/b": None,
    "données/a/b/.hidden": b"x",
    "données/a/nothing": None,
}


def make_tree(folder, files=TREE):
    folder.mkdir(exist_ok=True)
    for name, data in files.items():
        (folder / name).mkdir() if data is None else (folder / name).write_bytes(data)
    return folder


def send(daemon, to, *arguments, **options):
    return run("file", "send", "--socket", daemon.socket, "--to", to, *arguments, **options)


def recv(daemon, folder, *flags, **options):
    return run("file", "recv", "--socket", daemon.socket, "--into", folder, *flags, **options)


def start(bench, daemon, command, *arguments):
    words = [*SPACEOSPF, "file", command, "--socket", daemon.socket, *arguments]
    return bench.start(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def rows(done):
    return [json.loads(line) for line in done.stdout.splitlines()]


@pytest.mark.parametrize("flags", [[], ["--pack"], ["--pack", "--bundle-size", "2MiB", "--custody"]], ids=str)
def test_a_folder_crosses_two_daemons_under_its_own_names(bench, tmp_path, flags):
    address = f"127.0.0.1:{free_ports()[1]}"
    two = bench.daemon("n2", agent(2, {"tcp": address}))
    one = bench.daemon("n1", agent(1, peers=[(2, "tcp", address)]))
    sent = rows(send(one, 2, ".", "--json", *flags, cwd=make_tree(tmp_path / "out") / "données"))
    received = rows(recv(two, tmp_path / "in", "--count", 3, "--timeout", 30, "--json"))
    assert tree(tmp_path / "in") == TREE
    sizes = {name: len(data) for name, data in TREE.items() if data is not None}
    assert {row["name"]: row["size"] for row in sent} == sizes
    assert {(row["id"], row["from"], row["state"], row["file"]) for row in received} == {
        (row["id"], "ipn:1.0", "saved", str(tmp_path / "in" / row["name"])) for row in sent
    }
    wait_for(lambda: one.show("bundles") == two.show("bundles") == [], "the stores to empty")


def test_a_named_node_gets_a_file_that_is_sent_twice_under_two_names(bench, tmp_path):
    daemon = bench.daemon("gale", agent('"gale"'))
    file = make_tree(tmp_path, {"log.txt": b"text"}) / "log.txt"
    assert [send(daemon, "gale", file).stdout for _ in range(2)] == ["log.txt\n"] * 2
    done = recv(daemon, tmp_path / "in", "--timeout", 0)
    assert done.stdout.split() == [str(tmp_path / "in" / name) for name in ("log.txt", "log~1.txt")]
    assert "0 files arrived" in recv(daemon, tmp_path / "in", "--timeout", 0, status=1).stderr


async def test_bundles_have_the_options_and_the_size_that_were_asked_for(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1))
    file = make_tree(tmp_path, {"a": DATA[:5000]}) / "a"
    send(daemon, "ipn:2", file, "--priority", "bulk", "--lifetime", "1h", "--bundle-size", "1kB")
    async with connect(daemon) as client:
        stored = [each async for each in client.stored()]
    assert {(each.source, each.destination, each.priority) for each in stored} == {
        ("ipn:1.64", "ipn:2.65", "bulk")
    }
    assert len(stored) == 8
    assert all(3500 < each.expires_in <= 3600 and each.size <= 1000 for each in stored)


@pytest.mark.parametrize("flags", [[], ["--pack"]], ids=str)
def test_a_file_over_the_quota_goes_through_as_the_store_drains(bench, tmp_path, flags):
    daemon = bench.daemon("n1", agent(1, extra='quota = "500kB"'))
    sender = start(bench, daemon, "send", "--to", 1, make_tree(tmp_path, {"a": DATA}) / "a", *flags)
    assert any("waiting for bundles to leave" in line for line in sender.stderr)
    recv(daemon, tmp_path / "in", "--count", 1, "--timeout", 60)
    assert (sender.wait(30), tree(tmp_path / "in")) == (0, {"a": DATA})


def test_a_receiver_that_is_killed_again_and_again_saves_each_file_once(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1, extra='quota = "1MB"'))
    files = {"d": None} | {f"d/{n}": DATA[n : n + (150_000 if n % 10 else 2_000_000)] for n in range(40)}
    sender = start(bench, daemon, "send", "--to", 1, make_tree(tmp_path / "out", files) / "d")
    for _ in range(4):
        receiver = start(bench, daemon, "recv", "--into", tmp_path / "in")
        assert receiver.stdout.readline()
        receiver.kill()
        receiver.wait()
    receiver = start(bench, daemon, "recv", "--into", tmp_path / "in")
    assert sender.wait(60) == 0
    wait_for(lambda: daemon.show("bundles") == [], "the store to empty")
    receiver.send_signal(signal.SIGTERM)
    assert (receiver.wait(30), tree(tmp_path / "in")) == (0, files)


async def test_bad_bundles_are_reported_and_incomplete_transfers_are_shown_and_continued(bench, tmp_path):
    daemon, folder = bench.daemon("n1", agent(1)), tmp_path / "in"
    first, middle, *rest = transaction("late", DATA[:300])
    async with connect(daemon) as client:
        for payload in (
            b"junk",
            bytes(17 << 20),
            first,
            *rest,
            transaction("lost", DATA[:300], UNIQUE + 1)[1],
        ):
            await client.send("ipn:1.65", payload)
        shown = recv(daemon, folder, "--timeout", 2, status=1).stderr
        assert "ignored a PDU from ipn:1.0: its version field" in shown
        assert "it has 17.8 MB, and the limit is 16.8 MB" in shown
        assert 'incomplete: "late" from ipn:1.0 has 200 B of 300 B\n' in shown
        assert "has 100 B of an unknown size, and no Metadata PDU, and no EOF PDU" in shown
        assert (daemon.show("bundles"), tree(folder)) == ([], {})
        await client.send("ipn:1.65", middle)
    found = rows(recv(daemon, folder, "--count", 1, "--timeout", 30, "--json"))
    assert [(row["state"], row["name"], row["received"]) for row in found] == [
        ("saved", "late", 300),
        ("incomplete", None, 100),
    ]
    assert "discarded" in recv(daemon, folder, "--timeout", 0, "--discard-incomplete", status=1).stderr
    assert (list(folder.glob(".*/*.partial")), tree(folder)) == ([], {"late": DATA[:300]})


def test_a_terminal_shows_a_progress_bar(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1, extra='quota = "500kB"'))
    terminal, far_end = pty.openpty()
    termios.tcsetwinsize(far_end, (24, 80))
    words = ["file", "send", "--socket", daemon.socket, "--to", 1, make_tree(tmp_path, {"a": DATA}) / "a"]
    with open(terminal, "rb", buffering=0) as screen:
        bench.start([*SPACEOSPF, *words], stdout=far_end, stderr=far_end)
        os.close(far_end)
        shown = screen.readline()
        time.sleep(0.6)  # A transfer gets its bar only after half a second.
        start(bench, daemon, "recv", "--into", tmp_path / "in")
        shown += screen.readline()
    assert re.search(rb"sent: +\d+%.* of 3 MB", shown) and shown.endswith(b"\ra\r\n"), shown


def test_a_file_over_max_size_is_discarded(bench, tmp_path):
    daemon, out = bench.daemon("n1", agent(1)), make_tree(tmp_path / "out", {"large": DATA, "small": b"x"})
    send(daemon, 1, out / "large", out / "small", "--pack")
    done = recv(daemon, tmp_path / "in", "--max-size", "1MB", "--count", 1, "--timeout", 30)
    assert messages(done) == '"large" from ipn:1.0: discarded, because it has 3 MB, and the limit is 1 MB\n'
    assert tree(tmp_path / "in") == {"small": b"x"}


def test_links_and_special_files_in_a_folder_are_skipped_with_a_warning(bench, tmp_path):
    daemon, out = bench.daemon("n1", agent(1)), make_tree(tmp_path / "out", {"a\\b": b"x"})
    (out / "loop").symlink_to(out)
    os.mkfifo(out / "pipe")
    (tmp_path / "alias").symlink_to(out)
    done = send(daemon, 1, tmp_path / "alias")
    assert done.stdout == "alias/a\\b\n"
    for warning in (
        'save it as "alias/a_b"',
        "loop: skipped, because it is a symbolic link",
        "pipe: skipped",
    ):
        assert warning in done.stderr


def test_what_cannot_be_sent_is_an_error_before_anything_is_sent(bench, tmp_path):
    need_namespaces()
    daemon, long = bench.daemon("n1", agent(1)), "é" * 100
    files = {"good": b"x", "d": None, "d/good": b"x", long: None, f"{long}/{long}": b"", "secret": b"x"}
    out = make_tree(tmp_path / "out", files | {"latin": None, "latin/caf\udce9": b""})
    (out / "secret").chmod(0)
    os.mkfifo(out / "pipe")
    for names, message in [
        (["missing"], "missing: cannot be read: No such file"),
        (["secret"], "secret: cannot be read: Permission denied"),
        (["pipe"], "pipe: is a device, pipe or socket"),
        ([long], "its name has 401 bytes with its folders, and CFDP allows 255"),
        (["latin"], "its name is not UTF-8"),
        (["d/good"], 'would both be "good"'),
        (["missing", "pipe"], "2 files cannot be sent, so nothing was sent"),
    ]:
        # In a user namespace that maps no user, root too is held to the permissions.
        assert message in send(daemon, 2, "good", *names, cwd=out, status=2, prefix=["unshare", "-U"]).stderr
    assert daemon.show("bundles") == []


async def test_a_file_that_changes_or_vanishes_is_given_up_and_the_rest_are_sent(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1))
    out = make_tree(tmp_path / "out", {"changes": DATA * 8, "stays": b"x", "vanishes": b"x"})
    errors = {}

    def on_stored(_, outcomes):
        os.truncate(out / "changes", 5)
        (out / "vanishes").unlink(missing_ok=True)
        errors.update({each.source.name: each.error for each in outcomes})

    async with connect(daemon) as client:
        options = {"is_packed": True, "bundle_bytes": 10**6, "checksum_type": ChecksumType.CRC_32C}
        sender = Sender(client, "1", {}, **options, warn=print)
        await sender.send(list_sources(sorted(map(str, out.iterdir())), print), on_stored)
    assert errors == {
        "changes": "it changed while it was being read",
        "stays": "",
        "vanishes": "it cannot be read: No such file or directory",
    }
    assert "its sender canceled it" in recv(daemon, tmp_path / "in", "--count", 1, "--timeout", 30).stderr
    assert tree(tmp_path / "in") == {"stays": b"x"}


@pytest.mark.long
def test_a_file_over_4_gib_arrives_in_bounded_memory(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1, extra='quota = "200MB"'))
    with (tmp_path / "large").open("wb") as file:
        file.write(DATA)
        file.seek(2**32 - 1000)
        file.write(DATA)
    sender = start(bench, daemon, "send", "--to", 1, tmp_path / "large", "--pack")
    receiver = start(bench, daemon, "recv", "--into", tmp_path / "in", "--count", 1, "--timeout", 600)
    for process in (sender, receiver):
        _, status, usage = os.wait4(process.pid, 0)
        assert (status, usage.ru_maxrss < 250_000) == (0, True)
    subprocess.run(["cmp", tmp_path / "large", tmp_path / "in/large"], check=True)
    (tmp_path / "in/large").unlink()
