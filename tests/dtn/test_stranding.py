"""A bundle does not wait for a later contact, or for a hold-down, long after a route has become usable."""

import pytest

from tests.dtn.net import Net, both_ways, noise
from tests.dtn.test_hop_limit import DAY, always, restore_only, stations, total

CLAS = [("ltp", {}), ("udp", {"custody": True})]


def test_a_bundle_on_a_slow_detour_goes_back_once_the_direct_link_has_recovered():
    net = Net.planned(always((1, 9), (1, 2)) + both_ways(2, 9, DAY, 2 * DAY), "tcp")
    inbox = net.listen(9, "ipn:9.1")
    net.crash(9)
    net.send(1, "ipn:9.1")
    net.run_to(100)
    assert len(net.disks[2].records) == 1
    net.boot(9)
    net.run_to(300)
    assert inbox == [b"hello"]


def test_a_bundle_does_not_go_back_if_it_could_not_return_for_its_contact():
    contacts = always((1, 9)) + both_ways(1, 2, 0, 10) + both_ways(2, 9, 1000, 1100)
    net = Net.planned(contacts + both_ways(1, 2, 500, 510), "tcp")
    inbox = net.listen(9, "ipn:9.1")
    restore_only(net, 2)
    net.send(1, "ipn:9.1")
    net.run_to(1100)
    assert (inbox, net.counter(1, "bundles_received")) == ([b"hello"], 0)


def test_a_bundle_on_its_best_route_is_not_rerouted_while_it_waits():
    net = Net.planned(always((1, 2)) + both_ways(1, 9, 5000, 6000) + both_ways(2, 9, 4000, 6000))
    net.listen(9, "ipn:9.1")
    net.send(1, "ipn:9.1")
    net.run_to(6000)
    assert net.times("ipn:9.1") == pytest.approx([4000], abs=1)
    assert total(net, "bundles_reforwarded_replanned") == 0


def test_a_stalled_transfer_takes_another_route_when_its_exclusion_ends():
    contacts = always((1, 2), (2, 3), (3, 4), (4, 9)) + both_ways(1, 9, 0, 2) + both_ways(1, 9, DAY, 2 * DAY)
    net = Net.planned(contacts)
    inbox = net.listen(9, "ipn:9.1")
    net.drops = lambda a, b, _: (a, b) == (1, 9)
    net.send(2, "ipn:9.1")
    net.run_to(30)
    assert inbox == [b"hello"]


@pytest.mark.parametrize(("protocol", "options"), CLAS)
@pytest.mark.parametrize("is_lost", [True, False])
def test_a_bundle_that_is_sent_as_its_link_goes_down_does_not_wait_for_the_next_pass(
    protocol, options, is_lost
):
    contacts = both_ways(1, 9, 0, 100, delay=1) + both_ways(1, 9, DAY, 2 * DAY, delay=1)
    net = Net.planned([*contacts, *both_ways(1, 2, 200, DAY), *always((2, 9))], protocol)
    inbox = net.listen(9, "ipn:9.1")
    net.drops = lambda a, b, _: is_lost and (a, b) == (1, 9)
    net.run_to(99.5)
    net.send(1, "ipn:9.1", **options)
    net.run_to(400)
    assert (inbox, net.disks[1].records) == ([b"hello"], {})


@pytest.mark.parametrize(("protocol", "options"), CLAS)
def test_a_bundle_is_not_sent_again_while_its_answer_is_on_a_long_link(protocol, options):
    contacts = both_ways(1, 9, 0, 700, delay=600) + both_ways(1, 9, DAY, 2 * DAY, delay=600)
    net = Net.planned([*contacts, *always((1, 2)), *both_ways(2, 9, 2000, DAY)], protocol)
    inbox = net.listen(9, "ipn:9.1")
    net.send(1, "ipn:9.1", **options)
    net.run_to(3000)
    assert (inbox, net.counter(2, "bundles_received")) == ([b"hello"], 0)


def test_a_step_forward_of_the_clock_does_not_lengthen_a_hold_down():
    net, inbox = stations(2)
    net.send(1, "ipn:9.1", lifetime="7d")
    net.run_to(100)
    net.now += DAY
    net._queue.clear()
    net._wakes = dict.fromkeys(net._wakes)
    for number in (1, 2):
        net.nodes[number].retime(net.now, DAY)
        net.call(number, lambda _: None)
    net.run_to(DAY + 200)
    restore_only(net, 1 if net.disks[2].records else 2)
    net.run_to(DAY + 500)
    assert inbox == [b"hello"]


def test_a_probe_that_waits_for_a_contact_does_not_block_other_routes_to_a_node_that_was_full():
    contacts = always((1, 2), (2, 9)) + both_ways(1, 9, 0, 50) + both_ways(1, 9, DAY, 2 * DAY)
    net = Net.planned(contacts, "ltp", {9: {"quota": 5000}})
    net.send(9, "ipn:9.2", noise(4000))
    net.send(1, "ipn:9.1", noise(2000), hop_limit=1)
    net.run_to(60)
    net.listen(9, "ipn:9.2")
    inbox = net.listen(9, "ipn:9.1")
    net.run_to(70)
    net.send(1, "ipn:9.1", b"hello")
    net.run_to(72)
    assert inbox == [b"hello"]


@pytest.mark.parametrize(("relay_until", "holder_at_100_s"), [(9000, 1), (300, 2)])
def test_a_bundle_waits_for_a_full_destination_unless_its_other_route_would_close(
    relay_until, holder_at_100_s
):
    contacts = both_ways(1, 3, 0, 600) + both_ways(1, 2, 0, relay_until) + both_ways(2, 3, 1000, 2000)
    net = Net.planned(contacts, keys={3: {"quota": 3000}})
    for payload in (b"a", b"b"):
        net.send(1, "ipn:3.1", payload * 2000)
    net.run_to(100)
    assert [n for n in (1, 2) if net.disks[n].records] == [holder_at_100_s]
    assert bool(net.counter(2, "bundles_received")) == (holder_at_100_s == 2)
    net.run_to(900)
    inbox = net.listen(3, "ipn:3.1")
    net.run_to(1100)
    assert inbox == [b"a" * 2000, b"b" * 2000]
