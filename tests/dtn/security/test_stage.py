"""Fragments and large bundles, which are stored before they can be verified."""

import random
from itertools import product

import pytest

from spaceospf.dtn.origination import Request
from spaceospf.dtn.storage.backend import MemorySpool
from tests.dtn.forge import block, forge, ipn
from tests.dtn.net import Net, noise
from tests.dtn.security.test_agent import ACCEPT, TO, alone, chain, set_rules
from tests.dtn.security.vectors import OTHER_KEY, bib, both, rule, signed

PAYLOAD, LARGE = noise(400), noise(5_000_000)


def fragment(start, end, payload=PAYLOAD, blocks=None, **options):
    blocks = [bib(TO, payload, **options)] * (not start) if blocks is None else blocks
    return forge(TO, payload[start:end], *blocks, extent=(start, len(payload)), **options)


def false(start, end, **options):
    """Return a fragment with the true blocks, and other bytes."""
    return fragment(start, end, bytes(len(PAYLOAD)), [bib(TO, PAYLOAD)] * (not start), **options)


def feed(net, *bundles):
    for data in bundles:
        net.inject(1, data)
        net.run_to(net.now - net.start + 0.01)


@pytest.mark.parametrize("forged_first", list(product([False, True], repeat=3)), ids=str)
def test_a_forged_copy_of_each_fragment_does_not_shut_out_the_true_ones(forged_first):
    net, inbox = alone(ACCEPT)
    for start, is_first in zip((0, 100, 200), forged_first, strict=True):
        feed(net, *[false(start, start + 100), fragment(start, start + 100)][:: 1 if is_first else -1])
    feed(net, fragment(300, 400))
    assert inbox == [PAYLOAD] and not net.disks[1].records


@pytest.mark.parametrize("seed", range(20))
def test_the_true_bundle_is_found_among_forgeries_of_any_extent_in_any_order(seed):
    rng, (net, inbox) = random.Random(seed), alone(ACCEPT)
    forged = [false(*sorted(rng.sample(range(401), 2))) for _ in range(2)]
    forged.append(fragment(0, 150, blocks=[bib(TO, PAYLOAD, OTHER_KEY)]))
    parts = [*forged, fragment(0, 150), fragment(100, 300), fragment(300, 400)]
    feed(net, *rng.sample(parts, len(parts)), *parts)
    assert inbox == [PAYLOAD] and not net.disks[1].records


def test_parts_that_fail_are_kept_across_a_restart_and_a_repeated_one_is_not_stored():
    net, inbox = alone(ACCEPT)
    feed(net, fragment(0, 200), fragment(0, 200), false(200, 400))
    assert not inbox and len(net.disks[1].records) == 2
    assert net.counter(1, "dropped_bundle_failed_security") == net.counter(1, "bundles_duplicate") == 1
    net.crash(1)
    net.boot(1)
    net.run_to(1)
    (row,) = net.show(1)
    assert row["state"] == "security" and "does not match BIB 2" in row["why"]
    feed(net, fragment(200, 400))
    assert inbox == [PAYLOAD] and not net.disks[1].records


def test_a_forged_length_lifetime_or_age_does_not_affect_the_true_fragments():
    net, inbox = alone(ACCEPT)
    feed(net, fragment(200, 400, noise(500)), false(200, 400, lifetime=5000), fragment(0, 200))
    feed(net, fragment(100, 300, bytes(400), [block(7, 2, 3_599_000)]))
    net.run_to(10)
    assert net.counter(1, "dropped_bundle_lifetime_expired") == 2
    feed(net, fragment(200, 400))
    assert inbox == [PAYLOAD]


def test_an_unsigned_first_fragment_is_refused_and_cancel_reaches_the_others():
    net, _ = alone(ACCEPT)
    feed(net, fragment(0, 200, blocks=[]), fragment(200, 400))
    (row,) = net.show(1)
    assert net.counter(1, "dropped_bundle_missing_security") == 1
    assert (row["state"], row["why"]) == ("security", "200 of its 400 bytes have not arrived")
    assert net.call(1, lambda agent: agent.cancel(row["id"])) and not net.disks[1].records


def test_parts_go_on_when_their_rule_is_removed():
    net, inbox = alone(ACCEPT)
    feed(net, fragment(0, 200))
    set_rules(net, 1, [])
    feed(net, fragment(200, 400))
    assert inbox == [PAYLOAD] and not net.disks[1].records


