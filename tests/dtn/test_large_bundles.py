"""Payloads that are streamed to and from the store, transfers that resume, and canceled bundles."""

import random
from itertools import pairwise

import cbor2
import pytest
from fastcrc import crc32

from spaceospf.dtn.actions import ClaAddress, Write
from spaceospf.dtn.origination import Request
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.head import read_head
from spaceospf.dtn.wire.stored import StoredBytes, Unreadable, chunks, join, view
from spaceospf.model.errors import Malformed
from tests.dtn.cla.test_tcpcl import HEADER, InboundPeer, ack, init, refuse, segment
from tests.dtn.cla.test_tcpcl_progress import Unrecorded
from tests.dtn.forge import NONE, block, forge, ipn
from tests.dtn.net import Net, both_ways, peer

MIB = 1 << 20
DATA = random.Random(0).randbytes(9 * MIB + 17)


def large(to, payload=DATA[: 5 * MIB], **fields):
    """Forge a bundle with a CRC-32C. The independent CRC of `forge` is too slow for a large payload."""
    head = forge(to, b"", **fields)[: -len(block(1, 1, b"", 0, 2)) - 1]
    blank = cbor2.dumps([1, 1, 0, 2, payload, bytes(4)])
    return head + blank[:-4] + crc32.iscsi(blank).to_bytes(4) + b"\xff"


def stream(client, data, transfer=0):
    """Send a bundle in segments, and return the last answer. No more than 5 MiB of it may be in memory."""
    pieces = list(chunks(data, 700_001))
    for index, piece in enumerate(pieces):
        answer = client.send(segment(2 * (index == 0) | (index == len(pieces) - 1), transfer, piece))
        assert client.net.nodes[1].dtn.tcpcl.has_memory(2 * (256 << 20) - 5 * MIB)
    return answer


def upload(net, number, to, data, **options):
    def send(agent):
        writer = agent.open_payload()
        assert all(map(writer.write, chunks(data)))
        agent.send(Request(to=to, **options), writer.finish(), lambda _: writer.close())

    net.call(number, send)


def line(protocol="tcp", nodes=2, rate=1e9, **options):
    contacts = [c for a, b in pairwise(range(1, nodes + 1)) for c in both_ways(a, b, 0, 9999, rate)]
    return Net.planned(contacts, protocol, **options)


@pytest.mark.parametrize("seed", range(20))
def test_stored_bytes_slice_as_bytes_do(seed):
    rng = random.Random(seed)
    pieces = [rng.randbytes(rng.randrange(6)) for _ in range(8)]
    stored, plain = join([join(pieces[:3]), *pieces[3:]]), b"".join(pieces)
    for start, end in (sorted(rng.choices(range(len(plain) + 3), k=2)) for _ in range(30)):
        assert stored[start:end] == bytes(view(stored, start, end)) == plain[start:end]


@pytest.mark.parametrize("crc_type", [0, 1, 2])
@pytest.mark.parametrize("seed", range(5))
def test_a_stored_payload_is_encoded_with_its_crc_in_any_order_of_reading(crc_type, seed):
    rng, expected = random.Random(seed), forge(ipn(1, 1), DATA[:300], crc_type=crc_type)
    encoded = Bundle.decode(expected).with_payload(join([DATA[:300]])).stream()
    spans = list(pairwise([0, *sorted(rng.sample(range(len(expected)), 40)), len(expected)]))
    for start, end in rng.choices(spans, k=30) + spans:
        assert encoded[start:end] == expected[start:end]


def decode_as_stream(data):
    if (head := read_head(data)) is None:
        return Bundle.decode(data)
    head.add(payload := data[head.size : head.size + head.length])
    head.check_tail(data[head.size + head.length :])
    return head.bundle.with_payload(payload)


@pytest.mark.parametrize("crc_type", [0, 1, 2])
def test_the_streaming_decoder_accepts_just_what_the_other_does(crc_type):
    def outcome(decode, data):
        try:
            bundle = decode(data)
        except Malformed:
            return None
        return bundle.primary, bundle.extensions, bundle.payload[:5]

    rng, valid = (
        random.Random(1),
        forge(ipn(1, 1), DATA[:30], block(10, 2, [9, 1]), crc_type=crc_type, extent=(3, 33)),
    )
    assert read_head(valid).length == 30
    for index in range(len(valid)):
        for new in (b"", b"\x00", b"\x01", b"\x9f", b"\xff", rng.randbytes(1), rng.randbytes(2)):
            for data in (valid[:index] + new + valid[index + 1 :], valid[:index] + new):
                assert outcome(decode_as_stream, data) == outcome(Bundle.decode, data)


