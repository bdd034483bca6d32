"""TCPCL. The bytes that the peer sends, and the bytes that we expect, are written out from RFC 9174 and RFC 7242."""

import struct
from dataclasses import replace

import pytest

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.contact_plan import ContactPlanState
from tests.dtn.forge import forge, ipn
from tests.dtn.net import Net, both_ways, noise, peer

HEADER = b"dtn!\x04\x00"
BUNDLE = forge(ipn(1, 1))


def init(node=b"ipn:7.0", keepalive=0, segment_mru=1 << 20, transfer_mru=1 << 30, items=b""):
    return (
        struct.pack("!BHQQH", 7, keepalive, segment_mru, transfer_mru, len(node))
        + node
        + len(items).to_bytes(4)
        + items
    )


def segment(flags, transfer, data, items=b""):
    extensions = len(items).to_bytes(4) + items if flags & 2 else b""
    return struct.pack("!BBQ", 1, flags, transfer) + extensions + len(data).to_bytes(8) + data


def ack(flags, transfer, length):
    return struct.pack("!BBQQ", 2, flags, transfer, length)


def refuse(reason, transfer):
    return struct.pack("!BBQ", 3, reason, transfer)


OPENING = HEADER + init()


class InboundPeer:
    """A peer that connects to node 1, and sends it the bytes that a test chooses."""

    def __init__(self, opening=OPENING, **keys):
        self.net = Net()
        self.net.add(1, **keys)
        self.stream = self.net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50000)))
        self.greeting = self.send(opening)

    def send(self, data, wait=0.2):
        """Send bytes to node 1, and return its reply."""
        self.net.call(1, lambda agent: data and agent.receive_stream(self.stream, data))
        self.net.run_to(self.net.now - self.net.start + wait)
        return self.net.written.pop((1, self.stream), b"")


def test_the_passive_side_answers_header_with_header_and_init_with_init():
    client = InboundPeer(HEADER)
    assert client.greeting == HEADER
    assert client.send(init()) == init(b"ipn:1.0", 30, 1 << 20, 10**9)


def test_segments_are_acknowledged_cumulatively_however_the_stream_is_split():
    client = InboundPeer()
    stream = segment(2, 5, BUNDLE[:10]) + segment(0, 5, b"") + segment(1, 5, BUNDLE[10:])
    answers = b"".join(client.send(bytes([byte]), 0) for byte in stream)
    assert answers == ack(2, 5, 10) + ack(0, 5, 10) + ack(1, 5, len(BUNDLE))


def test_the_last_segment_is_acknowledged_only_once_on_disk_and_later_replies_stay_in_order():
    client = InboundPeer()
    client.net.stuck_disks.add(1)
    assert client.send(segment(3, 0, BUNDLE) + segment(3, 1, b"junk")) == b""
    client.net.stuck_disks.clear()
    assert client.send(b"") == ack(3, 0, len(BUNDLE)) + refuse(4, 1)


@pytest.mark.parametrize(
    ("sent", "answer"),
    [
        (
            segment(2, 0, b"x", b"\x00\x00\x01\x00\x08" + (9000).to_bytes(8)) + segment(0, 0, b"y"),
            refuse(2, 0) * 2,
        ),
        (segment(2, 0, b"x", b"\x00\x00\x01\x00\x08" + (2**60).to_bytes(8)), refuse(4, 0)),
        (segment(3, 0, BUNDLE, b"\x00\x00\x01\x00\x08" + (999).to_bytes(8)), refuse(4, 0)),
        (segment(3, 0, BUNDLE, b"\x01\x90\x00\x00\x00"), refuse(5, 0)),
        (segment(3, 0, BUNDLE, b"\x00\x90\x00\x00\x00"), ack(3, 0, len(BUNDLE))),
        (init(), b"\x06\x03\x07"),
        (ack(3, 77, 1), b"\x06\x03\x02"),
        (b"\x42" + segment(3, 0, BUNDLE), b"\x06\x01\x42"),
        (b"\x05\x00\x03", b"\x05\x01\x03"),
    ],
    ids=[
        "full",
        "too large",
        "wrong length",
        "critical item",
        "other item",
        "second init",
        "stray ack",
        "unknown type",
        "term",
    ],
)
def test_unacceptable_input_gets_the_reply_that_the_rfc_requires(sent, answer):
    assert InboundPeer(quota=5000).send(sent) == answer