def test_incomplete_parts_leave_room_at_once_for_small_bundles_and_in_time_for_any():
    net, inbox = alone(ACCEPT, quota=100_000, security_hold=60)
    feed(net, *(fragment(1000, 3000, bytes(4000), sequence=n) for n in range(1, 100)), signed(TO, b"small"))
    assert inbox == [b"small"] and 85_000 < net.nodes[1].dtn.stored_bytes <= 90_000
    feed(net, large := signed(TO, noise(50_000), sequence=100))
    assert len(inbox) == 1 and not net.counter(1, "dropped_bundle_depleted_storage")
    net.run_to(70)
    feed(
        net, large, *(fragment(n, n + 20_000, noise(80_000), sequence=101) for n in range(0, 80_000, 20_000))
    )
    assert inbox[1:] == [noise(50_000), noise(80_000)]


def test_a_transfer_that_has_paused_for_long_is_not_deleted_for_the_first_bundle_that_needs_its_room():
    net, inbox = alone(ACCEPT, quota=100_000, security_hold=60)
    feed(net, fragment(0, 60_000, noise(70_000)))
    net.run_to(1000)
    feed(net, signed(TO, noise(50_000), sequence=1), fragment(60_000, 70_000, noise(70_000)))
    assert inbox == [noise(70_000)]


def test_parts_that_have_failed_give_way_to_a_verified_bundle_and_not_to_other_parts():
    net, inbox = alone(ACCEPT, quota=100_000)
    for n in (1, 2):
        feed(net, fragment(0, 60_000, noise(60_000), [bib(TO, b"other")], sequence=n))
    assert [row["id"][-2:] for row in net.show(1)] == ["/1"]
    feed(net, signed(TO, noise(50_000)))
    assert inbox == [noise(50_000)] and net.counter(1, "dropped_bundle_depleted_storage") == 1


@pytest.mark.parametrize("may_fragment", [True, False])
@pytest.mark.parametrize("relay", [[], both("verifier")], ids=["no rule", "verifier"])
def test_a_large_bundle_passes_nodes_whose_quota_holds_it_only_once(relay, may_fragment):
    net = chain("tcp", both("source"), relay, both("acceptor"), quota=6_000_000)
    inbox, answers = net.listen(3, "ipn:3.1"), []
    writer = net.call(1, lambda agent: agent.open_payload())
    assert writer.write(LARGE)
    request = Request(to="ipn:3.1", fragment=may_fragment)
    net.call(1, lambda agent: agent.send(request, writer.finish(), answers.append))
    assert not answers and not net.nodes[1].dtn.has_capacity(2_000_000)
    net.run_to(30)
    assert answers[0] and inbox == [LARGE] and not any(disk.records for disk in net.disks.values())
    assert all(node.dtn.has_capacity(6_000_000) for node in net.nodes.values())


def test_a_crash_after_any_write_delivers_the_bundle_once():
    parts = [fragment(0, 200), fragment(200, 400)]
    for writes in range(1, 5):
        net = Net()
        net.add(1, security=ACCEPT)
        disk, count = net.disks[1], iter(range(1, 99))

        def write(batch, real=disk.write, count=count, net=net, writes=writes):
            if next(count) == writes:
                net.stuck_disks.add(1)
            return real(batch)

        disk.write = write
        feed(net, *parts)
        assert len(disk.records) == [1, 2, 3, 1][writes - 1]
        net.crash(1)
        net.stuck_disks.clear()
        net.boot(1)
        inbox = net.listen(1, "ipn:1.1")
        net.run_to(1)
        feed(net, *parts[writes:])
        assert inbox == [PAYLOAD] and not disk.records


def test_the_job_pauses_for_a_congested_disk_and_starts_again_after_a_full_one(monkeypatch):
    net, inbox = alone(ACCEPT)
    monkeypatch.setattr(MemorySpool, "is_congested", True)
    feed(net, signed(ipn(1, 1), LARGE, crc_type=0))
    net.run_to(0.5)
    assert [row["why"] for row in net.show(1)] == ["BPSec is processing it"]
    monkeypatch.setattr(MemorySpool, "is_congested", False)
    monkeypatch.setattr(MemorySpool, "error", "No space left on device")
    net.run_to(1)
    assert [row["why"] for row in net.show(1)] == ["No space left on device"]
    monkeypatch.undo()
    net.run_to(10)
    assert inbox == [LARGE] and net.counter(1, "security_postponed") == 1


def test_a_bundle_that_is_canceled_while_it_is_processed_is_not_delivered():
    net, inbox = alone([rule("integrity", "verifier")])
    net.inject(1, signed(TO, LARGE, crc_type=0))
    net.run_to(2.5e-6)
    (row,) = net.show(1)
    assert net.call(1, lambda agent: agent.cancel(row["id"]))
    net.run_to(5)
    assert not inbox and not net.disks[1].records
