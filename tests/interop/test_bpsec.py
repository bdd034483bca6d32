"""Exchanges signed and encrypted bundles with HDTN, and sends them through ION. Each runs only if it is on PATH."""

import json

import pytest

from tests.daemon.test_bpsec import rules, write_keys
from tests.daemon.test_bundles import recv, send
from tests.dtn.security.vectors import KEY, OTHER_KEY
from tests.hosts import agent
from tests.interop.test_bundle_agents import DATA, directory_or_skip, start_isolated, write_hdtn_ducts
from tests.support import wait_for, write

BOTH = ("integrity", "confidentiality")


def hdtn_policy(role, services, key_file, wraps):
    """Return a BPSec configuration. HDTN logs each kind of success and failure once."""
    events = [
        {"eventId": f"sop{kind}AtAcceptor", "actions": ["removeSecurityOperationTargetBlock"]}
        for kind in ("Corrupted", "Misconfigured")
    ]
    policy = [
        {
            "description": service,
            "securityPolicyRuleId": number,
            "securityRole": role,
            "securitySource": "ipn:2.1" if role == "source" else "ipn:1.0",
            "bundleSource": ["ipn:*.*"],
            "bundleFinalDestination": ["ipn:*.*"],
            "securityTargetBlockTypes": [1, 11][:number],
            "securityService": service,
            "securityContext": "hmacSha" if service == "integrity" else "aesGcm",
            "securityFailureEventSetReference": "drop",
            "securityContextParams": [
                {
                    "paramName": "keyEncryptionKeyFile" if wraps else "keyFile",
                    "value": key_file,
                }
            ],
        }
        for number, service in enumerate(services, 1)
    ]
    sets = [{"name": "drop", "description": "drop", "securityOperationEvents": events}]
    return json.dumps({"bpsecConfigName": "test", "policyRules": policy, "securityFailureEventSets": sets})


@pytest.mark.parametrize(
    ("inbound", "outbound", "wraps", "is_right_key"),
    [
        (BOTH[:1], "integrity", False, True),
        (BOTH[1:], "confidentiality", False, True),
        (BOTH, "confidentiality", True, True),
        (BOTH[:1], "integrity", False, False),
    ],
    ids=["signed", "encrypted", "both, and then a wrapped key", "wrong key"],
)
def test_we_accept_what_hdtn_protects_and_hdtn_accepts_what_we_protect(
    bench, tmp_path, inbound, outbound, wraps, is_right_key
):
    """We are a gateway between two HDTN programs, with another key on each side."""
    programs, host = directory_or_skip("bpreceivefile", "HDTN"), bench.host()
    write_keys(bench.folder, KEY, name="in")
    write_keys(bench.folder, OTHER_KEY, name="out")
    tables = rules("acceptor", *inbound, key_file="in")
    tables += rules("source", outbound, key_file="out", extra=f"key_wrap = {str(wraps).lower()}")
    daemon = bench.daemon(
        "n1", agent(1, {"tcp": "127.0.0.1:4001"}, [(3, "tcp", "127.0.0.1:4003")], tables), host
    )
    for name, key in {"a.key": KEY, "b.key": OTHER_KEY if is_right_key else KEY}.items():
        write(tmp_path, key.hex(), name)
    # HDTN unwraps keys, but as a source it takes no KEK together with a key to wrap.
    write(tmp_path, hdtn_policy("source", inbound, "a.key", False), "source.json")
    write(tmp_path, hdtn_policy("acceptor", [outbound], "b.key", wraps), "acceptor.json")
    write_hdtn_ducts(tmp_path)
    (tmp_path / "file.bin").write_bytes(DATA)
    script = """
        bpreceivefile --save-directory=received --my-uri-eid=ipn:3.1 --inducts-config-file=in.json \
            --bpsec-config-file=acceptor.json &
        bpsendfile --use-bp-version-7 --max-bundle-size-bytes=100000 --file-or-folder-path=file.bin \
            --my-uri-eid=ipn:2.1 --dest-uri-eid=ipn:3.1 --outducts-config-file=out.json \
            --bpsec-config-file=source.json; wait
    """
    start_isolated(bench, host, tmp_path, script, programs)
    output, received = tmp_path / "output", tmp_path / "received" / "file.bin"
    if is_right_key:
        wait_for(lambda: received.exists() and received.read_bytes() == DATA, "HDTN to write the file")
        assert "cannot" not in output.read_text()
        assert ("a bundle's integrity" if outbound == "integrity" else "DECRYPTED") in output.read_text()
    else:
        wait_for(
            lambda: "did not match the computed SHA" in output.read_text(), "HDTN to find the wrong HMAC"
        )
    assert daemon.counter("bundles_verified") == daemon.counter("bundles_protected") > 0


@pytest.mark.quiet
@pytest.mark.parametrize("services", [BOTH[:1], BOTH[1:]], ids="+".join)
def test_a_protected_bundle_that_ion_relays_whole_or_in_fragments_is_accepted(bench, tmp_path, services):
    programs, host = directory_or_skip("ionadmin", "ION"), bench.host()
    write_keys(bench.folder, KEY)
    one = bench.daemon(
        "n1",
        agent(1, {}, [(2, "tcp", "127.0.0.1:4002")], rules("source", *services)).replace(
            '4002"', '4002", default = true'
        ),
        host,
    )
    three = bench.daemon("n3", agent(3, {"udp": "127.0.0.1:4003"}, extra=rules("acceptor", *services)), host)
    contacts = "".join(f"a contact +0 +3600 {a} {b} 1000000\n" for a, b in ("12", "21", "23", "22"))
    for name, text in {
        "ionrc": f"1 2 ''\ns\n{contacts}a range +0 +3600 1 2 1\na range +0 +3600 2 3 1\nm horizon +0\n",
        "bprc": "1\na scheme ipn 'ipnfw' 'ipnadminep'\na endpoint ipn:2.0 q\na protocol tcp 1400 100\n"
        "a protocol udp 1400 100\na induct tcp 127.0.0.1:4002 tcpcli\na outduct udp 127.0.0.1:4003 udpclo 4000\n"
        "a plan ipn:3.0 1000000\na planduct ipn:3.0 udp 127.0.0.1:4003\ns\n",
    }.items():
        write(tmp_path, text, name)
    start_isolated(
        bench, host, tmp_path, "ionadmin ionrc; echo 1 | ionsecadmin; bpadmin bprc; sleep 600", programs
    )
    for size in (100, 10_000):
        (tmp_path / "file").write_bytes(DATA[:size])
        send(one, "ipn:3.1", tmp_path / "file")
        assert recv(three, "ipn:3.1", tmp_path / "in", "--count", 1, "--timeout", 20) == [DATA[:size]]
    assert three.counter("bundles_reassembled") == 1
