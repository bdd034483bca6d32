"""The authentication trailer (RFC 7166)."""

import pytest

from spaceospf.model.time import format_instant
from spaceospf.ospf import authentication, transmit
from spaceospf.ospf.wire.auth_trailer import Signer, Trailer
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, Hello, LinkStateAck, Packet, end_of_lls
from tests.hosts import colony
from tests.ospf.pump import START, Pump, planned

KEY = '[[interface.key]]\nid = 1\nsecret = "sesame"\n'


def config(kind, number, keys=KEY):
    return (planned(number, {3 - number: [(0, 9999)]}) if kind == "space" else colony(number, "eth0")) + keys


def pair(kind, first=KEY, second=KEY):
    pump = Pump([config(kind, 1, first), config(kind, 2, second)], [(1, 2)])
    pump.run_until(20)
    return pump


@pytest.mark.parametrize("kind", ["space", "colony"])
def test_every_replayed_altered_or_unsigned_packet_is_counted_and_changes_nothing(kind):
    pump = pair(kind)
    node = pump.nodes[1]
    before = (pump.states(1, 2), pump.database(1), dict(node.routes), pump.neighbor(1, 2).last_received)
    assert before[0][-1] == "Full" and before[2]
    theirs = [data for sender, _, data in pump.raw if sender == 2][:-1]
    for data in theirs:
        newer = data[:-40] + b"\xff" + data[-39:]
        for forged in (data, newer, data[: end_of_lls(data)], data[:-42] + b"\0\2" + data[-40:]):
            node.receive(pump.now + 0.001, "eth0", "fe80::2", ALL_SPF_ROUTERS, forged)
        node.receive(pump.now + 0.001, "eth0", "fe80::3", ALL_SPF_ROUTERS, data)
    counts = [
        node.log.counters[f"dropped_auth_{k}"] for k in ("replayed", "wrong_digest", "missing", "unknown_key")
    ]
    assert counts == [len(theirs), 2 * len(theirs), len(theirs), len(theirs)]
    assert before == (pump.states(1, 2), pump.database(1), node.routes, pump.neighbor(1, 2).last_received)
    assert node.datagrams() == []


@pytest.mark.parametrize(
    ("other", "message"), [(KEY.replace("sesame", "barley"), "its digest is wrong"), ("", "has no key")]
)
def test_routers_whose_keys_differ_never_become_neighbors_and_log_why(other, message):
    pump = pair("colony", KEY, other)
    assert [list(node.ospf.neighbors()) for node in pump.nodes.values()] == [[], []]
    assert message in " ".join(pump.log) and "sesame" not in " ".join(pump.log)


@pytest.mark.parametrize("kind", ["space", "colony"])
def test_a_key_rolls_over_with_no_change_of_state(kind):
    pump = pair(kind)
    states = pump.states(1, 2)
    new = '[[interface.key]]\nid = 2\nsecret = "new"\nalgorithm = "hmac-sha-512"\n'
    new += f"send_from = {format_instant(START + 50)}\n"
    for at, number, keys in [(30, 1, KEY + new), (40, 2, KEY + new), (60, 1, new), (70, 2, new)]:
        pump.run_until(at)
        assert pump.nodes[number].reconfigure(pump.now, pump.config(config(kind, number, keys)))
    pump.run_until(90)
    assert pump.states(1, 2) == states
    assert not [name for node in pump.nodes.values() for name in node.log.counters if "auth" in name]


def test_nothing_is_sent_unsigned_when_the_last_key_has_expired():
    pump = pair("colony", KEY + f"send_until = {format_instant(START + 10)}\n")
    assert max(time for time, packet in pump.sent if packet.router_id == 1) < 10
    assert pump.nodes[1].log.counters["dropped_auth_no_key"] > 0


def test_a_signed_hello_without_the_at_option_is_dropped():
    """RFC 7166 4.6."""
    pump = pair("colony")
    far, before = pump.nodes[2].ospf.interfaces[0], pump.states(1, 2)
    unsigned = transmit.encode(pump.nodes[2].ospf, far, Hello(1, far.area.options, 1, 4), ALL_SPF_ROUTERS)
    data = authentication.sign(pump.nodes[2].ospf, far, unsigned, "fe80::2")
    pump.nodes[1].receive(pump.now, "eth0", "fe80::2", ALL_SPF_ROUTERS, data)
    assert pump.nodes[1].log.counters["dropped_auth_missing"] == 1 and pump.states(1, 2) == before


@pytest.mark.parametrize("kind", ["space", "colony"])
def test_replays_fail_just_after_a_graceful_restart(kind):
    pump = pair(kind)
    theirs = [data for sender, _, data in pump.raw if sender == 2][:-1]
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_until(21)
    pump.boot(1, pump.nodes[1].ospf.restart.saved)
    for data in theirs:
        pump.nodes[1].receive(pump.now, "eth0", "fe80::2", ALL_SPF_ROUTERS, data)
    assert pump.nodes[1].log.counters["dropped_auth_replayed"] == len(theirs)
    pump.run_until(30)
    assert pump.states(1, 2)[-1] == "Full"


@pytest.mark.parametrize("sequence", [1, 2**63])
@pytest.mark.parametrize(
    ("packet", "source", "counter"),
    [
        (Packet(2, 0, Hello(1, 0x413, 1, 4), instance=64), "fe80::2", "other_instance"),
        (Packet(2, 9, Hello(1, 0x413, 1, 4)), "fe80::2", "other_area"),
        (Packet(2, 0, Hello(1, 0x413, 7, 28)), "fe80::2", "hello_mismatch"),
        (Packet(2, 0, LinkStateAck(())), "fe80::9", "not_a_neighbor"),
        (Packet(9, 0, Hello(1, 0x413, 1, 4)), "fe80::9", "too_many_neighbors"),
        (Packet(1, 0, Hello(1, 0x413, 1, 4)), "fe80::9", "bad_router_id"),
    ],
)
def test_a_discarded_packet_leaves_the_replay_state_alone(packet, source, counter, sequence):
    """RFC 7166 4.1 compares a number with that of the last packet that was accepted."""
    pump = pair("colony")
    node, signer = pump.nodes[1], Signer(b"sesame", "hmac-sha-256")
    before, states = dict(node.ospf.interfaces[0].keychain.sequences), pump.states(1, 2)
    signed = packet.encode(None, ALL_SPF_ROUTERS) + Trailer(1, sequence, bytes(32)).head
    node.receive(pump.now, "eth0", source, ALL_SPF_ROUTERS, signed + signer.digest(signed, source))
    is_replay = sequence == 1 and counter in ("hello_mismatch", "not_a_neighbor")
    assert node.log.counters["dropped_auth_replayed" if is_replay else f"dropped_{counter}"] == 1
    assert node.ospf.interfaces[0].keychain.sequences == before
    pump.run_until(30)
    assert pump.states(1, 2) == states


def test_each_half_of_the_number_rises_across_a_graceful_restart():
    """FRR 8 compares the halves separately. The clock of the second run would give a lower low half."""
    pump = pair("colony")
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_until(21)
    pump.boot(1, pump.nodes[1].restart_state)
    pump.run_until(30)
    numbers = [
        Trailer.decode(data[end_of_lls(data) :]).sequence for sender, _, data in pump.raw if sender == 1
    ]
    lows = [number % 2**32 for number in numbers]
    assert numbers == sorted(set(numbers)) and lows == sorted(set(lows))
