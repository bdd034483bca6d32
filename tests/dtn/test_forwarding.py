"""Forwarding on a static contact plan. The default rate is 1 Mbit/s, which is 125 kB a second."""

import random
from dataclasses import replace

import pytest

from spaceospf.model.contact import Contact
from tests.dtn.net import Net, both_ways, noise, peer

LAYERS = ["ltp", "tcp", "udp"]


def first_hops(net, sender):
    return sorted({receiver for _, a, receiver, _, data in net.datagrams if a == sender and len(data) > 60})


@pytest.mark.parametrize("protocol", LAYERS)
def test_a_bundle_waits_at_each_hop_and_show_gives_the_time(protocol):
    net = Net.planned(both_ways(1, 2, 10, 20) + both_ways(2, 3, 50, 60), protocol)
    inbox = net.listen(3, "ipn:3.1")
    net.send(1, "ipn:3.1")
    net.run_to(4)
    (row,) = net.show(1)
    assert (row["state"], row["neighbor"], row["until"]) == ("queued", "ipn:2.0", 6)
    assert row["why"] == "the contact with ipn:2.0 has not begun"
    assert row["arrives_in"] == pytest.approx(46, abs=0.01)
    net.run_to(70)
    assert inbox == [b"hello"] and 50 < net.times("ipn:3.1")[0] < 50.1
    assert not any(disk.records for disk in net.disks.values())


@pytest.mark.parametrize("protocol", LAYERS)
def test_a_links_second_and_later_windows_are_used(protocol):
    net = Net.planned(
        [c for start in (0, 100, 200, 300) for c in both_ways(1, 2, start, start + 10)], protocol
    )
    net.listen(2, "ipn:2.1")
    for time in (5, 50, 150, 250):
        net.run_to(time)
        net.send(1, "ipn:2.1")
    net.run_to(400)
    assert net.times("ipn:2.1") == pytest.approx([5, 100, 200, 300], abs=0.1)


@pytest.mark.parametrize("protocol", LAYERS)
def test_sending_is_paced_to_the_contact_rate(protocol):
    net = Net.planned(both_ways(1, 2, 0, 100), protocol)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(2_500_000))
    net.run_to(100)
    assert inbox == [noise(2_500_000)]
    # Over UDP each fragment has its own bundle headers, which also take time.
    sent = sum(len(data) for *_, data in net.datagrams) if protocol == "udp" else 2_500_000
    assert net.times("ipn:2.1") == [pytest.approx(sent * 8 / 1e6, rel=0.03)] and sent < 2_750_000


@pytest.mark.parametrize("protocol", LAYERS)
def test_a_bundle_that_no_contact_can_hold_goes_in_fragments_by_two_paths(protocol):
    contacts = (
        both_ways(1, 2, 0, 4) + both_ways(2, 4, 10, 90) + both_ways(1, 3, 20, 23) + both_ways(3, 4, 30, 90)
    )
    net = Net.planned(contacts + both_ways(1, 2, 40, 50), protocol)
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1", noise(1_000_000))
    net.run_to(90)
    assert inbox == [noise(1_000_000)]
    assert net.counter(3, "bundles_forwarded") > 0 and net.counter(2, "bundles_forwarded") > 0


def test_a_restart_does_not_send_again_the_fragments_that_were_forwarded():
    net = Net.planned(both_ways(1, 2, 0, 4) + both_ways(1, 2, 20, 30))
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(800_000))
    net.run_to(10)
    net.boot(1)
    net.run_to(30)
    assert inbox == [noise(800_000)]
    assert net.counter(1, "bundle_bytes_sent") < 340_000


def test_a_bundle_that_must_stay_whole_waits_for_a_contact_that_holds_it_and_blocks_no_other():
    net = Net.planned(both_ways(1, 2, 0, 4) + both_ways(1, 2, 20, 30))
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(800_000), fragment=False)
    net.send(1, "ipn:2.1", b"small")
    net.run_to(30)
    assert inbox == [b"small", noise(800_000)]
    assert net.times("ipn:2.1") == pytest.approx([0, 26.5], abs=0.1)


def test_when_volume_runs_out_downstream_the_rest_take_the_next_route_and_then_limbo():
    contacts = (
        both_ways(1, 2, 0, 50) + both_ways(2, 4, 60, 62) + both_ways(1, 3, 0, 50) + both_ways(3, 4, 70, 71)
    )
    net = Net.planned(contacts)
    inbox = net.listen(4, "ipn:4.1")
    for _ in range(4):
        net.send(1, "ipn:4.1", bytes(100_000), fragment=False)
    net.run_to(0)
    rows = net.show(1)
    assert [row["neighbor"] for row in rows] == ["ipn:2.0", "ipn:2.0", "ipn:3.0", None]
    assert rows[3]["why"] == "no route has the volume for it in time, and it must not be fragmented"
    net.run_to(100)
    assert len(inbox) == 3 and [row["state"] for row in net.show(1)] == ["limbo"]


