"""Bundle protocol agents as real daemons on loopback, used through the command line and the client, without
privileges.
"""

import asyncio
import json
import random
import resource
import socket
import sqlite3
import subprocess
import sys
import time
from contextlib import asynccontextmanager, closing
from datetime import timedelta

import pytest

from spaceospf import InputError, Unavailable
from spaceospf.bundles import BundleClient
from tests.daemon.test_udp import config as over_udp
from tests.daemon.test_udp import free_ports
from tests.dtn.forge import forge, ipn
from tests.hosts import agent, need_namespaces
from tests.support import ROOT, run, run_json, wait_for, write


def send(daemon, to, path, *flags, **options):
    return run("bundle", "send", "--socket", daemon.socket, "--to", to, path, *flags, **options)


def recv(daemon, endpoint, folder, *flags, **options):
    done = run(
        "bundle",
        "recv",
        "--socket",
        daemon.socket,
        "--endpoint",
        endpoint,
        "--into",
        folder,
        *flags,
        **options,
    )
    return [(folder / name).read_bytes() for name in done.stdout.splitlines()]


@asynccontextmanager
async def connect(daemon):
    """Connect a client to the daemon, with a time limit on the whole block."""
    async with asyncio.timeout(30), BundleClient(daemon.socket) as client:
        yield client


@pytest.mark.parametrize(("protocol", "host"), [("tcp", "127.0.0.1"), ("ltp", "[::1]"), ("udp", "[::1]")])
def test_a_file_is_delivered_and_its_status_report_and_a_ping_reply_return(bench, tmp_path, protocol, host):
    addresses = {number: f"{host}:{port}" for number, port in free_ports().items()}
    one, two = (
        bench.daemon(
            f"n{n}",
            agent(
                n, {protocol: addresses[n]}, [(3 - n, protocol, addresses[3 - n])], "status_reports = true"
            ),
        )
        for n in (1, 2)
    )
    (tmp_path / "file").write_bytes(data := random.Random(0).randbytes(700_000))
    name = send(
        one, "ipn:2.7", tmp_path / "file", "--custody", "--report", "delivery", "--from", "ipn:1.9"
    ).stdout.strip()
    assert recv(two, "ipn:2.7", tmp_path / "in", "--count", 1, "--timeout", 20) == [data]
    assert len(list((tmp_path / "in").iterdir())) == 1

    report = run_json(
        "bundle", "recv", "--socket", one.socket, "--endpoint", "ipn:1.9", "--into", tmp_path, "--count", 1
    )
    assert (report["from"], report["report"]) == ("ipn:2.0", f"delivery of {name}")
    pings = run_json("bundle", "ping", "--socket", one.socket, "--to", 2, "--count", 2, "--interval", 0)
    assert (pings["to"], pings["received"]) == ("ipn:2.128", 2)
    wait_for(lambda: one.show("bundles") == two.show("bundles") == [], "the stores to empty")


async def test_a_bundle_survives_a_kill_until_it_is_confirmed_and_is_never_delivered_again(bench, tmp_path):
    port = free_ports()[1]
    daemon = bench.daemon("n1", agent(1, {"udp": f"[::1]:{port}"}))
    bundle = forge(ipn(1, 1), created=int((time.time() - 946684800) * 1000))

    def arrive():
        before = daemon.counter("bundles_received")
        with socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as sock:
            sock.sendto(bundle, ("::1", port))
        wait_for(lambda: daemon.counter("bundles_received") > before, "the bundle")

    arrive()
    async with connect(daemon) as client:
        assert (await client.receive("ipn:1.1")).payload == b"hello"
    daemon.restart()
    assert (
        "no application has taken it from ipn:1.1" in run("show", "bundles", "--socket", daemon.socket).stdout
    )
    assert recv(daemon, "ipn:1.1", tmp_path, "--timeout", 0) == [b"hello"]
    daemon.restart()
    arrive()
    assert recv(daemon, "ipn:1.1", tmp_path, "--count", 1, "--timeout", 0.3, status=1) == []


