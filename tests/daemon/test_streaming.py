"""Payloads that cross the control socket in pieces, with a real daemon and the Python client."""

import asyncio
import gzip
import io
import os
import resource
import socket
from contextlib import ExitStack, contextmanager
from random import Random

import msgpack
import pytest

from spaceospf import InputError, Unavailable
from spaceospf.bundles import Damaged
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.daemon.control.decoder import PayloadPiece, RequestDecoder
from spaceospf.daemon.control.uploads import MAX_UPLOADS
from tests.daemon.test_bundles import connect, recv, send
from tests.hosts import agent
from tests.support import ROOT, run, wait_for
from tools.benchmark._release import release
from tools.benchmark.figures import Missing

MIB = 1 << 20
LARGE = Random(0).randbytes(6 * MIB + 7)


@contextmanager
def raw(daemon):
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(30)
        sock.connect(str(daemon.socket))
        yield SyncClient(sock)


def payload_files(daemon):
    state = daemon.config.with_suffix(".state")
    return [path for path in state.rglob("*") if path.is_file() and path.parent != state]


async def test_payloads_of_every_size_arrive_whole_and_in_order_by_every_method(bench, tmp_path):
    payloads = [LARGE[:size] for size in (len(LARGE), 0, 1, MIB + 1, MIB - 1, MIB, 2 * MIB)]
    async with connect(bench.daemon("n1", agent(1))) as client:
        await asyncio.gather(*(client.send("ipn:1.1", payload) for payload in payloads))
        for payload in payloads:
            (tmp_path / "file").write_bytes(payload)
            await client.send_file("ipn:1.2", tmp_path / "file")
            await client.send_stream("ipn:1.3", io.BytesIO(payload))
            assert (await client.receive("ipn:1.1")).payload == payload
            await client.read_into(await client.take("ipn:1.2"), whole := io.BytesIO())
            taken = await client.take("ipn:1.3")
            chunks = [chunk async for chunk in client.chunks(taken)]
            assert whole.getvalue() == b"".join(chunks) == payload
            assert taken.size == len(payload) and max(map(len, chunks)) <= MIB


async def test_progress_rises_to_the_size_and_a_wrapped_file_is_sent_as_it_reads(bench, tmp_path):
    (tmp_path / "file").write_bytes(LARGE)
    (tmp_path / "zeros.gz").write_bytes(gzip.compress(bytes(3 * MIB)))
    sent, received = [], []
    async with connect(bench.daemon("n1", agent(1))) as client:
        await client.send_file("ipn:1.1", tmp_path / "file", progress=lambda *seen: sent.append(seen))
        taken = await client.take("ipn:1.1")
        await client.read_into(taken, io.BytesIO(), progress=lambda *seen: received.append(seen))
        with gzip.open(tmp_path / "zeros.gz") as stream:
            await client.send_stream("ipn:1.1", stream)
        await client.send_file("ipn:1.1", "/proc/version")
        assert (await client.receive("ipn:1.1")).payload == bytes(3 * MIB)
        assert (await client.receive("ipn:1.1")).payload.startswith(b"Linux")
    assert sent == received == [(min(n * MIB, len(LARGE)), len(LARGE)) for n in range(1, 8)]


@pytest.mark.parametrize("new_size", [100, len(LARGE) - 1, len(LARGE) + 1])
async def test_a_file_that_changes_size_while_it_is_read_makes_no_bundle(bench, tmp_path, new_size):
    (path := tmp_path / "file").write_bytes(LARGE)
    daemon = bench.daemon("n1", agent(1, extra='quota = "7MB"'))
    async with connect(daemon) as client:
        with pytest.raises(InputError, match="file: changed size while it was read"):
            await client.send_file("ipn:1.1", path, progress=lambda *_: os.truncate(path, new_size))
        for size in (len(LARGE) - 1, len(LARGE) + 1):
            with pytest.raises(InputError, match="bytes that were expected"):
                await client.send_stream("ipn:1.1", io.BytesIO(LARGE), size=size)
        with pytest.raises(InputError, match="binary mode"):
            await client.send_stream("ipn:1.1", io.StringIO("text"))
        kept = await client.send("ipn:1.1", LARGE)  # It fits only if the failed uploads are gone.
    assert [row["id"] for row in daemon.show("bundles")] == [kept.id]


async def test_what_cannot_be_sent_is_refused_before_it_is_uploaded(bench):
    async with connect(bench.daemon("n1", agent(1, extra='quota = "5MB"'))) as client:
        for to, size, error, message in [
            ("ipn:1.1", len(LARGE), Unavailable, r"no space for 6\.3 MB.*raise dtn\.quota"),
            ("dtn:none", None, InputError, "is the null endpoint"),
            ("ipn:1", None, InputError, "is not an endpoint ID"),
        ]:
            with pytest.raises(error, match=message):
                await client.send_stream(to, stream := io.BytesIO(LARGE), size=size)
            assert stream.tell() == MIB
        with pytest.raises(Unavailable, match="of a 5 MB quota"):
            await client.send_stream("ipn:1.1", io.BytesIO(LARGE))
        await client.send("ipn:1.1", LARGE[: 4 * MIB])