@pytest.mark.parametrize(
    ("opening", "greeting"),
    [
        (b"GET / HTTP/1.1\r\n", b""),
        (b"dtn!\x05\x00", HEADER + b"\x05\x00\x02"),
        (HEADER + init(items=b"\x01\x90\x00\x00\x00"), HEADER + b"\x05\x00\x04"),
    ],
)
def test_a_session_that_cannot_be_established_is_terminated(opening, greeting):
    client = InboundPeer(opening)
    assert client.greeting == greeting
    assert client.send(segment(3, 0, BUNDLE)) == b"" and not client.net.disks[1].records


def test_keepalives_go_out_and_silence_ends_the_session():
    assert InboundPeer(HEADER + init(keepalive=5)).send(b"", 60) == b"\x04" + b"\x05\x00\x01"


def test_we_keep_within_the_peers_segment_and_transfer_sizes():
    client = InboundPeer(HEADER + init(segment_mru=300, transfer_mru=1000))
    client.net.send(1, "ipn:7.1", noise(2000))
    stream, transfers = client.send(b""), {}
    while stream:
        flags, transfer = struct.unpack_from("!xBQ", stream)
        at = 14 + int.from_bytes(stream[10:14]) if flags & 2 else 10
        length = int.from_bytes(stream[at : at + 8])
        transfers.setdefault(transfer, []).append(length)
        stream = stream[at + 8 + length :]
    assert list(transfers) == [0, 1, 2]
    assert all(max(lengths) <= 300 and sum(lengths) <= 1000 for lengths in transfers.values())


def test_an_unknown_host_cannot_take_a_known_peers_bundles_by_using_its_name():
    client = InboundPeer(HEADER + init(b"ipn:2.0"), peer=[peer(2, "tcp")])
    client.net.send(1, "ipn:2.1")
    assert client.send(b"") == b""


def test_with_discovery_off_an_inbound_peer_can_send_but_gets_nothing():
    client = InboundPeer(discover=False)
    client.net.send(1, "ipn:7.1")
    assert client.send(segment(3, 0, BUNDLE)) == ack(3, 0, len(BUNDLE))


def header_v3(flags):
    return b"dtn!\x03" + bytes([flags]) + b"\x00\x00\x07ipn:7.0"


@pytest.mark.parametrize(("flags", "answers"), [(0x5, b"\x20%c\x30"), (0x1, b"\x20%c\x20\x04")])
def test_version_3_acknowledges_and_refuses_if_the_peer_supports_it(flags, answers):
    client = InboundPeer(header_v3(flags))
    assert client.greeting == b"dtn!\x03\x05\x00\x1e\x07ipn:1.0"
    assert client.send(bytes([0x13, len(BUNDLE)]) + BUNDLE + b"\x13\x04junk") == answers % len(BUNDLE)


def test_version_3_with_no_refusal_closes_rather_than_acknowledge_what_it_cannot_store():
    client = InboundPeer(header_v3(0x1), quota=1000)
    client.net.send(1, "ipn:1.1", bytes(900))
    assert client.send(bytes([0x13, len(BUNDLE)]) + BUNDLE) == b"\x52\x02"


def test_version_3_takes_acknowledgments_within_a_segment_as_ion_sends_them():
    client = InboundPeer(header_v3(0x1))
    client.net.send(1, "ipn:7.1")
    length = client.send(b"")[1]
    client.send(b"\x20\x0a")
    assert client.net.disks[1].records
    client.send(bytes([0x20, length]))
    assert not client.net.disks[1].records


def test_two_agents_set_to_version_3_pass_bundles():
    net = Net(both_ways(1, 2, 0, 99))
    net.add(1, peer=[peer(2, "tcp", version=3)])
    net.add(2)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(100_000))
    net.run_to(5)
    assert (
        inbox == [noise(100_000)] and not net.disks[1].records and net.written[1, 1].startswith(b"dtn!\x03")
    )


def test_a_peer_that_is_down_is_retried_with_back_off_and_then_served():
    net = Net()
    net.add(1, peer=[peer(2, "tcp")])
    net.send(1, "ipn:2.1")
    net.run_to(100)
    assert len(net.written) == 8  # At 0, 1, 3, 7, 15, 31, 63 and 95 s.
    assert (
        net.show(1)[0]["why"] == "the best route is by ipn:2.0, which cannot be reached: Connection refused"
    )
    net.add(2)
    net.run_to(130)
    assert net.disks[2].records and not net.disks[1].records


