"""A bundle waits out an outage without using up its hop limit, and still takes a way around that works."""

from itertools import combinations, pairwise

import pytest

from tests.dtn.forge import block, forge, ipn
from tests.dtn.net import Net, both_ways, noise, peer

DAY = 86400
SLOW = {"retry": 10}
"""A longer retry interval, so that hours of probes take little time to simulate."""


def always(*pairs):
    return [contact for pair in pairs for contact in both_ways(*pair, 0, 30 * DAY)]


def stations(count, protocol="tcp", is_mesh=False, **keys):
    """Return a ring of stations that each have a contact with node 9, which is switched off."""
    numbers = range(1, count + 1)
    ring = combinations(numbers, 2) if is_mesh or count == 2 else pairwise([*numbers, 1])
    contacts = always(*ring, *((number, 9) for number in numbers))
    net = Net.planned(contacts, protocol, dict.fromkeys(numbers, keys))
    inbox = net.listen(9, "ipn:9.1")
    net.crash(9)
    return net, inbox


def restore_only(net, station):
    """Start node 9 so that only one station can reach it."""
    delay = net._link_delay
    net._link_delay = lambda a, b: None if 9 in (a, b) and station not in (a, b) else delay(a, b)
    net.boot(9)


def total(net, counter):
    return sum(net.counter(number, counter) for number in net.nodes)


def deletions(net):
    return [line for line in net.log if "hop limit" in line]


@pytest.mark.parametrize("hop_limit", [1, 2, 3, 8, 128])
@pytest.mark.parametrize(("count", "is_mesh"), [(2, False), (3, False), (6, False), (5, True)])
def test_a_bundle_waits_for_a_destination_that_is_down(count, is_mesh, hop_limit):
    net, inbox = stations(count, is_mesh=is_mesh)
    net.send(1, "ipn:9.1", hop_limit=hop_limit)
    net.run_to(1800)
    net.boot(9)
    net.run_to(1800 + 33)
    assert (inbox, deletions(net)) == ([b"hello"], [])
    net.run_to(2000)
    assert not any(disk.records for disk in net.disks.values())


@pytest.mark.parametrize(
    ("protocol", "options"),
    [("ltp", {}), ("udp", {"custody": True}), ("tcp", {"critical": True}), ("tcp", {"source": "dtn:none"})],
)
def test_every_kind_of_bundle_waits(protocol, options):
    net, inbox = stations(3, protocol)
    net.send(1, "ipn:9.1", noise(150_000), hop_limit=12, **options)
    net.run_to(1800)
    net.boot(9)
    net.run_to(2000)
    assert (inbox, deletions(net)) == ([noise(150_000)], [])


def test_the_number_of_attempts_grows_with_the_logarithm_of_the_outage():
    net, _ = stations(2, **SLOW)
    net.send(1, "ipn:9.1")
    net.run_to(DAY)
    assert (
        total(net, "bundles_forwarded") <= 2 * 12
    )  # The first wait is 100 s, and 100 s * 2^10 is over a day.
    assert sum(len(disk.records) for disk in net.disks.values()) == 1


@pytest.mark.parametrize("hop_limit", [3, 8, 128])
@pytest.mark.parametrize(("count", "station"), [(2, 1), (2, 2), (4, 1), (4, 2), (4, 3), (4, 4)])
def test_a_bundle_finds_the_only_station_whose_link_recovers(count, station, hop_limit):
    net, inbox = stations(count)
    net.send(1, "ipn:9.1", hop_limit=hop_limit)
    net.run_to(1000)
    restore_only(net, station)
    net.run_to(2100)
    assert inbox == [b"hello"]


@pytest.mark.parametrize(("count", "station", "hop_limit"), [(2, 2, 2), (2, 2, 128), (6, 4, 4), (6, 4, 128)])
def test_a_bundle_goes_around_a_failed_link_at_once(count, station, hop_limit):
    net, _ = stations(count)
    restore_only(net, station)
    net.send(1, "ipn:9.1", hop_limit=hop_limit)
    net.run_to(1)
    assert len(net.times("ipn:9.1")) == 1


def test_a_bundle_backs_out_of_two_dead_ends_and_takes_the_long_way():
    net = Net.planned(always((1, 2), (2, 8), (1, 3), (3, 8), (8, 9), *pairwise([1, 4, 5, 6, 9])), "tcp")
    net.crash(8)
    inbox = net.listen(9, "ipn:9.1")
    net.send(1, "ipn:9.1")
    net.run_to(11)  # Each dead end holds it for five times `retry`.
    assert inbox == [b"hello"]


@pytest.mark.parametrize("station", [1, 2])
def test_restarts_do_not_use_up_the_hop_limit(station):
    net, inbox = stations(2)
    net.send(1, "ipn:9.1", hop_limit=20)
    for step in range(1, 60):
        net.run_to(step * 12)
        net.crash(victim := 1 + step % 2)
        net.boot(victim)
    restore_only(net, station)
    net.run_to(800)
    assert (inbox, deletions(net)) == ([b"hello"], [])


