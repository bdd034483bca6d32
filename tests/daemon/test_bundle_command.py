"""`bundle send`, `recv`, `list` and `cancel` with many files, large files and failures."""

import asyncio
import json
import os
import resource
import signal
import stat
import subprocess
from functools import partial
from pathlib import Path

from spaceospf.bundles import BundleClient
from spaceospf.cli.bundle.receiver import FileReceiver
from tests.daemon.test_bundles import connect, recv, send
from tests.daemon.test_streaming import LARGE, payload_files
from tests.daemon.test_udp import free_ports
from tests.hosts import agent
from tests.support import SPACEOSPF, run, run_json, wait_for


def make_files(folder, payloads):
    paths = [folder / f"f{number}" for number, _ in enumerate(payloads)]
    for path, payload in zip(paths, payloads, strict=True):
        path.write_bytes(payload)
    return paths


def test_many_files_keep_their_order_and_share_commits(bench, tmp_path):
    daemon, payloads = bench.daemon("n1", agent(1)), [b"%d" % n for n in range(1200)]
    payloads[5], payloads[700] = b"", LARGE
    paths = make_files(tmp_path, payloads)
    rows = [json.loads(line) for line in send(daemon, "ipn:1.1", *paths, "--json").stdout.splitlines()]
    assert [(row["file"], row["size"]) for row in rows] == [
        (str(path), path.stat().st_size) for path in paths
    ]

    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--count", 1000) == payloads[:1000]
    listed = run_json("bundle", "list", "--socket", daemon.socket)
    assert [row["id"] for row in listed] == [row["id"] for row in rows[1000:]]
    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--timeout", 0) == payloads[1000:]
    assert len(list((tmp_path / "in").iterdir())) == 1200 and daemon.counter("store_commits") < 300


def test_a_send_stops_at_the_first_file_that_fails_and_names_those_accepted(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1, extra='quota = "10kB"'))
    paths = make_files(tmp_path, [bytes(4000), bytes(4000), bytes(4000), b"would fit", b"would fit"])
    done = send(daemon, "ipn:1.1", *paths, status=2)
    assert done.stdout.split() == [row["id"] for row in daemon.show("bundles")]
    accepted, unsent, error = done.stderr.splitlines()
    assert accepted == f"accepted: 2 files, {paths[0]} to {paths[1]}"
    assert unsent == f"not sent: 3 files, {paths[2]} to {paths[4]}"
    assert "no space for 4 kB" in error


def test_a_file_whose_answer_was_lost_is_not_said_to_be_accepted_or_unsent(bench, tmp_path):
    daemon, (first, last) = bench.daemon("n1", agent(1)), make_files(tmp_path, [b"a", b"c"])
    command = [*SPACEOSPF, "bundle", "send", "--socket", daemon.socket, "--to", "ipn:1.1", first, "-", last]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, text=True, **pipes) as process:
        assert process.stdout.readline().startswith("ipn:1.0/")
        daemon.process.kill()
        output, errors = process.communicate("b", timeout=30)
    assert (process.returncode, output) == (2, "")
    assert errors.splitlines()[:3] == [
        f"accepted: 1 file, {first}",
        "perhaps accepted, since the daemon did not answer: 1 file, -",
        f"not sent: 1 file, {last}",
    ]


async def test_a_file_and_its_name_are_synced_before_its_bundle_is_confirmed(bench, tmp_path, monkeypatch):
    daemon, folder = bench.daemon("n1", agent(1)), tmp_path / "in"
    send(daemon, "ipn:1.1", *make_files(tmp_path, [*(b"%d" % n for n in range(20)), LARGE]))
    synced, durable, fsync, confirm = set(), set(), os.fsync, BundleClient.confirm

    def recording_fsync(descriptor):
        fsync(descriptor)
        synced.add((status := os.fstat(descriptor)).st_ino)
        if stat.S_ISDIR(status.st_mode):
            durable.update(entry.name for entry in os.scandir(folder) if entry.inode() in synced)

    def checking_confirm(client, bundle):
        assert bundle.id.replace(":", "-").replace("/", "-") in durable
        return confirm(client, bundle)

    monkeypatch.setattr(os, "fsync", recording_fsync)
    monkeypatch.setattr(BundleClient, "confirm", checking_confirm)
    assert await FileReceiver(folder, as_json=False).run(daemon.socket, "ipn:1.1", 21, 30) == 21


def test_standard_input_and_pipes_are_streamed_and_an_interrupt_leaves_nothing(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1))
    command = [*SPACEOSPF, "bundle", "send", "--socket", daemon.socket, "--to", "ipn:1.1"]
    heeds_interrupt = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    for number in (signal.SIGINT, signal.SIGKILL):
        with subprocess.Popen([*command, "-"], stdin=subprocess.PIPE, preexec_fn=heeds_interrupt) as process:
            process.stdin.write(LARGE)
            process.stdin.flush()
            process.send_signal(number)
            assert process.wait(20)
        wait_for(lambda: not payload_files(daemon), "the upload to be deleted")
    subprocess.run([*command, "-"], input=LARGE, check=True, timeout=30)
    os.mkfifo(pipe := tmp_path / "pipe")
    with subprocess.Popen([*command, pipe]):
        pipe.write_bytes(LARGE[::-1])
    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--timeout", 0) == [LARGE, LARGE[::-1]]


