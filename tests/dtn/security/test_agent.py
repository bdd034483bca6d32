"""BPSec in networks of agents: whole bundles, signals, reservations and keys."""

from dataclasses import replace
from itertools import combinations

import cbor2
import pytest

from spaceospf.dtn.origination import Request
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.storage.backend import Record
from spaceospf.dtn.wire.bundle import Block, Bundle
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError
from tests.dtn.forge import CREATED_MS, block, forge, ipn
from tests.dtn.net import Net, both_ways, noise, peer
from tests.dtn.security.vectors import KEY, OTHER_KEY, both, encrypted, open_bundle, rule, signed

TO = ipn(1, 1)
ACCEPT = [rule("integrity", "acceptor")]
EVERYTHING = [*both("source"), *both("acceptor")]


def set_rules(net, number, rules):
    net.call(number, lambda agent: agent.set_security_rules(convert("test", rules, tuple[SecurityRule, ...])))


def chain(protocol, *rules, **options):
    """Return the nodes 1, 2 and so on in a line, each with its rules."""
    contacts = [c for n in range(1, len(rules)) for c in both_ways(n, n + 1, 0, 1e5, rate=1e8)]
    keys = {n: {"security": each, **options} for n, each in enumerate(rules, 1)}
    return Net.planned(contacts, protocol, keys)


def alone(rules, **keys):
    net = Net()
    net.add(1, security=rules, **keys)
    return net, net.listen(1, "ipn:1.1")


@pytest.mark.parametrize("protocol", ["tcp", "ltp", "udp"])
@pytest.mark.parametrize("size", [0, 100, 30_000])
@pytest.mark.parametrize(
    "rules",
    [
        [both("source"), [], both("acceptor")],
        [both("source")[::-1], both("verifier"), both("verifier")],
        [[], both("source"), both("acceptor"), []],
        [
            [rule("integrity", "source", targets=["primary", "payload"])],
            [both("source")[0]],
            both("acceptor"),
        ],
        [EVERYTHING] * 3,
    ],
    ids=["end to end", "verifiers", "gateways", "encrypting gateway", "hop by hop"],
)
def test_a_bundle_arrives_and_no_node_keeps_anything(protocol, size, rules):
    net, last = chain(protocol, *rules), len(rules)
    inbox = net.listen(last, f"ipn:{last}.1")
    net.send(1, f"ipn:{last}.1", payload := noise(size))
    net.run_to(30)
    assert inbox == [payload] and not any(disk.records for disk in net.disks.values())
    assert net.counter(3, "bundles_verified") == 1
    seen = b"".join([data for _, near, _, _, data in net.datagrams if near == 2])
    seen += b"".join(data for (near, _), data in net.written.items() if near == 2)
    assert seen and (not size or payload[:16] not in seen)


def test_what_we_send_binds_its_primary_block_and_never_repeats_a_key_and_iv():
    used = []
    for _ in range(2):  # The two networks have the same seed.
        net = chain(
            "udp", [rule("confidentiality", "source", key_wrap=False), rule("integrity", "source")], []
        )
        net.send(1, "ipn:2.1")
        net.run_to(1)
        payload, verified, pairs = open_bundle(data := net.datagrams[0][-1])
        assert (payload, verified) == (b"hello", [1])
        used += pairs
    assert len(set(used)) == 4
    net, _ = alone(both("acceptor"))
    blocks = Bundle.decode(data).extensions
    net.inject(1, forge(TO, cbor2.loads(data)[-1][4], *[b.encoded for b in blocks], source=ipn(1, 0)))
    assert net.counter(1, "dropped_bundle_failed_security") == 1


@pytest.mark.parametrize("role", ["verifier", "acceptor"])
@pytest.mark.parametrize("node", [1, 2], ids=["at the destination", "at a relay"])
def test_forgeries_are_counted_and_do_not_shut_out_the_true_bundle(role, node):
    net, rules = Net(), [rule("integrity", role, destination="ipn:1.1")]
    net.add(1, security=rules * (node == 1))
    net.add(2, security=rules * (node == 2), peer=[peer(1, "udp"), peer(8, "udp")])
    inbox, custody = net.listen(1, "ipn:1.1"), block(241, 3, ipn(8, 0))
    altered = signed(TO, b"true", custody, crc_type=0).replace(b"true", b"fake")
    for data in (forge(TO, b"fake", custody), signed(TO, b"fake", custody, key=OTHER_KEY), altered):
        net.inject(node, data)
    assert net.counter(node, "dropped_bundle_missing_security") == 1
    assert net.counter(node, "dropped_bundle_failed_security") == 2
    assert not net.counter(node, "custody_signals_sent") and not net.disks[node].records
    # This one has the true ID, and a destination for which there is no rule.
    net.inject(node, forge(ipn(1, 2) if node == 1 else ipn(8, 1), b"fake"))
    others = net.listen(1, "ipn:1.2")
    net.run_to(1)
    for _ in range(2):
        net.inject(node, signed(TO, b"true"))
        net.inject(1, forge(ipn(1, 2), b"fake")) if node == 1 else None
        net.run_to(net.now - net.start + 1)
    assert inbox == [b"true"] and others == [b"fake"] * (node == 1)


