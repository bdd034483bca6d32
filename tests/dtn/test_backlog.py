"""A large backlog is gone through a slice at a time, and comes out as a small one would."""

from collections import Counter

from spaceospf.dtn.context import Place
from tests.dtn.net import Net, both_ways, peer
from tests.dtn.test_tcpcl import OPENING

COUNT = 1000
PAYLOADS = [number.to_bytes(2) for number in range(COUNT)]


def backlog(net, to, **options):
    for payload in PAYLOADS:
        net.send(1, to, payload, **options)
    net.run_to(1)


def states(net):
    return Counter(row["state"] for row in net.show(1))


def test_what_comes_while_the_store_is_read_waits_its_turn_and_keeps_to_the_quota():
    net = Net()
    net.add(1)
    backlog(net, "ipn:1.1")
    net.add(1, quota=net.nodes[1].dtn.depot.used + 200)
    assert 0 < states(net)["delivery"] < COUNT
    fits, overflows = net.send(1, "ipn:1.1", b"new"), net.send(1, "ipn:1.1", bytes(300))
    assert fits == overflows == []
    net.run_to(2)
    inbox = net.listen(1, "ipn:1.1")
    net.run_to(3)
    assert (inbox, overflows) == ([*PAYLOADS, b"new"], [None])


def test_limbo_is_emptied_in_slices_and_so_is_the_queue_of_a_neighbour_that_leaves():
    net = Net()
    net.add(1)
    backlog(net, "ipn:7.1")
    stream = net.call(1, lambda agent: agent.tcp.accept(Place("fd00::7", 50000)))
    net.call(1, lambda agent: (agent.tcp.receive(stream, OPENING), agent.tcp.set_congested(stream, True)))
    assert 0 < states(net)["limbo"] < COUNT
    net.run_to(2)
    assert states(net) == {"queued": COUNT}
    net.nodes[1].dtn.plan.learn = lambda _: None  # No meeting is predicted, so the neighbour is quite gone.
    net.call(1, lambda agent: agent.tcp.closed(stream, "it hung up"))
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