def test_a_backlog_sends_later_bundles_by_a_slower_route():
    net = Net.planned(
        both_ways(1, 3, 0, 900) + both_ways(1, 2, 0, 900, 1e8) + both_ways(2, 3, 0, 900, 1e8, delay=2)
    )
    for _ in range(4):
        net.send(1, "ipn:3.1", bytes(100_000))
    net.run_to(0)
    assert [row["neighbor"] for row in net.show(1)] == ["ipn:3.0", "ipn:3.0", "ipn:2.0", "ipn:2.0"]


def test_higher_priority_goes_first_and_moves_overbooked_bundles_to_another_route():
    net = Net.planned(both_ways(1, 3, 10, 12) + both_ways(1, 2, 5, 8) + both_ways(2, 3, 50, 60))
    inbox = net.listen(3, "ipn:3.1")
    for index, priority in enumerate(["bulk", "normal", "expedited"]):
        net.send(1, "ipn:3.1", bytes([index]) * 110_000, priority=priority, fragment=False)
        net.run_to(index + 1)
    assert net.counter(1, "bundles_reforwarded_overbooked") == 1
    net.run_to(70)
    assert [payload[0] for payload in inbox] == [2, 1, 0]
    assert net.times("ipn:3.1") == pytest.approx([10.9, 11.8, 50.9], abs=0.1)


def test_a_route_that_arrives_after_the_lifetime_is_not_taken():
    net = Net.planned(both_ways(1, 2, 0, 10) + both_ways(2, 3, 100, 110))
    net.send(1, "ipn:3.1", lifetime=50)
    net.send(1, "ipn:9.1")
    net.run_to(1)
    assert [row["why"] for row in net.show(1)] == [
        "no route arrives within its lifetime",
        "no route to ipn:9.0 is known",
    ]
    net.run_to(51)
    assert (len(net.show(1)), net.datagrams) == (1, [])


def test_a_critical_bundle_goes_to_every_neighbor_with_a_route_and_is_delivered_once():
    """Table V's network: the tutorial sends copies by B, C and E."""
    spans = [
        (1, 2, 0, 60),
        (2, 3, 0, 60),
        (1, 3, 0, 60),
        (3, 4, 0, 30),
        (1, 5, 10, 20),
        (4, 5, 0, 10),
        (1, 6, 0, 60),
    ]
    net = Net.planned([c for span in spans for c in both_ways(*span, delay=1)], "udp")
    inbox = net.listen(5, "ipn:5.1")
    net.send(1, "ipn:5.1", critical=True)
    net.run_to(100)
    assert first_hops(net, 1) == [2, 3, 5]
    assert inbox == [b"hello"] and net.times("ipn:5.1") == [pytest.approx(3, abs=0.01)]
    assert len(net.datagrams) < 12 and not any(disk.records for disk in net.disks.values())


@pytest.mark.parametrize("protocol", ["ltp", "tcp"])
def test_a_contact_that_is_missed_sends_the_bundle_by_another_path(protocol):
    contacts = (
        both_ways(1, 2, 10, 12) + both_ways(2, 4, 15, 20) + both_ways(1, 3, 40, 50) + both_ways(3, 4, 60, 70)
    )
    net = Net.planned(contacts, protocol)
    net.crash(2)
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1")
    net.run_to(70)
    assert inbox == [b"hello"] and net.counter(3, "bundles_forwarded") == 1


def test_a_bundle_goes_back_when_the_onward_path_has_failed():
    contacts = (
        both_ways(1, 2, 0, 100) + both_ways(2, 3, 10, 12) + both_ways(3, 4, 15, 20) + both_ways(1, 4, 80, 90)
    )
    net = Net.planned(contacts)
    net.crash(3)
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1")
    net.run_to(100)
    assert inbox == [b"hello"] and net.counter(1, "bundles_forwarded") == 2


def test_an_excluded_neighbor_is_not_used():
    contacts = (
        both_ways(1, 2, 0, 99) + both_ways(2, 4, 0, 99) + both_ways(1, 3, 50, 99) + both_ways(3, 4, 0, 99)
    )
    net = Net.planned(contacts, keys={1: {"exclude": [2]}})
    net.send(1, "ipn:4.1")
    net.run_to(99)
    assert first_hops(net, 1) == [3]