async def test_concurrent_sends_share_commits_and_a_canceled_receive_loses_nothing(bench):
    daemon = bench.daemon("n1", agent(1))

    async with connect(daemon) as client:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(client.receive("ipn:1.1"), 0.05)
        await asyncio.gather(*(client.send("ipn:1.1", b"%d" % n) for n in range(500)))
        await client.release(await client.receive("ipn:1.1"))
        taken = [await client.receive("ipn:1.1") for _ in range(500)]
        await asyncio.gather(*map(client.confirm, taken))
        with pytest.raises(InputError, match="receipt"):
            await client.confirm(taken[0])

    assert [bundle.payload for bundle in taken] == [b"%d" % n for n in range(500)]
    assert daemon.counter("store_commits") < 100 and daemon.counter("bundles_held") == 0


def test_bad_requests_and_a_full_store_get_clear_errors(bench, tmp_path):
    daemon, file = (
        bench.daemon("n1", agent(1, extra='quota = "2kB"\nlargest_bundle = 5000')),
        write(tmp_path, "x" * 1500),
    )
    for arguments, message in [
        (("ipn:1", file), '"ipn:1" is not an endpoint ID'),
        (("dtn:none", file), "null endpoint"),
        (("ipn:1.1", file, "--from", "ipn:2.1"), "is not of this node"),
        (("ipn:1.1", file, "--report", "delivry"), 'did you mean "delivery"'),
        (("ipn:1.1", file, tmp_path / "absent"), "absent: cannot be read"),
        (("ipn:1.1", write(tmp_path, "x" * 6000, "big")), "raise dtn.largest_bundle"),
    ]:
        assert message in send(daemon, *arguments, status=2).stderr
    assert daemon.show("bundles") == []
    send(daemon, "ipn:1.1", "-", input="y" * 1500)
    assert "of a 2 kB quota" in send(daemon, "ipn:1.1", file, status=2).stderr
    assert recv(daemon, "ipn:1.1", file / "in", status=2) == recv(daemon, "ipn:5.1", tmp_path, status=2) == []
    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--count", 1) == [b"y" * 1500]


def test_a_file_name_from_the_network_cannot_escape_the_output_directory(bench, tmp_path):
    daemon = bench.daemon("n1", 'name = "gale"\n' + agent(1))
    send(daemon, "dtn://gale/in", "-", "--from", "dtn://gale/../../x", input="hello")
    assert recv(daemon, "dtn://gale/in", tmp_path / "a" / "b", "--count", 1) == [b"hello"]
    assert [path.parent.name for path in tmp_path.rglob("*") if path.is_file()] == ["b"]


async def test_a_store_at_its_file_size_limit_refuses_and_can_still_be_emptied(bench):
    daemon = bench.daemon("n1", agent(1))
    resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10 << 20, 10 << 20))

    async with connect(daemon) as client:
        accepted = []
        with pytest.raises(Unavailable, match="its disk is full"):
            for number in range(700):
                accepted.append((await client.send("ipn:1.1", number.to_bytes(2) * 15_000)).id)
        for name in accepted:
            bundle = await client.receive("ipn:1.1")
            assert bundle.id == name
            await client.confirm(bundle)
        await client.send("ipn:1.1", bytes(30_000))

    assert len(accepted) > 10


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        ("PRAGMA user_version = 99", "has format 99"),
        ("PRAGMA application_id = 1", "is not a store of bundles"),
        (None, "file is not a database"),
    ],
)
def test_an_unreadable_store_is_refused_and_left_unchanged(bench, statement, message):
    daemon = bench.daemon("n1", agent(1))
    daemon.process.terminate()
    assert daemon.process.wait() == 0
    path = bench.folder / "n1.state" / "bundles.sqlite"
    if statement:
        with closing(sqlite3.connect(path)) as database:
            database.execute(statement)
    else:
        path.write_bytes(b"precious" * 1000)
    before = path.read_bytes()
    assert message in run("daemon", "--config", daemon.config, status=2).stderr
    assert path.read_bytes() == before