def test_a_large_bundle_goes_to_the_store_as_it_arrives_and_is_delivered_after_a_restart():
    client = InboundPeer()
    assert stream(client, data := large(ipn(1, 1), DATA)) == ack(1, 0, len(data))
    (record,) = client.net.disks[1].records.values()
    assert len(record.data) < 100
    client.net.boot(1)
    inbox = client.net.listen(1, "ipn:1.1")
    client.net.run_to(60)
    assert inbox == [DATA]


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d[:-9] + b"?" + d[-8:],
        lambda d: d[:-1],
        lambda d: d[:-99],
        lambda d: d + bytes(99),
        lambda d: d[1:],
    ],
)
def test_a_large_bundle_that_is_malformed_is_refused_and_leaves_nothing(spoil):
    client = InboundPeer(quota="6MB")
    assert stream(client, spoil(large(ipn(1, 1)))) == refuse(4, 0)
    assert client.net.counter(1, "dropped_bundle_malformed") == 1
    assert stream(client, data := large(ipn(1, 1)), 1) == ack(1, 1, len(data))


def test_a_large_anonymous_bundle_is_a_duplicate_only_if_it_is_identical_even_after_a_restart():
    first, other = (large(ipn(1, 1), DATA[start : 5 * MIB + start], source=NONE, flags=4) for start in (0, 1))
    client = InboundPeer()
    stream(client, first)
    client.net.boot(1)
    client.stream = client.net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50001)))
    client.send(HEADER + init())
    inbox = client.net.listen(1, "ipn:1.1")
    for transfer, data in enumerate([first, other, other]):
        assert stream(client, data, transfer) == ack(1, transfer, len(data))
    assert inbox == [DATA[: 5 * MIB], DATA[1 : 5 * MIB + 1]]


def test_what_is_arriving_counts_against_the_quota_until_its_session_ends():
    client = InboundPeer(quota="8MB")
    assert stream(client, large(ipn(1, 1), DATA)) == refuse(2, 0)
    client.send(segment(2, 1, large(ipn(1, 1))[:-1]))
    agent = client.net.nodes[1].dtn
    assert not agent.has_capacity(4_000_000)
    client.net.call(1, lambda agent: agent.stream_closed(client.stream, "lost"))
    assert agent.has_capacity(8_000_000)


@pytest.mark.parametrize("fragment", [True, False])
@pytest.mark.parametrize("protocol", ["tcp", "ltp"])
def test_an_uploaded_payload_crosses_a_relay(protocol, fragment):
    net = line(protocol, nodes=3, peer_keys={"datagram": 60000} if protocol == "ltp" else None)
    inbox = net.listen(3, "ipn:3.1")
    upload(net, 1, "ipn:3.1", DATA * 2, fragment=fragment)
    net.run_to(30)
    assert inbox == [DATA * 2]
    assert (net.counter(3, "bundles_received") > 1) == fragment
    assert not any(disk.records for disk in net.disks.values())


@pytest.mark.parametrize(("version", "bundles"), [(3, 1), (4, 10)])
def test_only_a_version_4_peer_gets_fragments_before_any_session_has_broken(version, bundles):
    net = line(peer_keys={"version": version})
    inbox = net.listen(2, "ipn:2.1")
    upload(net, 1, "ipn:2.1", DATA)
    net.run_to(5)
    assert inbox == [DATA] and net.counter(2, "bundles_received") == bundles


@pytest.mark.parametrize(("protocol", "quota", "size"), [("tcp", "2MB", 5 * MIB), ("ltp", "9MB", 17 * MIB)])
def test_the_end_of_a_bundle_passes_a_relay_that_has_room_for_only_a_few_fragments(protocol, quota, size):
    net = line(
        protocol,
        nodes=3,
        keys={2: {"quota": quota}},
        peer_keys={"datagram": 60000} if protocol == "ltp" else None,
    )
    inbox, data = net.listen(3, "ipn:3.1"), (DATA * 2)[:size]
    upload(net, 1, "ipn:3.1", data)
    net.run_to(20)
    has_arrived = inbox == [data]
    assert has_arrived


def test_a_relay_with_a_small_quota_is_not_sent_each_fragment_many_times():
    net = line(nodes=3, rate=1e11, keys={2: {"quota": "3MB"}})
    net.written, inbox = Unrecorded(), net.listen(3, "ipn:3.1")
    upload(net, 1, "ipn:3.1", data := DATA * 6)
    net.run_to(100)
    has_arrived = inbox == [data]
    assert has_arrived and net.counter(1, "bundle_bytes_sent") < 2 * len(data)


