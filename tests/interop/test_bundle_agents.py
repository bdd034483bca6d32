"""Exchanges bundles with other bundle protocol agents.

The tests with ION and HDTN run only if those are on PATH, and each runs in its own namespaces.
"""

import asyncio
import json
import random
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
from pyd3tn import bundle7
from pyd3tn.tcpcl import TCPCLConnection, decode_tcpcl_contact_header, serialize_tcpcl_contact_header

from spaceospf.bundles import BundleClient
from tests.daemon.test_bundles import recv, send
from tests.daemon.test_udp import free_ports
from tests.hosts import agent
from tests.support import program, run_json, wait_for, write

DATA = random.Random(0).randbytes(300_000)


def parse_and_verify_crcs(data):
    bundle = bundle7.Bundle.parse(data)
    assert all(block.crc_provided == block.calculate_crc() for block in bundle)
    return bundle


async def send_bundle(daemon, destination, payload, **options):
    async with asyncio.timeout(30), BundleClient(daemon.socket) as client:
        await client.send(destination, payload, **options)


async def test_pyd3tn_connects_to_us_and_bundles_pass_in_both_directions(bench, tmp_path):
    port = free_ports()[1]
    daemon = bench.daemon("n1", agent(1, {"tcp": f"[::]:{port}"}))
    await send_bundle(daemon, "dtn://py/in", DATA, crc="crc16")
    with TCPCLConnection("dtn://py/", "127.0.0.1", port, timeout=20) as connection:
        assert parse_and_verify_crcs(connection.recv_bundle()).payload_block.data == DATA
        connection.send_bundle(bundle7.serialize_bundle7("dtn://py/out", "ipn:1.1", b"from pyd3tn"))
    assert recv(daemon, "ipn:1.1", tmp_path, "--count", 1, "--timeout", 20) == [b"from pyd3tn"]


async def test_we_fall_back_to_version_3_when_we_connect_to_pyd3tn(bench):
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(20)
        daemon = bench.daemon("n1", agent(1, peers=[(2, "tcp", f"127.0.0.1:{server.getsockname()[1]}")]))
        await send_bundle(daemon, "ipn:2.1", b"to pyd3tn")
        with server.accept()[0] as first:
            first.sendall(serialize_tcpcl_contact_header("ipn:2.0"))
            assert first.recv(99) == b"dtn!\x04\x00"
        with server.accept()[0] as second:
            second.sendall(serialize_tcpcl_contact_header("ipn:2.0"))
            assert decode_tcpcl_contact_header(second.recv(99))["eid"] == "ipn:1.0"
            connection = TCPCLConnection("ipn:2.0", None, None, timeout=20)
            connection.sock.close()
            connection.sock = second
            assert parse_and_verify_crcs(connection.recv_bundle()).payload_block.data == b"to pyd3tn"


def directory_or_skip(name, agent_name):
    return Path(shutil.which(name) or pytest.skip(f"{agent_name}'s {name} is not on PATH")).resolve().parent


def start_isolated(bench, host, folder, script, programs):
    """Run a script in new namespaces, so that its processes and its shared memory end when the test does."""
    unshare = [program("unshare"), "-impf", "--kill-child", "--mount-proc"]
    script = f"mount -t tmpfs none /dev/shm; cd {folder}; PATH={programs}:$PATH; {script}"
    with (folder / "output").open("w") as output:
        bench.start(
            [*host.prefix, *unshare, "sh", "-c", script],
            stdout=output,
            stderr=output,
            stdin=subprocess.DEVNULL,
        )


ION_DUCTS = {
    "tcp": "a induct tcp 127.0.0.1:4002 tcpcli\na outduct tcp 127.0.0.1:4001 ''\n",
    "udp": "a induct udp 127.0.0.1:4002 udpcli\na outduct udp 127.0.0.1:4001 udpclo 60000\n",
    "ltp": "a induct ltp 2 ltpcli\na outduct ltp 1 ltpclo\n",
}