async def test_an_upload_that_the_disk_refuses_is_an_error_and_leaves_no_file(bench):
    daemon = bench.daemon("n1", agent(1))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (12 * MIB, 12 * MIB))
    async with connect(daemon) as client:
        for payload in (LARGE * 2, LARGE * 6):
            with pytest.raises(Unavailable, match="its disk is full"):
                await client.send("ipn:1.1", payload)
        wait_for(lambda: not payload_files(daemon), "the uploads to be deleted")
        await client.send("ipn:1.1", LARGE[: 2 * MIB])


async def test_a_bundle_with_a_deadline_must_fit_in_memory(bench, tmp_path):
    with (tmp_path / "sparse").open("wb") as file:
        file.truncate(300_000_000)
    async with connect(bench.daemon("n1", agent(1))) as client:
        with pytest.raises(InputError, match="268,435,456 bytes that a bundle with a deadline may be"):
            await client.send_file("ipn:2.1", tmp_path / "sparse", deadline=60)


async def test_a_canceled_call_leaves_no_upload_and_keeps_no_bundle(bench):
    daemon = bench.daemon("n1", agent(1, extra='quota = "7MB"'))
    async with connect(daemon) as client:
        task = asyncio.create_task(
            client.send_stream("ipn:1.1", io.BytesIO(LARGE), progress=lambda *_: task.cancel())
        )
        await asyncio.wait([task])
        assert task.cancelled()
        sent = await client.send("ipn:1.1", LARGE)
        for turns in range(1, 40, 3):
            receiving = asyncio.create_task(client.receive("ipn:1.1"))
            await asyncio.sleep(turns / 10_000)
            if not receiving.cancel():
                await client.release(receiving.result())
        assert (await client.receive("ipn:1.1")).id == sent.id


def test_an_upload_ends_with_its_connection(bench):
    daemon = bench.daemon("n1", agent(1, extra='quota = "7MB"'))
    whole = {"command": "send", "to": "ipn:1.1", "payload": LARGE}
    with raw(daemon) as one, raw(daemon) as two:
        upload = one.ask({"command": "upload"})
        one.ask({"command": "write", "data": LARGE[:MIB], **upload})
        with pytest.raises(InputError, match="upload: does not match"):
            two.ask({"command": "send", "to": "ipn:1.1", **upload})
        with pytest.raises(Unavailable, match="other payloads are arriving"):
            two.ask(whole)
        two.socket.sendall(msgpack.packb(whole | {"payload": LARGE[: 5 * MIB]})[:-1])
    wait_for(lambda: not payload_files(daemon), "the uploads to be deleted")
    with raw(daemon) as client:
        wait_for(lambda: client.send(whole) or "result" in client.receive(), "space")
    assert daemon.counter("bundles_held") == 1


def test_misuse_of_the_requests_gets_clear_errors(bench):
    with raw(bench.daemon("n1", agent(1))) as client:
        for size, request, message in [
            (2, {"command": "write", "data": b"abc"}, "goes beyond the 2 bytes"),
            (2, {"command": "write", "data": "ab"}, "data: is missing"),
            (2, {"command": "send", "to": "ipn:1.1"}, "has only 0 of the 2 bytes"),
            (0, {"command": "send", "to": "ipn:1.1", "payload": b""}, "cannot be used with `upload`"),
            (0, {"command": "send", "to": "ipn:2.1", "deadline": 9}, "needs an inline `payload`"),
        ]:
            upload = client.ask({"command": "upload", "size": size})
            with pytest.raises(InputError, match=message):
                client.ask(request | upload)
            with pytest.raises(InputError, match="upload: does not match"):
                client.ask({"command": "discard", **upload})
        client.ask({"command": "send", "to": "ipn:1.1", "payload": b"hello"})
        read = {
            "command": "read",
            "receipt": client.ask({"command": "take", "endpoint": "ipn:1.1"})["receipt"],
        }
        assert client.ask(read | {"offset": 1, "size": 3}) == {"data": b"ell"}
        for request, key in [
            (read | {"offset": 6}, "offset"),
            (read | {"size": MIB + 1}, "size"),
            ({"command": "upload", "size": -1}, "size"),
            ({"command": "take", "endpoint": "ipn:1.1", "count": 0}, "count"),
            ({"command": "list", "cursor": 5}, "cursor"),
            ({"command": "list", "source": "*.1*"}, "source"),
            ({"command": "delete"}, "bundle"),
        ]:
            with pytest.raises(InputError, match=f"^{key}: "):
                client.ask(request)
        for _ in range(MAX_UPLOADS):
            client.ask({"command": "upload"})
        with pytest.raises(Unavailable, match="uploads are in progress"):
            client.ask({"command": "upload"})