def test_a_redelivery_adds_no_file_and_another_file_of_that_name_is_kept(bench, tmp_path):
    daemon, payloads = bench.daemon("n1", agent(1)), [b"a", LARGE, b"b", LARGE]
    ids = send(daemon, "ipn:1.1", *make_files(tmp_path, payloads)).stdout.split()
    names = [name.replace(":", "-").replace("/", "-") for name in ids]
    (folder := tmp_path / "in").mkdir()
    for name, contents in zip(names, [b"a", LARGE, b"c", LARGE[:-1] + b"x"], strict=True):
        (folder / name).write_bytes(contents)
    assert recv(daemon, "ipn:1.1", folder, "--count", 4) == payloads
    assert {path.name for path in folder.iterdir()} == {*names, names[2] + "~1", names[3] + "~1"}
    assert (folder / names[2]).read_bytes() == b"c"


def test_files_before_one_that_cannot_be_written_are_delivered_and_the_rest_stay(bench, tmp_path):
    daemon, payloads = bench.daemon("n1", agent(1)), [b"a", bytes(9000), b"b", LARGE, b"c"]
    send(daemon, "ipn:1.1", *make_files(tmp_path, payloads))
    for limit, expected in ((5000, payloads[:1]), (2_000_000, payloads[1:3])):
        limited = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (limit, limit))
        folder = tmp_path / str(limit)
        assert recv(daemon, "ipn:1.1", folder, "--count", 5, status=2, preexec_fn=limited) == expected
        assert len(list(folder.iterdir())) == len(expected)
    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--timeout", 0) == payloads[3:]


def test_a_download_in_progress_outlasts_the_timeout(bench, tmp_path):
    daemon, folder = bench.daemon("n1", agent(1)), tmp_path / "in"
    send(daemon, "ipn:1.1", *make_files(tmp_path, [b""]))
    first = daemon.show("bundles")[0]["id"].replace(":", "-").replace("/", "-")
    send(daemon, "ipn:1.1", *make_files(tmp_path, [LARGE * 8]))
    command = [*SPACEOSPF, "bundle", "recv", "--socket", daemon.socket, "--endpoint", "ipn:1.1"]
    with subprocess.Popen([*command, "--into", folder, "--timeout", "1"], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline().decode().strip() == str(folder / first)
        daemon.process.send_signal(signal.SIGSTOP)
        try:
            process.wait(1.5)
        except subprocess.TimeoutExpired:
            pass
        finally:
            daemon.process.send_signal(signal.SIGCONT)
        assert Path(process.stdout.readline().decode().strip()).read_bytes() == LARGE * 8
    assert process.returncode == 0


async def test_a_listing_has_every_bundle_and_filters_them(bench):
    daemon = bench.daemon("n1", agent(1))
    async with connect(daemon) as client:
        sent = await asyncio.gather(
            *(client.send(f"ipn:{1 + n % 3}.{1 + n % 2}", b"x") for n in range(10_200))
        )
        special = await client.send("ipn:22.1", b"hello", source="ipn:1.7")
        assert sorted([each.id async for each in client.stored()]) == sorted(s.id for s in [*sent, special])
        assert len([each async for each in client.stored(destination="ipn:2.*")]) == 3400
        assert len([each async for each in client.stored(destination="ipn:1.1")]) == 1700
    [row] = run_json("bundle", "list", "--socket", daemon.socket, "--from", "ipn:1.7")
    assert (row["id"], row["destination"], row["size"], row["state"]) == (special.id, "ipn:22.1", 5, "limbo")


def test_fragments_are_listed_and_canceled_as_one_bundle_and_stay_canceled(bench, tmp_path):
    address = f"127.0.0.1:{free_ports()[1]}"
    relay = bench.daemon("n2", agent(2, {"udp": address}))
    peer = f'node = 2, protocol = "udp", address = "{address}", default = true'
    one = bench.daemon("n1", f"[dtn]\nnode = 1\npeer = [{{ {peer} }}]\n")
    [path] = make_files(tmp_path, [bytes(20_000)])
    ids = [send(one, to, path).stdout.strip() for to in ("ipn:2.1", "ipn:3.1", "ipn:3.2")]

    def listed():
        rows = run_json("bundle", "list", "--socket", relay.socket)
        return [(row["id"], row["size"], row["held"], row["parts"] > 10) for row in rows]

    wait_for(lambda: listed() == [(name, 20_000, 20_000, True) for name in ids], "all fragments")
    assert ids[1] in run("bundle", "list", "--socket", relay.socket, "--to", "ipn:3.1").stdout
    done = run("bundle", "cancel", "--socket", relay.socket, ids[0], "ipn:9.0/1/1", ids[1], status=2)
    assert done.stdout.split() == ids[:2] and 'no stored bundle has the ID "ipn:9.0/1/1"' in done.stderr
    relay.restart()
    wait_for(lambda: listed() == [(ids[2], 20_000, 20_000, True)], "the store to be read")