def break_sessions(net, after_bytes):
    """Break each connection of node 1 once it has carried this much. Return the bytes of each."""
    carried, run_action = {}, net._run_action

    def limited(number, action):
        if number == 1 and isinstance(action, Write):
            left = after_bytes - carried.setdefault(action.stream, 0)
            carried[action.stream] += min(left, len(action.data))
            run_action(number, action._replace(data=action.data[:left]))
            if len(action.data) >= left > 0:
                net._close_stream((1, action.stream))
                net._later(net.delay, 1, lambda agent: agent.stream_closed(action.stream, "reset"))
        else:
            run_action(number, action)

    net._run_action = limited
    return carried


@pytest.mark.parametrize(
    ("session_bytes", "size"), [(6_000_000, 4 * len(DATA)), (900_000, len(DATA)), (60_000, MIB)]
)
def test_a_transfer_goes_on_over_a_link_that_keeps_breaking(session_bytes, size):
    net, data = line(), (DATA * 4)[:size]
    carried, inbox = break_sessions(net, session_bytes), net.listen(2, "ipn:2.1")
    upload(net, 1, "ipn:2.1", data)
    net.run_to(20)
    assert inbox == [data]
    assert size / session_bytes < len(carried) < 2 * size / session_bytes + 3


def test_the_fragments_that_broken_sessions_lose_do_not_pile_up():
    net = line()
    break_sessions(net, 100_000)
    upload(net, 1, "ipn:2.1", DATA[: 3 * MIB])
    most = 0
    for step in range(1, 200):
        net.run_to(step / 20)
        most = max(most, len(net.show(1)))
    assert not net.show(1) and net.counter(1, "bundles_reforwarded_lost") > 60 and most < 15


class Damaged:
    def read(self, offset, size):
        raise Unreadable("a checksum is wrong")


def damage(net, number, good_bytes):
    disk = net.disks[number]
    (record,) = disk.records.values()
    rest = StoredBytes.of(Damaged(), len(record.payload) - good_bytes)
    disk.records[record.number] = record._replace(payload=join([record.payload[:good_bytes], rest]))
    net.boot(number)


@pytest.mark.parametrize(
    ("protocol", "fragment"), [("tcp", False), ("tcp", True), ("ltp", False), ("udp", True)]
)
def test_a_payload_that_is_damaged_on_disk_is_set_aside_and_others_pass(protocol, fragment):
    net = Net.planned(both_ways(1, 2, 5, 999, 1e9), protocol)
    inbox = net.listen(2, "ipn:2.1")
    upload(net, 1, "ipn:2.1", DATA, fragment=fragment)
    damage(net, 1, 600_000)
    net.send(1, "ipn:2.1", b"next")
    net.run_to(30)
    assert inbox == [b"next"]
    assert (net.counter(1, "store_damaged_records"), len(net.disks[1].records), net.show(1)) == (1, 1, [])


@pytest.mark.parametrize("to", ["ipn:1.1", "ipn:2.1", "ipn:9.1"])
def test_a_canceled_bundle_leaves_the_store_and_others_stay(to):
    net = Net.planned(both_ways(1, 2, 5, 999), "tcp")
    (first,), (second,) = net.send(1, to, b"first"), net.send(1, to, b"second")
    net.run_to(1)
    assert [net.call(1, lambda agent: agent.cancel(first.id)) for _ in range(2)] == [True, False]
    assert [row["id"] for row in net.show(1)] == [second.id] and len(net.disks[1].records) == 1
    assert net.counter(1, "dropped_bundle_transmission_canceled") == 1


def test_a_canceled_bundle_that_is_being_sent_stops_and_the_next_one_goes():
    net = line(rate=1e7)
    inbox = net.listen(2, "ipn:2.1")
    upload(net, 1, "ipn:2.1", DATA, fragment=False)
    net.send(1, "ipn:2.1", b"next")
    net.run_to(1)
    assert net.call(1, lambda agent: agent.cancel(net.show(1)[0]["id"]))
    net.run_to(4)
    assert inbox == [b"next"] and net.nodes[2].dtn.has_capacity(10**9)


def test_a_bundle_that_is_canceled_while_it_is_taken_is_not_delivered_again():
    net, taken = Net(), []
    net.add(1, peer=[peer(2, "tcp")])
    (sent,) = net.send(1, "ipn:1.1")
    net.call(1, lambda agent: agent.take(Eid.parse("ipn:1.1"), taken.append))
    assert net.call(1, lambda agent: agent.cancel(sent.id))
    net.call(1, lambda agent: agent.release(taken[0].adu))
    assert not net.disks[1].records