def test_whole_payloads_in_requests_and_responses_keep_their_order(bench):
    payloads = [LARGE, b"small", LARGE[::-1]]
    with raw(bench.daemon("n1", agent(1))) as client:
        client.send({"command": "send", "to": "nowhere", "payload": LARGE, "id": 9})
        assert "is not an endpoint ID" in client.receive()["error"]
        for number, payload in enumerate(payloads):
            client.send({"command": "send", "to": "ipn:1.1", "payload": payload, "id": number})
        sent = [client.receive()["result"]["id"] for _ in payloads]
        for number, _ in enumerate(payloads):
            client.send({"command": "take", "endpoint": "ipn:1.1", "id": number})
        taken = {each["id"]: each["result"] for each in (client.receive() for _ in payloads)}
    assert [(taken[n]["id"], taken[n]["payload"]) for n in range(3)] == list(zip(sent, payloads, strict=True))


@pytest.mark.parametrize("seed", range(20))
def test_the_decoder_agrees_with_msgpack_however_the_stream_is_cut(seed):
    rng, requests = Random(seed), []
    for number in range(8):
        fields = [
            ("command", "send"),
            ("payload", rng.randbytes(rng.choice([5, 66_000, 200_000]))),
            ("id", number),
        ]
        requests.append(dict(rng.sample(fields, 3) if number % 2 else fields))
    requests.append({"command": "send", "payload": bytes(300_000)})
    stream, decoder = io.BytesIO(b"".join(map(msgpack.packb, requests))), RequestDecoder(MIB, 1000)
    found, pieces, separated = [], [], 0
    while data := stream.read(rng.choice([1, 3, 900, 70_000])):
        for item in decoder.feed(data):
            if isinstance(item, PayloadPiece):
                pieces.append(item.data)
            else:
                found.append(item | {"payload": b"".join(pieces)} if pieces else item)
                pieces, separated = [], separated + bool(pieces)
    assert found == requests and separated


async def test_a_damaged_payload_is_never_delivered_and_does_not_hold_up_the_next(bench, tmp_path):
    daemon = bench.daemon("n1", agent(1))
    async with connect(daemon) as client:
        for service in range(1, 5):
            await client.send(f"ipn:1.{service}", LARGE)
            await client.send(f"ipn:1.{service}", b"next")
        for path in payload_files(daemon):
            with path.open("r+b") as file:
                file.seek(3 * MIB)
                file.write(b"damage")
        with pytest.raises(Damaged, match="checksum"):
            await client.read_into(await client.take("ipn:1.1"), io.BytesIO())
        assert (await client.receive("ipn:1.2")).payload == b"next"
    with raw(daemon) as whole:
        assert whole.ask({"command": "take", "endpoint": "ipn:1.3"})["payload"] == b"next"
    assert recv(daemon, "ipn:1.4", tmp_path, "--count", 1) == [b"next"]
    assert len(list(tmp_path.iterdir())) == 1 and daemon.counter("store_damaged_records") == 4


def test_a_client_that_has_closed_its_sending_side_still_gets_a_whole_payload(bench):
    with raw(bench.daemon("n1", agent(1))) as client:
        client.ask({"command": "send", "to": "ipn:1.1", "payload": LARGE})
        client.send({"command": "take", "endpoint": "ipn:1.1"})
        client.socket.shutdown(socket.SHUT_WR)
        assert client.receive()["result"]["payload"] == LARGE


@pytest.mark.parametrize("released", ["client", "daemon"])
def test_the_first_release_and_this_version_use_each_other(bench, tmp_path, monkeypatch, released):
    (tmp_path / "large").write_bytes(LARGE)
    (tmp_path / "small").write_bytes(b"small")
    with ExitStack() as stack:
        try:
            tree = stack.enter_context(release())
        except Missing as missing:
            pytest.skip(str(missing))
        folders = {"client": ROOT, "daemon": ROOT, released: tree}  # `python -m` runs the one in its folder.
        monkeypatch.chdir(folders["daemon"])
        daemon = bench.daemon("n1", agent(1))
        monkeypatch.chdir(folders["client"])
        send(daemon, "ipn:1.1", tmp_path / "large", tmp_path / "small")
        assert recv(daemon, "ipn:1.1", tmp_path / "in", "--count", 2) == [LARGE, b"small"]
        message = "too old to list" if released == "daemon" else "No such command"
        assert message in run("bundle", "list", "--socket", daemon.socket, status=2).stderr
