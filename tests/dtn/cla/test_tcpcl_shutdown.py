"""The SHUTDOWN message of TCPCL version 3 (RFC 7242 4, 6.1), with its bytes written out from the RFC."""

import pytest

from spaceospf.dtn.actions import ClaAddress, Connect
from tests.dtn.cla.test_tcpcl import BUNDLE, HEADER, InboundPeer, header_v3, init
from tests.dtn.net import Net, both_ways, noise, peer

BUSY, BUSY_FOR_AN_HOUR, NEVER = b"\x52\x02", b"\x53\x02\x9c\x10", b"\x51\x00"


class RefusingNet(Net):
    """Node 1 has a bundle for node 7, which answers each connection with `answer`. `calls` holds their times."""

    def __init__(self, answer, contacts=(), others=(), **keys):
        super().__init__(contacts)
        self.answer, self.calls = answer, []
        self.add(1, peer=[peer(7, "tcp", **{"version": 3, **keys}), *others])
        self.send(1, "ipn:7.1", lifetime="30d")

    def _run_action(self, number, action):
        if isinstance(action, Connect) and (number, action.address.host) == (1, "fd00::7"):
            self.calls.append(round(self.now - self.start))
            self._later(self.delay, 1, lambda agent: agent.receive_stream(action.stream, self.answer))
        else:
            super()._run_action(number, action)

    def connect_from(self, host, data):
        stream = self.call(1, lambda agent: agent.accept_stream(ClaAddress(host, 50000)))
        for byte in data:
            self.call(1, lambda agent, byte=byte: agent.receive_stream(stream, bytes([byte])))
        return stream


@pytest.mark.parametrize("keys", [{}, {"version": 4}, {"discover": True}])
@pytest.mark.parametrize("flags", [0x0, 0x5])
@pytest.mark.parametrize("shutdown", [BUSY_FOR_AN_HOUR, b"\x51\x9c\x10"])
def test_no_connection_is_made_during_the_reconnection_delay(shutdown, flags, keys):
    net = RefusingNet(header_v3(flags) + shutdown, **keys)
    net.run_to(7300)
    assert net.calls == [0, 3600, 7200] and net.disks[1].records


def test_the_delay_outlasts_the_contact():
    net = RefusingNet(
        header_v3(0x5) + BUSY_FOR_AN_HOUR, [c for t in (0, 1000, 5000) for c in both_ways(1, 7, t, t + 100)]
    )
    net.run_to(1050)
    assert net.show(1)[0]["why"].endswith("it asked for a reconnection delay")
    net.run_to(6000)
    assert net.calls == [0, 5000]


@pytest.mark.parametrize("shutdown", [BUSY, BUSY_FOR_AN_HOUR, NEVER])
def test_bundles_take_another_route_from_a_peer_that_refuses_sessions(shutdown):
    contacts = both_ways(1, 7, 0, 900) + both_ways(1, 2, 0, 900) + both_ways(2, 7, 500, 900)
    net = RefusingNet(header_v3(0x5) + shutdown, contacts, [peer(2, "tcp")])
    net.add(2, peer=[peer(7, "tcp")])
    # Node 2 cannot know that our session is refused, so in between it sends the bundle back to try again.
    for time in (3, 505):
        net.run_to(time)
        assert net.disks[2].records and not net.disks[1].records


@pytest.mark.parametrize("shutdown", [NEVER, b"\x51\x81" + b"\xff" * 8 + b"\x7f"])
def test_an_infinite_delay_lasts_until_the_peer_connects(shutdown):
    net = RefusingNet(header_v3(0x5) + shutdown)
    net.run_to(20_000)
    assert net.calls == [0] and any("never to reconnect; let it connect" in line for line in net.log)
    stream = net.connect_from("fd00::7", header_v3(0x5))
    net.run_to(20_001)
    assert b"hello" in net.written[1, stream]
    net.call(1, lambda agent: agent.stream_closed(stream, "it closed the connection"))
    net.run_to(20_100)
    assert len(net.calls) == 2


@pytest.mark.parametrize(("host", "first_call"), [("fd00::7", 3600), ("fd00::99", 10)])
def test_a_delay_on_an_inbound_session_counts_only_from_the_peers_address(host, first_call):
    net = RefusingNet(header_v3(0x5) + NEVER, both_ways(1, 7, 10, 9000))
    net.connect_from(host, header_v3(0x5) + BUSY_FOR_AN_HOUR)
    net.run_to(4000)
    assert net.calls == [first_call]


@pytest.mark.parametrize(
    ("answer", "version"), [(header_v3(0x5) + BUSY, 3), (HEADER + init() + b"\x05\x00\x03", 4)]
)
def test_a_busy_peer_is_retried_with_exponential_back_off_and_one_warning(answer, version):
    net = RefusingNet(answer, version=version)
    net.run_to(100)
    assert net.calls == [0, 1, 3, 7, 15, 31, 63, 95]
    assert [line for line in net.log if "reach" in line] == ["1: ipn:7.0 cannot be reached: it is busy"]


def test_an_acknowledgment_that_follows_a_shutdown_counts():
    client = InboundPeer(header_v3(0x5))
    client.net.send(1, "ipn:7.1")
    length = client.send(b"")[1]
    assert client.send(b"\x50") == b""
    assert client.send(bytes([0x20, length])) == b"\x50" and not client.net.disks[1].records


def test_a_bundle_that_precedes_a_shutdown_is_acknowledged_before_our_shutdown():
    client = InboundPeer(header_v3(0x5))
    client.net.stuck_disks.add(1)
    assert client.send(bytes([0x13, len(BUNDLE)]) + BUNDLE + b"\x50") == b""
    client.net.stuck_disks.clear()
    assert client.send(b"") == bytes([0x20, len(BUNDLE), 0x50])


@pytest.mark.parametrize(("flags", "reply"), [(0x5, b"\x50"), (0x0, b"")])
def test_a_shutdown_stops_a_transfer_and_the_bundle_is_kept(flags, reply):
    client = InboundPeer(header_v3(flags), peer=[{"node": 7, "rate_bps": 8000}])
    client.net.send(1, "ipn:7.1", noise(5000))
    assert 0 < len(client.send(b"", wait=1)) < 5000
    assert client.send(b"\x50", wait=20) == reply and client.net.disks[1].records


def test_our_refusal_of_a_session_gives_a_reason():
    net = RefusingNet(header_v3(0x5).replace(b"ipn:7", b"ipn:8"))
    net.run_to(0.5)
    assert net.written[1, 1].endswith(b"ipn:1.0" + BUSY)