@pytest.mark.parametrize("protocol", ["tcp", "ltp", "udp"])
@pytest.mark.parametrize("size", [100, 30_000])
@pytest.mark.parametrize("service", ["integrity", "confidentiality"])
def test_a_bundle_with_a_key_that_is_not_known_yet_is_delivered_once_it_is(protocol, size, service):
    net = chain(protocol, [rule(service, "source", OTHER_KEY, KEY)], [rule(service, "acceptor")])
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(size), custody=protocol == "udp")
    net.run_to(20)
    assert not inbox and net.counter(2, "dropped_bundle_failed_security")
    set_rules(net, 2, [rule(service, "acceptor", KEY, OTHER_KEY)])
    net.run_to(1000)
    assert inbox == [noise(size)] and not any(disk.records for disk in net.disks.values())


@pytest.mark.parametrize("rules", [[], ACCEPT], ids=["no rule", "another service"])
def test_ciphertext_is_not_delivered_echoed_or_read_as_a_record(rules):
    net, inbox = alone(rules, peer=[peer(9, "udp")])
    net.inject(1, encrypted(TO))
    net.inject(1, encrypted(ipn(1, 128), sequence=1))
    net.inject(1, encrypted(ipn(1, 0), flags=2, sequence=2))
    net.inject(1, encrypted(TO, sequence=3, extent=(0, 5)))
    net.inject(1, forge(TO, b"?", block(12, 2, b"junk"), sequence=4))
    net.run_to(1)
    assert not (inbox or net.datagrams or net.disks[1].records or net.counter(1, "dropped_bundle_record"))
    assert net.counter(1, "dropped_bundle_unexpected_security") == 4
    assert net.counter(1, "dropped_bundle_unknown_security") == 1


def test_ciphertext_that_an_earlier_release_stored_waits_for_its_key():
    net = Net()
    net.disks[1].records[1] = Record(1, net.now, "9", encrypted(TO))
    net.add(1)
    inbox = net.listen(1, "ipn:1.1")
    net.run_to(1)
    assert not inbox and net.disks[1].records
    set_rules(net, 1, [rule("confidentiality", "acceptor")])
    net.run_to(2)
    assert inbox == [b"hello"]


@pytest.mark.parametrize("forged_first", [True, False])
@pytest.mark.parametrize("hops", [1, 9])
@pytest.mark.parametrize("size", [100, 2000], ids=["whole", "fragments"])
def test_a_relay_without_rules_does_not_take_the_true_bundle_for_a_duplicate_of_a_forgery(
    size, hops, forged_first
):
    source = Net()
    source.add(1, security=[rule("integrity", "source")], peer=[peer(3, "udp", datagram=1000)])
    source.send(1, "ipn:3.1", noise(size))
    source.run_to(1)
    true = source.bundles(1, 3)
    forged, hop_count = [], Block.of(10, 9, 1, 0, cbor2.dumps([128, hops]))
    for part in true:
        altered = part.with_payload(bytes(len(part.payload.data)))
        bibs = [each for each in part.extensions if each.type == 11]
        forged += (replace(altered, extensions=(hop_count, *some)) for some in ([], bibs))
    net = Net.planned(both_ways(2, 3, 10, 1000), "tcp", {3: {"security": ACCEPT}})
    inbox = net.listen(3, "ipn:3.1")
    for each in [*forged, *true, *true] if forged_first else [*true, *forged, *true]:
        net.inject(2, each.encode())
    assert net.counter(2, "bundles_duplicate") == len(true)
    net.run_to(30)
    assert inbox == [noise(size)]


def test_a_critical_bundle_is_flooded_once_although_each_hop_encrypts_it_anew():
    contacts = [c for a, b in combinations(range(1, 5), 2) for c in both_ways(a, b, 0, 1000)]
    net = Net.planned(contacts, "tcp", {n: {"security": EVERYTHING} for n in range(1, 5)})
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1", critical=True)
    net.run_to(100)
    assert inbox == [b"hello"] and sum(net.counter(n, "bundles_received") for n in net.nodes) <= len(contacts)


@pytest.mark.parametrize("service", ["integrity", "confidentiality"])
def test_a_gateway_with_nothing_to_add_forwards_fragments_as_they_come(service):
    rules = [[rule(service, "source")], [rule(service, "source", OTHER_KEY)], [rule(service, "acceptor")]]
    net = chain("tcp", *rules)
    inbox = net.listen(3, "ipn:3.1")
    net.send(1, "ipn:3.1", noise(5_000_000))
    net.run_to(30)
    assert inbox == [noise(5_000_000)] and net.counter(2, "bundles_received") > 1
    assert not net.counter(2, "bundles_reassembled")