async def test_a_static_plan_holds_a_bundle_until_its_contact(bench, tmp_path):
    addresses = {number: f"[::1]:{port}" for number, port in free_ports().items()}
    write(bench.folder, "a contact +5 +600 1 2 100000\na range +0 +600 1 2 0\n", "plan.ionrc")
    two = bench.daemon("n2", agent(2, {"tcp": addresses[2]}))
    one = bench.daemon("n1", agent(1, peers=[(2, "tcp", addresses[2])], extra='plan = "plan.ionrc"'))
    async with connect(one) as client:
        await client.send("ipn:2.1", b"later")
    assert [row["why"] for row in one.show("bundles")] == ["the contact with ipn:2.0 has not begun"]
    assert "ipn:1.0  ipn:2.0" in run("show", "contacts", "--socket", one.socket).stdout
    assert recv(two, "ipn:2.1", tmp_path, "--count", 1, "--timeout", 20) == [b"later"]


def test_space_ospf_advertises_a_neighbors_node_number_port_and_static_peer(bench, tmp_path):
    ospf, tcp, windows = free_ports(), free_ports(), [(time.time(), time.time() + 999)]
    far = bench.daemon("far", agent(77, {"tcp": f"[::1]:{tcp[1]}"}))
    one = bench.daemon("r1", over_udp(1, ospf, windows) + agent(10))
    bench.daemon(
        "r2",
        over_udp(2, ospf, windows) + agent(20, {"tcp": f"[::1]:{tcp[2]}"}, [(77, "tcp", f"[::1]:{tcp[1]}")]),
    )
    send(one, "ipn:77.1", "-", input="beyond")
    assert recv(far, "ipn:77.1", tmp_path, "--count", 1, "--timeout", 20) == [b"beyond"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[dtn]\nnode = 0", 'dtn.node: "0" is not a node'),
        (
            "[dtn]\nnode = 1\nlisten = [{ protocol = 'udp', address = 'localhost:1' }]",
            "dtn.listen[0].address",
        ),
        ("[dtn]\nnode = 1\npeer = [{ node = 2, protocol = 'ltp' }]", "dtn.peer[0].address: is missing"),
        ("[dtn]\nnode = 1\npeer = [{ node = 1 }]", "dtn.peer[0].node: is this node"),
        ("[dtn]\nnode = 1\nquota = 'lots'", '"lots" is not a size'),
        ("[dtn]\nnode = 1\nplan = 'absent'", "dtn.plan"),
        ("[dtn]\nnode = 1\n[[interface]]\nname = 'eth0'", "router_id: is missing"),
    ],
)
def test_check_names_the_key_that_is_wrong(tmp_path, text, message):
    assert message in run("check", write(tmp_path, text, "router.toml"), status=2).stderr


@pytest.mark.parametrize("flags", [["--protocol", "ltp"], ["--full-disk"]], ids=["ltp", "tcp on full disks"])
def test_kills_lose_no_acknowledged_bundle_and_repeat_no_confirmed_one(flags):
    need_namespaces()
    done = subprocess.run(
        [sys.executable, ROOT / "tools/faults/kills.py", "--kills", "18", *flags],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    result = json.loads(done.stdout)
    assert result["acknowledged"] > 20 and (result["lost"], result["delivered_after_confirmation"]) == (0, 0)
    assert "--full-disk" not in flags or result["refused"] > 0


async def test_the_client_names_the_argument_whose_type_cannot_be_sent(bench):
    async with connect(bench.daemon("n1", agent(1, {}, []))) as client:
        for name, payload, options in [
            ("payload", "text", {}),
            ("payload", None, {}),
            ("lifetime", b"", {"lifetime": timedelta(hours=1)}),
        ]:
            with pytest.raises(InputError, match=f"{name}: is of type"):
                await client.send("ipn:1.1", payload, **options)
        await client.send("ipn:1.1", bytearray(b"hello"))
        assert (await client.receive("ipn:1.1")).payload == b"hello"


async def test_the_error_for_a_payload_over_the_whole_quota_does_not_suggest_a_retry(bench):
    async with connect(bench.daemon("n1", agent(1, {}, [], 'quota = "1kB"'))) as client:
        with pytest.raises(Unavailable, match=r"split it, or raise dtn\.quota"):
            await client.send("ipn:1.1", bytes(2000))
