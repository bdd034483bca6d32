"""A TCPCL peer that keeps its session alive must also make progress, but may do so slowly."""

import pytest

from spaceospf.dtn.actions import ClaAddress
from tests.dtn.cla.test_tcpcl import HEADER, InboundPeer, ack, init, segment
from tests.dtn.net import Net, both_ways, noise, peer

KEEPALIVE, IDLE_TIMEOUT = b"\x04", b"\x05\x00\x01"
OPENING = HEADER + init(keepalive=30)


class Unrecorded(dict):
    """Takes the place of `Net.written`, which is slow for a large bundle."""

    def __missing__(self, key):
        return b""

    def __setitem__(self, key, value):
        pass


def sending(size, opening=OPENING, **peer_keys):
    """Return a peer that node 1 has begun to send a bundle to."""
    client = InboundPeer(opening, peer=[peer(7, "tcp", **peer_keys)])
    client.net.send(1, "ipn:7.1", noise(size))
    return client


def lasts(client, each_second=lambda second: KEEPALIVE, limit=1500):
    """Return for how many seconds the session survives, up to `limit`."""
    for second in range(limit):
        if client.net.counter(1, "tcpcl_stalled"):
            return second
        client.last = client.send(each_second(second), 1)
    return limit


def test_bundles_take_another_route_when_a_neighbor_only_sends_keepalives():
    plan = [*both_ways(1, 2, 0, 9000), *both_ways(2, 4, 0, 9000), *both_ways(1, 3, 0, 9000)]
    net = Net.planned([*plan, *both_ways(3, 4, 20, 9000)], "tcp")
    net.stuck_disks.add(2)
    inbox, payloads = net.listen(4, "ipn:4.1"), [noise(size) for size in range(100, 105)]
    for payload in payloads:
        net.send(1, "ipn:4.1", payload)
    net.run_to(29)
    assert inbox == []
    net.run_to(40)
    assert sorted(inbox) == sorted(payloads) and net.show(1) == []
    assert any("it has acknowledged nothing for" in line for line in net.log)


def test_the_session_of_a_silent_peer_ends_with_a_reason_and_the_bundle_is_kept():
    client = sending(100)
    assert 31 <= lasts(client) <= 36
    assert client.last.endswith(IDLE_TIMEOUT) and len(client.net.show(1)) == 1


def test_neither_new_bundles_nor_repeated_acknowledgments_count_as_progress():
    client = sending(100)

    def repeat(_):
        client.net.send(1, "ipn:7.1")
        return ack(2, 0, 10)

    assert lasts(client, repeat) <= 38


@pytest.mark.parametrize(("size", "limit_s"), [(100, 31), (0, 60)])
def test_time_in_which_this_node_does_not_read_is_not_held_against_the_peer(size, limit_s):
    """The limit is that on progress while a bundle is unacknowledged, and otherwise that on silence."""
    client = sending(size) if size else InboundPeer(OPENING)
    net, begin = client.net, client.net.now - client.net.start
    net.run_to(begin + 20)
    net.call(1, lambda agent: agent.set_reading(False))
    net.run_to(begin + 520)
    net.call(1, lambda agent: agent.set_reading(True))
    net.run_to(begin + 500 + limit_s - 2)
    assert net.nodes[1].dtn.tcpcl.session_with("7")
    net.run_to(begin + 500 + limit_s + 6)
    assert not net.nodes[1].dtn.tcpcl.session_with("7")


def test_an_idle_session_has_no_such_limit():
    assert lasts(InboundPeer(OPENING), limit=300) == 300


def test_the_limit_allows_for_the_delay_and_the_rate_of_the_link():
    assert 31 + 400 <= lasts(sending(100, delay=200)) <= 36 + 400
    assert 31 + 80 <= lasts(sending(900, rate_bps=90)) <= 36 + 100


def test_a_peer_that_acknowledges_a_little_at_a_time_is_kept():
    client = sending(100_000)
    assert lasts(client, lambda second: ack(2, 0, second // 25), 600) == 600


def test_a_peer_gets_time_to_sync_a_large_bundle_to_a_slow_disk():
    client = InboundPeer(OPENING, peer=[peer(7, "tcp")])
    client.net.written = Unrecorded()
    client.net.send(1, "ipn:7.1", bytes(50_000_000), fragment=False)
    client.send(b"", 1)
    client.send(ack(0, 0, 50_000_000))
    assert 31 + 10 <= lasts(client) <= 36 + 10


@pytest.mark.parametrize("opening", [OPENING, b"dtn!\x03\x00\x00\x1e\x07ipn:7.0"])
def test_time_counts_only_once_tcp_stops_delivering_what_was_sent(opening):
    """The link carries 400 bytes a second for 500 s, although no rate is configured, and then nothing."""
    client, keepalive = sending(250_000, opening), KEEPALIVE if opening[4] == 4 else b"\x40"
    client.send(b"")
    client.net.call(1, lambda agent: agent.set_stream_congested(client.stream, True))

    def trickle(second):
        size = 250_000 - 400 * min(second, 500) + second // 30
        client.net.call(1, lambda agent: agent.set_stream_undelivered(client.stream, size))
        return keepalive

    assert 500 + 31 <= lasts(client, trickle) <= 500 + 70
    assert "it has read nothing" in "".join(client.net.log)


@pytest.mark.parametrize(("bytes_per_second", "is_kept"), [(200, True), (1, False)])
def test_an_acknowledgment_may_wait_behind_the_peers_own_data_unless_that_only_drips(
    bytes_per_second, is_kept
):
    client = sending(100)
    client.send(segment(2, 0, bytes(1 << 18))[: -(1 << 18)])
    assert (lasts(client, lambda _: bytes(bytes_per_second), 400) == 400) == is_kept


def test_a_peer_that_ran_out_of_time_gets_twice_as_long_in_its_next_session():
    client = sending(100)
    lasts(client)
    client.net.nodes[1].log.counters.clear()
    client.stream = client.net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50001)))
    sent = client.send(OPENING)
    while noise(100) not in sent:
        assert client.net.now - client.net.start < 100
        sent = client.send(KEEPALIVE, 1)
    assert 62 <= lasts(client) <= 67
