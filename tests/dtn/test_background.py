"""A large backlog is processed in slices, with the same result as a small one."""

from collections import Counter

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.wire.eid import Eid
from tests.dtn.cla.test_tcpcl import OPENING
from tests.dtn.forge import forge, ipn
from tests.dtn.net import Net, both_ways, peer

COUNT = 1000
PAYLOADS = [number.to_bytes(2) for number in range(COUNT)]


def backlog(net, to, **options):
    for payload in PAYLOADS:
        net.send(1, to, payload, **options)
    net.run_to(1)


def states(net):
    return Counter(row["state"] for row in net.show(1))


def test_a_bundle_sent_while_the_store_is_restored_waits_and_obeys_the_quota():
    net = Net()
    net.add(1)
    backlog(net, "ipn:1.1")
    net.add(1, quota=net.nodes[1].dtn.stored_bytes + 200)
    assert 0 < states(net)["delivery"] < COUNT
    fits, overflows = net.send(1, "ipn:1.1", b"new"), net.send(1, "ipn:1.1", bytes(300))
    assert fits == overflows == []
    net.run_to(2)
    inbox = net.listen(1, "ipn:1.1")
    net.run_to(3)
    assert (inbox, overflows) == ([*PAYLOADS, b"new"], [None])


def test_limbo_is_emptied_in_slices_and_so_is_the_queue_of_a_neighbor_that_leaves():
    net = Net()
    net.add(1)
    backlog(net, "ipn:7.1")
    stream = net.call(1, lambda agent: agent.accept_stream(ClaAddress("fd00::7", 50000)))
    net.call(
        1, lambda agent: (agent.receive_stream(stream, OPENING), agent.set_stream_congested(stream, True))
    )
    assert 0 < states(net)["limbo"] < COUNT
    net.run_to(2)
    assert states(net) == {"queued": COUNT}
    # No contact is predicted, so the neighbor leaves the plan completely.
    net.nodes[1].dtn.plan.learn = lambda _: None
    net.call(1, lambda agent: agent.stream_closed(stream, "it closed the connection"))
    assert 0 < states(net)["queued"] < COUNT
    net.run_to(3)
    assert states(net) == {"limbo": COUNT}


def test_a_backlog_that_misses_its_contact_takes_the_next():
    net = Net(both_ways(1, 2, 10, 20) + both_ways(1, 2, 50, 60))
    net.add(1, peer=[peer(2, "tcp")])
    backlog(net, "ipn:2.1")
    net.run_to(30)
    net.add(2, peer=[peer(1, "tcp")])
    inbox = net.listen(2, "ipn:2.1")
    net.run_to(60)
    assert sorted(inbox) == PAYLOADS and not net.disks[1].records


def test_a_backlog_expires_in_slices():
    net = Net()
    net.add(1)
    backlog(net, "ipn:7.1", lifetime=5)
    net.run_to(5)
    assert 0 < len(net.disks[1].records) < COUNT
    net.run_to(5.1)
    assert not net.disks[1].records


def in_fragments(lifetime_ms=3_600_000):
    """Return a network in which node 1 holds a bundle in many fragments, followed by a small bundle."""
    net = Net()
    net.add(1)
    for index, payload in enumerate(PAYLOADS):
        net.inject(1, forge(ipn(1, 1), payload, extent=(2 * index, 2 * COUNT), lifetime=lifetime_ms))
    net.inject(1, forge(ipn(1, 1), b"next", sequence=1))
    return net


def take(net, handler):
    net.call(1, lambda agent: agent.take(Eid("1", 1), handler))


def test_many_fragments_are_reassembled_in_slices_and_delivered_in_order():
    net, taken = in_fragments(), []
    for _ in range(2):
        take(net, taken.append)
    assert taken == []
    net.run_to(1)
    assert [each.payload for each in taken] == [b"".join(PAYLOADS), b"next"]


def test_a_bundle_whose_application_leaves_during_reassembly_goes_to_the_next_one():
    net, left, taken = in_fragments(), [], []
    take(net, left.append)
    net.call(1, lambda agent: agent.stop_waiting(Eid("1", 1), left.append))
    net.run_to(1)
    take(net, taken.append)
    net.run_to(2)
    assert (left, [each.payload for each in taken]) == ([], [b"".join(PAYLOADS)])


def test_a_bundle_that_expires_during_reassembly_does_not_block_the_next():
    net, taken = in_fragments(lifetime_ms=5000), []
    net.run_to(5 - 2e-6)
    take(net, taken.append)
    net.run_to(6)
    assert [each.payload for each in taken] == [b"next"]


def test_large_bundles_that_are_fragmented_together_are_not_read_again_for_each_fragment(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.storage.manager._CACHE_BYTES", 50_000)
    net, reads = Net(), []
    net.add(1, peer=[peer(far, "udp", datagram=1000) for far in (2, 3)])
    disk = net.disks[1]
    disk.read = lambda number: reads.append(number) or disk.records[number]
    for far in (2, 3):
        net.send(1, f"ipn:{far}.1", bytes(100_000))
    net.run_to(5)
    assert len(net.datagrams) > 200 and not disk.records and len(reads) <= 2