@pytest.mark.parametrize("protocol", LAYERS)
def test_a_full_neighbor_refuses_is_probed_and_eventually_gets_every_bundle(protocol):
    net = Net.planned(both_ways(1, 2, 0, 900), protocol, {2: {"quota": 5000}})
    for index in range(10):
        net.send(1, "ipn:2.1", bytes([index]) * 2000, custody=True, fragment=protocol != "udp")
    net.run_to(100)
    assert len(net.disks[2].records) == 2 and len(net.disks[1].records) == 8
    assert 3 <= net.counter(1, "bundle_probes") <= 10
    assert "which has refused a bundle" in net.show(1)[0]["why"]
    inbox = net.listen(2, "ipn:2.1")
    net.run_to(300)
    assert sorted(inbox) == [bytes([index]) * 2000 for index in range(10)] and not net.disks[1].records


@pytest.mark.parametrize(("custody", "is_complete"), [(True, True), (False, False)])
def test_custody_makes_lossy_udp_reliable(custody, is_complete):
    net = Net.planned(both_ways(1, 2, 0, 9000) + both_ways(2, 3, 0, 9000), "udp")
    net.drops = lambda *_: net.random.random() < 0.3
    inbox = net.listen(3, "ipn:3.1")
    for index in range(30):
        net.send(1, "ipn:3.1", bytes([index]), custody=custody)
    net.run_to(2000)
    assert (sorted(inbox) == [bytes([index]) for index in range(30)]) == is_complete
    assert not any(disk.records for disk in net.disks.values())


def with_confidence(confidence, *spans):
    return [replace(c, confidence=confidence) for span in spans for c in both_ways(*span)]


def test_copies_go_by_uncertain_routes_until_their_combined_confidence_is_enough():
    certain = [c for relay in (2, 3, 4, 5) for c in both_ways(1, relay, 0, 99)]
    net = Net.planned(certain + with_confidence(0.6, *((relay, 9, 10 * relay, 99) for relay in (2, 3, 4, 5))))
    inbox = net.listen(9, "ipn:9.1")
    net.send(1, "ipn:9.1")
    net.run_to(5)
    assert first_hops(net, 1) == [2, 3]  # 1 - 0.4 * 0.4 is over 0.8.
    net.run_to(99)
    assert inbox == [b"hello"] and not net.disks[1].records


def test_a_peer_that_serves_a_node_gets_its_bundles():
    net = Net()
    net.add(1, peer=[peer(2, "udp", serves=["dtn://far/", 7]), peer(3, "udp", default=True)])
    for to in ("dtn://far/x", "ipn:7.1", "ipn:8.1"):
        net.send(1, to)
    net.run_to(1)
    assert [[str(b.primary.destination) for b in net.bundles(1, far)] for far in (2, 3)] == [
        ["dtn://far/x", "ipn:7.1"],
        ["ipn:8.1"],
    ]


def test_a_node_that_connects_to_us_is_a_contact_while_its_session_lasts():
    net = Net()
    net.add(1)
    net.send(1, "ipn:2.1")
    net.run_to(10)
    assert [row["state"] for row in net.show(1)] == ["limbo"]
    net.add(2, peer=[peer(1, "tcp", discover=True)])
    inbox = net.listen(2, "ipn:2.1")
    net.run_to(11)
    assert inbox == [b"hello"]


def test_discovered_contacts_are_logged_shared_and_used_to_predict_a_data_mule():
    """Node 2 has repeated contacts with node 3, and sends its contact log to node 1, which does not know node 3."""
    net = Net()
    net.add(2, peer=[peer(1, "tcp", discover=True), peer(3, "tcp", discover=True)])
    net.add(3)
    for start in range(0, 400, 100):
        net.run_to(start + 50)
        net.crash(3)
        net.run_to(start + 100)
        net.boot(3)
    net.crash(3)
    net.add(1)
    net.send(1, "ipn:3.1")
    net.run_to(450)
    (predicted,) = [
        row for row in net.show(1, "contacts") if (row["from"], row["to"]) == ("ipn:2.0", "ipn:3.0")
    ]
    assert predicted["confidence"] == pytest.approx(1 - 0.8**4, abs=1e-4)
    assert len(net.disks[2].records) == 1 and "low confidence" in net.show(1)[0]["why"]
    net.boot(3)
    inbox = net.listen(3, "ipn:3.1")
    net.run_to(500)
    assert inbox == [b"hello"] and not net.disks[2].records


def test_a_one_way_link_is_used_with_custody_signaled_by_another_path():
    one_way = [
        Contact("1", "2", 0, 900, 0, 1e6),
        Contact("2", "3", 0, 900, 0, 1e6),
        Contact("3", "1", 0, 900, 0, 1e6),
    ]
    net = Net.planned(one_way, "udp")
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", custody=True)
    net.run_to(5)
    assert inbox == [b"hello"] and not net.disks[1].records


