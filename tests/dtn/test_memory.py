"""Memory is freed without the garbage collector, which cannot be relied on because the daemon freezes a backlog."""

import gc
import tracemalloc
from contextlib import contextmanager

import pytest

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.wire import ltp
from tests.dtn.cla.test_tcpcl import InboundPeer, segment
from tests.dtn.net import Net, both_ways

MEGABYTE = 10**6


@pytest.fixture(autouse=True)
def no_collector():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


@contextmanager
def keeping_under(size):
    tracemalloc.start()
    try:
        yield
        assert tracemalloc.get_traced_memory()[0] < size
    finally:
        tracemalloc.stop()


def receive_segment(net, part):
    data = ltp.encode((7, 1), part)
    net.call(1, lambda agent: agent.receive_datagram("ltp", ClaAddress("fd00::7", 1113), data))


@pytest.mark.parametrize("protocol", ["tcp", "ltp", "udp"])
def test_forwarded_bundles_leave_no_reference_cycles(protocol):
    net = Net.planned(both_ways(1, 2, 0, 900), protocol)
    for _ in range(200):
        net.send(1, "ipn:2.1", custody=True)
    net.run_to(100)
    assert len(net.disks[2].records) == 200 and not net.disks[1].records
    assert gc.collect() < 200


def test_a_tcpcl_session_that_is_closed_frees_its_incomplete_bundle():
    client = InboundPeer()
    with keeping_under(MEGABYTE / 2):
        client.send(segment(2, 0, bytes(MEGABYTE)))
        client.net.call(1, lambda agent: agent.stream_closed(client.stream, "it closed the connection"))


def test_tiny_tcpcl_segments_take_little_more_than_their_bytes():
    client = InboundPeer()
    client.send(segment(2, 0, b""))
    with keeping_under(60_000):
        for _ in range(50):
            client.send(segment(0, 0, b"abcd") * 100, wait=0)


def test_an_ltp_block_that_its_sender_cancels_is_freed():
    net = Net()
    net.add(1)
    receive_segment(net, ltp.Data(ltp.RED, 0, b"x"))
    with keeping_under(MEGABYTE / 2):
        receive_segment(net, ltp.Data(ltp.CHECKPOINT, 9, bytes(MEGABYTE), 1))
        receive_segment(net, ltp.Signal(ltp.SENDER_CANCEL))


def test_the_reports_on_an_ltp_block_count_toward_the_memory_that_blocks_may_take(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.ltp.receiver._EXTRA_MEMORY_BYTES", 100_000)
    net = Net()
    net.add(1, largest_bundle=1000)
    for offset in range(0, 200, 2):
        receive_segment(net, ltp.Data(ltp.RED, offset, b"x"))
    assert not net.counter(1, "ltp_sessions_canceled")
    for checkpoint in range(1, 20):
        receive_segment(net, ltp.Data(ltp.END_OF_RED_BLOCK, 198, b"x", checkpoint))
    assert net.counter(1, "ltp_sessions_canceled") == 1


def test_refusals_are_remembered_for_the_latest_destinations_only(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.forwarding.limbo._MAX_DESTINATIONS", 2)
    net = Net()
    net.add(1)
    refusals = net.nodes[1].dtn.forwarder.selector.refusals
    for destination in "567":
        refusals.refused(destination, "2")
    assert [list(refusals.excluded(destination)) for destination in "567"] == [[], ["2"], ["2"]]