def test_a_refusal_is_reported_with_its_reason_code():
    net, _ = alone(ACCEPT, status_reports=True, peer=[peer(9, "udp")])
    options = {"flags": 1 << 18, "report_to": ipn(9, 0)}
    for data in (forge(TO, **options), signed(TO, key=OTHER_KEY, **options), encrypted(TO, **options)):
        net.inject(1, data)
    net.run_to(1)
    assert [cbor2.loads(each.payload.data)[1][1] for each in net.bundles(1, 9)] == [12, 15, 14]


def test_pings_reports_and_custody_signals_are_protected_like_any_bundle():
    net = chain("udp", EVERYTHING, EVERYTHING, status_reports=True)
    inbox = net.listen(1, "ipn:1.5")
    net.send(
        1, "ipn:2.128", b"ping", source="ipn:1.5", custody=True, report=["delivery"], report_to="ipn:1.0"
    )
    net.run_to(30)
    assert inbox == [b"ping"] and any("ipn:2.0 reports delivery" in line for line in net.log)
    assert not any(disk.records for disk in net.disks.values())
    assert [open_bundle(data)[1] for *_, data in net.datagrams] == [[1]] * 4


def test_only_a_signal_that_the_neighbor_has_signed_releases_a_bundle():
    rules = [rule("integrity", "acceptor", source="ipn:2.0", destination="ipn:1.0")]
    net, _ = alone(
        [*rules, rule("integrity", "acceptor", OTHER_KEY, source="ipn:7.*")], peer=[peer(2, "udp")]
    )
    (metadata,) = net.send(1, "ipn:2.1", custody=True)
    net.run_to(0.5)
    record = cbor2.dumps([64384, [0, 1, ipn(1, 0), [CREATED_MS, metadata.primary.sequence]]])
    for to, source in [((1, 0), (2, 0)), ((1, 0), (2, 5)), ((1, 5), (2, 0)), ((1, 0), (9, 0))]:
        net.inject(1, forge(ipn(*to), record, source=ipn(*source), flags=2))
    net.inject(1, signed(ipn(1, 0), record, key=OTHER_KEY, source=ipn(7, 0), flags=2))
    assert net.counter(1, "dropped_bundle_missing_security") == 5
    assert [row["state"] for row in net.show(1)] == ["custody"]
    net.inject(1, signed(ipn(1, 0), record, source=ipn(2, 0), flags=2))
    assert net.show(1) == []


def test_a_bundle_that_only_claims_to_be_ours_is_not_signed():
    net = chain("udp", [rule("integrity", "source")], ACCEPT)
    net.inject(1, forge(ipn(2, 1), source=ipn(1, 1)))
    net.run_to(1)
    assert net.counter(2, "dropped_bundle_missing_security") == 1


@pytest.mark.parametrize("size", [1000, 5_000_000])
def test_a_transfer_with_a_deadline_keeps_its_promise_under_rules(size):
    contacts = [
        *both_ways(1, 2, 0, 1000, rate=1e7),
        *both_ways(2, 3, 0, 20, rate=1e6),
        *both_ways(2, 3, 100, 1000, rate=1e7),
    ]
    keys = {
        n: {"security": [*both("source", source=f"ipn:{n}.*"), *both("acceptor", destination=f"ipn:{n}.*")]}
        for n in (1, 2, 3)
    }
    net, states = Net.planned(contacts, "tcp", keys), []
    inbox, request = net.listen(3, "ipn:3.1"), convert("test", {"to": "ipn:3.1", "deadline": 500}, Request)
    net.call(
        1, lambda agent: agent.send_with_deadline(request, noise(size), lambda t: states.append(t.state))
    )
    net.run_to(500)
    assert states == ["promised", "arrived"] and inbox == [noise(size)]
    assert net.counter(2, "bundles_verified") and not any("dropped" in line for line in net.log)


def test_the_largest_bundle_includes_its_security_blocks():
    net = chain("tcp", both("source"), both("acceptor"), largest_bundle=2000)
    with pytest.raises(InputError, match="largest_bundle"):
        net.send(1, "ipn:2.1", bytes(1900))
    (metadata,) = net.send(1, "ipn:2.1", bytes(1500))
    assert 1800 < metadata.size <= 2000


def test_a_relay_that_reassembles_a_transfer_for_its_rule_tells_the_source():
    contacts = [*both_ways(1, 2, 0, 20), *both_ways(1, 2, 40, 1000), *both_ways(2, 3, 0, 1000, rate=1e7)]
    patterns = {"source": "ipn:1.*", "destination": "ipn:3.1"}
    keys = {
        n: {"security": both(role, **patterns)}
        for n, role in enumerate(("source", "verifier", "acceptor"), 1)
    }
    net, states = Net.planned(contacts, "tcp", keys), []
    inbox, request = net.listen(3, "ipn:3.1"), Request(to="ipn:3.1", deadline=500)
    net.call(
        1, lambda agent: agent.send_with_deadline(request, noise(3_000_000), lambda t: states.append(t.why))
    )
    net.run_to(500)
    assert inbox == [noise(3_000_000)] and any("reassembled for a BPSec rule" in why for why in states)