def test_a_bundle_that_has_used_half_its_hop_limit_stays_where_its_route_is_blocked():
    net, inbox = stations(2)
    net.inject(1, forge(ipn(9, 1), b"hello", block(10, 2, [128, 64]), source=ipn(7, 1)))
    net.run_to(1000)
    assert [len(net.disks[number].records) for number in (1, 2)] == [1, 1]
    restore_only(net, 1)
    net.run_to(1033)
    assert inbox == [b"hello"]


@pytest.mark.parametrize("keys", [{"default": True}, {"serves": [9]}])
@pytest.mark.parametrize(("count", "station"), [(2, 1), (2, 2), (3, 1), (3, 2), (3, 3)])
def test_a_loop_of_gateways_holds_a_bundle_until_its_destination_connects(count, station, keys):
    net = Net()
    for number in range(1, count + 1):
        net.add(number, peer=[peer(number % count + 1, "tcp", **keys)])
    net.send(1, "ipn:9.1")
    net.run_to(3600)
    net.add(9, peer=[peer(station, "tcp", discover=True)])
    inbox = net.listen(9, "ipn:9.1")
    net.run_to(7300)
    assert (inbox, deletions(net)) == ([b"hello"], [])


@pytest.mark.parametrize("protocol", ["tcp", "ltp", "udp"])
def test_bundles_for_a_full_relay_wait_where_they_are(protocol):
    contacts = always((1, 2), (1, 3), (2, 3)) + both_ways(3, 9, 3000, 3600)
    net = Net.planned(contacts, protocol, {3: {"quota": 5000}})
    inbox = net.listen(9, "ipn:9.1")
    for index in range(6):
        net.send(1, "ipn:9.1", bytes([index]) * 2000, custody=True)
    net.run_to(2999)
    assert (len(net.disks[1].records), net.counter(2, "bundles_received")) == (4, 0)
    net.run_to(3600)
    assert len(inbox) == 6


def test_a_slower_route_is_taken_if_only_it_is_within_the_hop_limit():
    net = Net.planned(always((1, 2), (2, 3), (3, 9), (1, 4)) + both_ways(4, 9, 50, 60))
    net.listen(9, "ipn:9.1")
    for hop_limit in (1, 2, 3):
        net.send(1, "ipn:9.1", hop_limit=hop_limit)
    net.run_to(99)
    assert net.times("ipn:9.1") == pytest.approx([0, 50], abs=0.1)
    assert [row["why"] for row in net.show(1)] == ["the best route has more hops than its hop limit allows"]


def test_a_foreign_bundle_with_one_hop_left_takes_no_detour():
    net, inbox = stations(2)
    net.inject(1, forge(ipn(9, 1), b"hello", block(10, 2, [30, 29]), source=ipn(7, 1)))
    net.run_to(600)
    net.boot(9)
    net.run_to(640)
    assert (inbox, net.counter(2, "bundles_received")) == ([b"hello"], 0)


def test_a_bundle_that_waits_for_a_detour_takes_the_direct_link_when_it_recovers():
    net = Net.planned(always((1, 9), (2, 9)) + both_ways(1, 2, DAY, 2 * DAY), "tcp")
    inbox = net.listen(9, "ipn:9.1")
    net.crash(9)
    net.send(1, "ipn:9.1")
    net.run_to(100)
    net.boot(9)
    net.run_to(133)
    assert inbox == [b"hello"]


def test_a_bundle_that_came_back_tries_again_instead_of_waiting_for_a_much_later_contact():
    net = Net.planned(always((1, 2), (2, 9)) + both_ways(1, 9, DAY, 2 * DAY), "tcp")
    inbox = net.listen(9, "ipn:9.1")
    net.crash(9)
    net.send(1, "ipn:9.1")
    net.run_to(100)
    net.boot(9)
    net.run_to(210)
    assert inbox == [b"hello"]


@pytest.mark.parametrize("start", [1100, 1500, 1900])
def test_a_hold_down_does_not_make_a_bundle_miss_the_last_contact(start):
    contacts = always((1, 2)) + both_ways(1, 9, 0, 1000) + both_ways(2, 9, start, start + 20)
    net = Net.planned(contacts, "tcp")
    inbox = net.listen(9, "ipn:9.1")
    net.crash(9)
    net.send(1, "ipn:9.1")
    net.run_to(1050)
    net.boot(9)
    net.run_to(2000)
    assert inbox == [b"hello"]


def test_a_bundle_that_comes_back_much_later_tries_the_best_neighbor_again():
    """Node 3 has the better route, and the longer link. Node 2 must not get the bundle back for being nearer."""
    links = [(1, 2, 0.03), (1, 3, 0.06), (3, 9, 0.01), (2, 9, 0.5)]
    net = Net([contact for a, b, delay in links for contact in both_ways(a, b, 0, DAY, delay=delay)])
    net.add(1, peer=[peer(2, "udp"), peer(3, "udp")])
    for time, previous, hops in ((0, 7, 1), (1, 3, 3), (1000, 2, 5)):
        net.run_to(time)
        net.inject(1, forge(ipn(9, 1), b"hello", block(6, 2, ipn(previous, 0)), block(10, 3, [128, hops])))
    net.run_to(1100)
    assert [receiver for _, _, receiver, _, _ in net.datagrams] == [3, 2, 3]