def test_a_peer_that_turns_out_to_be_another_node_gets_nothing():
    net = Net()
    net.add(1, peer=[peer(2, "tcp") | {"node": 5}])
    net.add(2)
    net.send(1, "ipn:5.1")
    net.run_to(10)
    assert "[fd00::2]:4556 is ipn:2.0" in net.show(1)[0]["why"] and not net.disks[2].records


def test_version_3_takes_no_acknowledgment_after_a_refusal_that_could_refer_to_either_of_two_bundles():
    client = InboundPeer(header_v3(0x5))
    for payload in (noise(300_000), b"one", b"two"):
        client.net.send(1, "ipn:7.1", payload)
    sent = client.send(b"")
    length = len(sent) - sent.rindex(b"\x9f\x89\x07")
    # The first bundle, of two segments, is refused once. So is the second, and the third is accepted.
    client.send(bytes([0x32, 0x32, 0x20, length]))
    assert any(b"one" in record.data[-12:] for record in client.net.disks[1].records.values())


def test_a_peer_that_sends_and_never_reads_is_disconnected(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.tcpcl.session._MAX_UNREAD_BYTES", 1000)
    client = InboundPeer()
    client.send(segment(2, 0, b""))
    assert len(client.send(segment(0, 0, b"") * 100)) == 1800
    client.net.call(1, lambda agent: agent.set_stream_congested(client.stream, True))
    assert len(client.send(segment(0, 0, b"") * 100)) < 1100
    assert client.send(segment(0, 0, b"")) == b""


def test_an_inbound_peer_that_later_appears_in_the_lsdb_leaves_no_contact_when_it_closes():
    client = InboundPeer()
    agent = client.net.nodes[1].dtn
    flooded = replace(agent.plan.current.peers["7"], is_discovered=False, is_withdrawn=True)
    agent.plan._flooded = lambda: ContactPlanState(peers={"7": flooded})
    client.net.call(1, lambda _: agent.plan_changed())
    client.send(b"")
    client.net.call(1, lambda _: agent.stream_closed(client.stream, "it closed the connection"))
    client.send(b"")
    assert client.net.show(1, "contacts") == []


def test_a_peer_that_used_version_3_and_now_answers_with_4_is_offered_4_again():
    net = Net()
    net.add(1, peer=[peer(2, "tcp")])
    net.add(2)
    net.nodes[2].dtn.receive_stream = lambda *_: None
    net.send(1, "ipn:2.1")
    for stream, answer in [(1, header_v3(0x5)), (2, HEADER)]:
        net.run_to(stream / 10)
        net.call(1, lambda agent, stream=stream, answer=answer: agent.receive_stream(stream, answer))
    net.run_to(5)
    assert [net.written[1, stream][4] for stream in (1, 2, 3)] == [4, 3, 4]


def test_an_inbound_peer_that_wants_no_keepalives_is_disconnected_after_ten_minutes_of_silence():
    client = InboundPeer()
    assert client.send(b"", wait=500) == b""
    assert client.send(segment(3, 0, BUNDLE), wait=590) == ack(3, 0, len(BUNDLE))
    assert client.send(b"", wait=20) == bytes([5, 0, 1])  # SESS_TERM, for an idle timeout


def test_the_257th_inbound_connection_is_closed_until_another_ends():
    client = InboundPeer()

    def is_accepted():
        client.stream = client.net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50000)))
        return client.send(HEADER, wait=0) == HEADER

    assert [is_accepted() for _ in range(256)] == [True] * 255 + [False]
    assert client.net.counter(1, "dropped_tcpcl_busy") == 1
    client.net.call(1, lambda agent: agent.stream_closed(1, "it closed the connection"))
    assert is_accepted()


def test_sessions_together_hold_no_more_than_two_of_the_largest_bundles():
    client, answers = InboundPeer(largest_bundle=1000), []
    for _ in range(3):
        client.stream = client.net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50000)))
        client.send(OPENING)
        answers.append(client.send(segment(2, 0, bytes(900))))
    assert answers == [ack(2, 0, 900), ack(2, 0, 900), refuse(2, 0)]


def test_reserved_flags_do_not_keep_a_full_store_from_acknowledging_a_duplicate():
    client, bundle = InboundPeer(quota=1000), forge(ipn(1, 1), bytes(2000))
    client.net.disks[1].was_delivered = lambda _: True
    assert client.send(segment(0x83, 0, bundle)) == ack(0x83, 0, len(bundle))
