"""Exchanges files with ION's CFDP. The test runs only if ION is on PATH, and in namespaces of its own."""

import asyncio

import pytest

from spaceospf.files.pdu import Encoder
from tests.files.pdus import tree
from tests.files.test_commands import make_tree, recv, send
from tests.hosts import agent
from tests.interop.test_bundle_agents import DATA, ION_DUCTS, directory_or_skip, send_bundle, start_isolated
from tests.support import wait_for, write

OURS = {"ours": None, "ours/é": None, "ours/é/data": DATA + b"odd", "ours/nothing": None}


@pytest.mark.quiet
@pytest.mark.parametrize(("checksum", "checksum_type", "has_crc"), [("modular", 0, 0), ("crc32c", 2, 1)])
def test_files_and_folders_pass_in_both_directions_with_ion(
    bench, tmp_path, checksum, checksum_type, has_crc
):
    programs, host = directory_or_skip("cfdpadmin", "ION"), bench.host()
    daemon = bench.daemon("n1", agent(1, {"tcp": "127.0.0.1:4001"}, [(2, "tcp", "127.0.0.1:4002")]), host)
    ion = make_tree(tmp_path / "ion", {"data": DATA + b"x", "empty": b""})
    contacts = "".join(f"a contact +0 +3600 {a} {b} 1000000\n" for a, b in ("12", "21", "22"))
    for name, text in {
        "config": "wmSize 20000000\nsdrWmSize 20000000\nheapWords 5000000\n",
        "ionrc": f"1 2 config\ns\n{contacts}a range +0 +3600 1 2 1\nm horizon +0\n",
        "bprc": "1\na scheme ipn 'ipnfw' 'ipnadminep'\n"
        + "".join(f"a endpoint ipn:2.{service} q\n" for service in (0, 64, 65))
        + f"a protocol tcp 1400 100\n{ION_DUCTS['tcp']}"
        + "a plan ipn:1.0 1000000\na planduct ipn:1.0 tcp 127.0.0.1:4001\ns\n",
        # With `discard`, ION keeps no file whose checksum is wrong.
        "cfdprc": f"1\na entity 1 bp ipn:1.65 1 {checksum_type} {checksum_type}\n"
        + f"m discard 1\nm requirecrc {has_crc}\ns bputa\n",
        "requests": "d 1\nf data\nt theirs/é/data\nn 1\n&\nf empty\nt /theirs/empty\nr 5 theirs/new x\n&\nz 2\nq\n",
    }.items():
        write(ion, text, name)
    script = """
        ionadmin ionrc; echo 1 | ionsecadmin; bpadmin bprc; cfdpadmin cfdprc; sleep 2
        cfdptest requests; touch sent; sleep 600
    """
    start_isolated(bench, host, ion, script, programs)

    recv(daemon, tmp_path / "in", "--count", 2, "--timeout", 40)
    assert tree(tmp_path / "in") == {
        "theirs": None,
        "theirs/é": None,
        "theirs/é/data": DATA + b"x",
        "theirs/empty": b"",
        "theirs/new": None,
    }
    # ION must refuse this file, or its acceptance of ours would say nothing about their checksums.
    encoder = Encoder(1, 2, 7, 4)
    wrong = [
        encoder.metadata("wrong", checksum_type),
        encoder.file_data_header(0, 4) + b"data",
        encoder.eof(1),
    ]
    for pdu in wrong:
        asyncio.run(send_bundle(daemon, "ipn:2.65", pdu))
    send(daemon, 2, make_tree(tmp_path / "out", OURS) / "ours", "--checksum", checksum)
    wait_for(lambda: OURS.items() <= tree(ion).items(), "ION to write the files")
    send(daemon, 2, write(tmp_path / "out", "last", "last"))
    wait_for((ion / "last").exists, "ION to get past the EOF PDUs")
    assert OURS.items() <= tree(ion).items()
    assert not (ion / "wrong").exists()
