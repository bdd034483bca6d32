"""Fragments of several bundles compete for the store of their destination."""

import pytest

from tests.dtn.forge import forge, ipn
from tests.dtn.net import Net, both_ways, noise


def fragment(sequence, offset, total=4000):
    data = noise(total + sequence)[offset : offset + 1000]
    return forge(ipn(2, 1), data, sequence=sequence, extent=(offset, total))


def test_loss_does_not_fill_a_small_store_with_bundles_that_each_lack_a_fragment():
    net = Net.planned(both_ways(1, 2, 0, 9000), "udp", {2: {"quota": 20_000}})
    net.drops = lambda *_: net.random.random() < 0.1
    sent = [bytes([index]) * 5000 for index in range(12)]
    for payload in sent:
        net.send(1, "ipn:2.1", payload, custody=True)
    net.run_to(100)
    inbox = net.listen(2, "ipn:2.1")
    net.run_to(3000)
    assert sorted(inbox) == sent and not net.disks[1].records


@pytest.mark.parametrize("protocol", ["tcp", "ltp"])
def test_interleaved_fragments_from_a_relay_are_all_reassembled(protocol):
    net = Net.planned(both_ways(1, 2, 0, 9000), protocol, {2: {"quota": 6000}})
    inbox = net.listen(2, "ipn:2.1")
    for offset in range(0, 4000, 1000):
        for sequence in range(4):
            net.inject(1, fragment(sequence, offset))
    net.run_to(3000)
    assert sorted(inbox) == sorted(noise(4000 + sequence)[:4000] for sequence in range(4))


def test_a_fragment_that_nobody_would_send_again_is_stored_if_it_fits():
    net = Net()
    net.add(2, quota=6000)
    inbox = net.listen(2, "ipn:2.1")
    for sequence, start in [(0, 0), (0, 1), (0, 2), (1, 0), (0, 3), (1, 1), (1, 2), (1, 3)]:
        net.inject(2, fragment(sequence, start * 1000))
        net.run_to(net.now - net.start + 1)
    assert inbox == [noise(4000), noise(4001)[:4000]]