@pytest.mark.quiet
@pytest.mark.parametrize("protocol", ION_DUCTS)
def test_files_and_pings_pass_in_both_directions_with_ion(bench, tmp_path, protocol):
    programs, host = directory_or_skip("ionadmin", "ION"), bench.host()
    config = agent(1, {protocol: "127.0.0.1:4001"}, [(2, protocol, "127.0.0.1:4002")])
    if protocol == "udp":
        # UDP has no flow control, and ION's socket overflows if fragments arrive faster than it stores them.
        config = config.replace(':4002"', ':4002", rate_bps = 5e5')
    daemon = bench.daemon("n1", config, host)
    contacts = "".join(f"a contact +0 +3600 {a} {b} 1000000\n" for a, b in ("12", "21", "22"))
    duct = "1" if protocol == "ltp" else "127.0.0.1:4001"
    for name, text in {
        # ION reassembles all fragments in one transaction, whose log must fit in `sdrWmSize`.
        "config": "wmSize 20000000\nsdrWmSize 20000000\nheapWords 5000000\n",
        "ionrc": f"1 2 config\ns\n{contacts}a range +0 +3600 1 2 1\nm horizon +0\n",
        "ltprc": "1 100\na span 1 100 100 1400 10000 1 'udplso 127.0.0.1:4001'\ns 'udplsi 127.0.0.1:4002'\n",
        "bprc": "1\na scheme ipn 'ipnfw' 'ipnadminep'\n"
        + "".join(f"a endpoint ipn:2.{service} q\n" for service in range(4))
        + f"a protocol {protocol} 1400 100\n{ION_DUCTS[protocol]}"
        + f"a plan ipn:1.0 1000000\na planduct ipn:1.0 {protocol} {duct}\ns\n",
    }.items():
        write(tmp_path, text, name)
    (tmp_path / "file").write_bytes(DATA)
    script = """
        ionadmin ionrc; echo 1 | ionsecadmin; ltpadmin ltprc; bpadmin bprc; sleep 2
        bpecho ipn:2.2 & bprecvfile ipn:2.1 & bpsendfile ipn:2.3 ipn:1.1 file; wait
    """
    start_isolated(bench, host, tmp_path, script, programs)

    assert recv(daemon, "ipn:1.1", tmp_path / "in", "--count", 1, "--timeout", 15) == [DATA]
    send(daemon, "ipn:2.1", tmp_path / "file", "--priority", "expedited")
    received_file = tmp_path / "testfile1"
    wait_for(lambda: received_file.exists() and received_file.read_bytes() == DATA, "ION to write the file")
    assert (
        run_json("bundle", "ping", "--socket", daemon.socket, "--to", "ipn:2.2", "--count", 2)["received"]
        == 2
    )
    wait_for(lambda: daemon.show("bundles") == [], "ION to acknowledge everything")


def write_hdtn_ducts(folder):
    """Write HDTN's outduct to port 4001 as out.json, and its induct on port 4003 as in.json."""
    common = {
        "name": "test",
        "convergenceLayer": "tcpcl_v4",
        "keepAliveIntervalSeconds": 15,
        "tlsIsRequired": False,
        "tcpclV4MyMaxRxSegmentSizeBytes": 20000,
    }
    outduct = {
        "nextHopNodeId": 1,
        "remoteHostname": "127.0.0.1",
        "remotePort": 4001,
        "maxNumberOfBundlesInPipeline": 5,
        "maxSumOfBundleBytesInPipeline": 50_000_000,
        "tcpclAllowOpportunisticReceiveBundles": True,
        "tryUseTls": False,
        "useTlsVersion1_3": False,
        "doX509CertificateVerification": False,
        "verifySubjectAltNameInX509Certificate": False,
        "certificationAuthorityPemFileForVerification": "",
    }
    induct = {
        "boundPort": 4003,
        "numRxCircularBufferElements": 200,
        "numRxCircularBufferBytesPerElement": 20000,
        "certificatePemFile": "",
        "privateKeyPemFile": "",
        "diffieHellmanParametersPemFile": "",
    }
    write(folder, json.dumps({"outductConfigName": "out", "outductVector": [common | outduct]}), "out.json")
    write(folder, json.dumps({"inductConfigName": "in", "inductVector": [common | induct]}), "in.json")


def test_a_file_goes_from_hdtn_through_us_to_hdtn_over_tcpcl_version_4(bench, tmp_path):
    programs, host = directory_or_skip("bpreceivefile", "HDTN"), bench.host()
    daemon = bench.daemon("n1", agent(1, {"tcp": "127.0.0.1:4001"}, [(3, "tcp", "127.0.0.1:4003")]), host)
    write_hdtn_ducts(tmp_path)
    (tmp_path / "file.bin").write_bytes(DATA)
    script = """
        bpreceivefile --save-directory=in --my-uri-eid=ipn:3.1 --inducts-config-file=in.json &
        bpsendfile --use-bp-version-7 --max-bundle-size-bytes=100000 --file-or-folder-path=file.bin \
            --my-uri-eid=ipn:2.1 --dest-uri-eid=ipn:3.1 --outducts-config-file=out.json; wait
    """
    start_isolated(bench, host, tmp_path, script, programs)
    received_file = tmp_path / "in" / "file.bin"
    wait_for(lambda: received_file.exists() and received_file.read_bytes() == DATA, "HDTN to write the file")
    wait_for(lambda: daemon.show("bundles") == [], "HDTN to acknowledge everything")