@pytest.mark.parametrize("seed", range(6))
def test_no_bundle_is_lost_or_delivered_twice_under_loss_crashes_and_small_stores(seed):
    rng = random.Random(seed)
    pairs = [(1, 2), (1, 3), (2, 3), (2, 4), (3, 4), (4, 5), (3, 5)]
    windows = [
        (a, b, t + rng.uniform(0, 30), t + rng.uniform(35, 60)) for a, b in pairs for t in range(0, 3000, 100)
    ]
    contacts = [c for window in windows for c in both_ways(*window, rate=3e5, delay=rng.choice([0, 2]))]
    net = Net.planned(contacts, LAYERS[seed % 3], {3: {"quota": "300kB"}}, seed=seed)
    net.drops = lambda *_: rng.random() < 0.05
    inbox, sent = net.listen(5, "ipn:5.1"), []
    for step in range(60):
        net.run_to(step * 7)
        sent.append(bytes([step]) + noise(rng.choice([10, 3000, 90_000])))
        options = {"priority": rng.choice(["bulk", "normal", "expedited"]), "critical": rng.random() < 0.2}
        assert net.send(rng.choice([1, 2]), "ipn:5.1", sent[-1], custody=True, **options)[0]
        net.run_to(step * 7 + rng.uniform(0, 3))
        net.crash(victim := rng.randint(1, 5))
        net.run_to(step * 7 + rng.uniform(3, 7))
        net.boot(victim)
    net.run_to(3000)
    assert sorted(inbox) == sent
    assert not any(disk.records for disk in net.disks.values())


def test_a_bundle_that_is_pushed_out_of_a_contact_that_another_overlaps_is_routed_again():
    net = Net.planned(both_ways(1, 2, 5, 10) + both_ways(1, 2, 6, 10, rate=9e5) + both_ways(1, 2, 50, 99))
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(200_000), priority="bulk")
    net.run_to(1)
    net.send(1, "ipn:2.1", noise(500_000))
    net.run_to(99)
    assert inbox == [noise(500_000), noise(200_000)]


@pytest.mark.parametrize("size", [5, 100_000])
def test_a_copy_under_custody_that_is_lost_on_an_uncertain_contact_is_sent_again(size):
    net = Net.planned(with_confidence(0.5, (1, 2, 0, 99)), "udp")
    net.drops = lambda *_: net.now < net.start + 5
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(size), custody=True)
    net.run_to(99)
    assert inbox == [noise(size)]


def test_a_datagram_sent_on_an_uncertain_contact_does_not_cancel_the_other_copies():
    net = Net.planned(
        with_confidence(0.5, (1, 2, 0, 9), (1, 3, 20, 29)) + both_ways(2, 9, 0, 99) + both_ways(3, 9, 0, 99),
        "udp",
    )
    net.drops = lambda _, receiver, __: receiver == 2
    inbox = net.listen(9, "ipn:9.1")
    net.send(1, "ipn:9.1")
    net.run_to(99)
    assert inbox == [b"hello"]


def test_a_transfer_with_no_contact_to_come_goes_back_once_its_sender_is_no_longer_excluded():
    brief = [Contact("2", "3", 0, 0.5, 0, 1e6), Contact("3", "2", 0, 9, 0, 1e6)]
    net = Net.planned(both_ways(1, 2, 0, 99) + brief + both_ways(1, 3, 50, 99))
    net.drops = lambda sender, receiver, _: (sender, receiver) == (2, 3)
    inbox = net.listen(3, "ipn:3.1")
    net.send(1, "ipn:3.1")
    net.run_to(99)
    assert inbox == [b"hello"]


@pytest.mark.parametrize("method", ["yen", "first-ended", "first-depleted"])
def test_a_route_list_that_an_excluded_neighbor_fills_does_not_hide_another_path(method):
    near = [c for start in range(0, 40, 4) for c in both_ways(1, 2, start, start + 2)]
    far = both_ways(2, 9, 0, 99) + both_ways(1, 3, 50, 99) + both_ways(3, 9, 0, 99)
    net = Net.planned(near + far, keys={1: {"exclude": [2], "capacity_search": False, "method": method}})
    net.send(1, "ipn:9.1")
    net.run_to(1)
    assert net.show(1)[0]["neighbor"] == "ipn:3.0"


def test_an_uncertain_copy_that_is_acknowledged_in_fragments_frees_the_original(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.ltp.sender._MAX_BYTES", 2000)
    net = Net.planned(with_confidence(0.5, (1, 2, 0, 99)))
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(9000))
    net.run_to(50)
    assert net.counter(1, "bundle_fragments_cut") >= 4
    assert inbox == [noise(9000)] and not net.disks[1].records
