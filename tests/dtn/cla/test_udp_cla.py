"""The UDP CLA (RFC 7122). 1,232 bytes is the minimum IPv6 MTU, less the IPv6 and UDP headers."""

import pytest

from spaceospf.dtn.actions import ClaAddress
from tests.dtn.forge import NONE, block, forge, ipn
from tests.dtn.net import Net, both_ways, noise, peer


def sizes(net, sender):
    return [len(data) for _, a, _, _, data in net.datagrams if a == sender]


def pair(**keys):
    net = Net()
    net.add(1, peer=[peer(2, "udp", **keys)])
    net.add(2)
    return net, net.listen(2, "ipn:2.1")


@pytest.mark.parametrize("custody", [False, True])
def test_fragments_fit_the_minimum_mtu_and_relays_do_not_cut_them_again(custody):
    net = Net.planned([c for n in (1, 2, 3) for c in both_ways(n, n + 1, 0, 900)], "udp")
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1", noise(100_000), custody=custody)
    net.run_to(60)
    assert inbox == [noise(100_000)]
    assert max(len(data) for *_, data in net.datagrams) <= 1232
    assert len(net.bundles(1, 2)) == len(net.bundles(3, 4)) < 110


@pytest.mark.parametrize(
    "bundle",
    [
        forge(ipn(2, 1), noise(60_000), flags=0x4),
        forge(ipn(2, 1), noise(60_000), flags=0x4, source=NONE),
        forge(ipn(2, 1), noise(60_000), block(200, 2, bytes(1000), flags=0x1)),
        forge(ipn(2, 1), noise(60_000), block(200, 2, bytes(3000))),
    ],
    ids=["must not fragment", "anonymous", "little room for payload", "no room for payload"],
)
def test_a_bundle_that_cannot_be_fragmented_to_the_mtu_goes_in_one_datagram(bundle):
    net, inbox = pair()
    net.inject(1, bundle)
    net.run_to(5)
    assert inbox == [noise(60_000)] and len(sizes(net, 1)) == 1


def test_a_configured_datagram_size_is_used():
    net, inbox = pair(datagram=9000)
    net.send(1, "ipn:2.1", noise(20_000))
    net.run_to(5)
    assert inbox == [noise(20_000)] and len(sizes(net, 1)) == 3 and max(sizes(net, 1)) <= 9000


@pytest.mark.parametrize("protocol", ["udp", "ltp"])
def test_a_keepalive_is_counted_and_not_answered(protocol):
    net, _ = pair()
    net.call(2, lambda agent: agent.receive_datagram(protocol, ClaAddress("fd00::1", 1113), bytes(4)))
    net.run_to(5)
    assert net.counter(2, f"{protocol}_keepalives") == 1 and not net.datagrams
    assert not [name for name in net.nodes[2].log.counters if name.startswith("dropped")]
