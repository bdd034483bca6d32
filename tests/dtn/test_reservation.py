"""Transfers with a deadline. Nodes 1 and 2 reach node 4 through node 3. One test adds a later path through node 5."""

import random
from itertools import pairwise

import pytest

from spaceospf.dtn.origination import Request
from spaceospf.dtn.wire.blocks import ExtensionBlocks
from spaceospf.formats.toml import convert
from tests.dtn.net import Net, both_ways

STAR = [*both_ways(1, 3, 0, 900), *both_ways(2, 3, 0, 900), *both_ways(3, 4, 0, 900)]


def request_transfer(net, source, payload, deadline, to="ipn:4.1", **options):
    updates, request = [], convert("test", {"to": to, "deadline": deadline, **options}, Request)
    net.call(
        source,
        lambda agent: agent.send_with_deadline(
            request, payload, lambda p: updates.append((p.state, p.why, p.arrival))
        ),
    )
    return updates


def assert_kept(net, inbox, requested):
    arrivals = dict(zip(inbox, net.times("ipn:4.1"), strict=True))
    for payload, updates in requested.items():
        assert [state for state, _, _ in updates] in (["promised", "arrived"], ["refused"]), updates
        assert (payload in arrivals) == (updates[0][0] == "promised")
        assert payload not in arrivals or arrivals[payload] <= updates[0][2] - net.start


@pytest.mark.parametrize("protocol", ["ltp", "tcp", "udp"])
@pytest.mark.parametrize("seed", range(3))
def test_competing_sources_keep_every_promise_on_links_that_ordinary_bundles_fill(protocol, seed):
    rng, peer_keys = random.Random(seed), {"datagram": 65507} if protocol == "udp" else {}
    net = Net.planned(STAR, protocol, keys={3: {"quota": "1MB"}}, peer_keys=peer_keys, seed=seed)
    inbox, ordinary, requested = net.listen(4, "ipn:4.1"), net.listen(4, "ipn:4.2"), {}
    for source in (1, 2) * 30:
        net.send(source, "ipn:4.2", rng.randbytes(rng.choice([5000, 200_000])), custody=True)
    for step in range(6):
        net.run_to(step * 3 + 1)
        for source in (1, 2):
            payload = rng.randbytes(rng.choice([100, 50_000, 300_000]))
            requested[payload] = request_transfer(net, source, payload, rng.choice([5, 30, 60]))
    net.run_to(890)
    assert_kept(net, inbox, requested)
    assert len(inbox) >= 3 and len(ordinary) == 60
    assert not any(node.dtn.reservation_table.by_transfer for node in net.nodes.values())


def test_two_sources_are_not_promised_the_same_link_time_and_the_refusal_gives_the_reason():
    net = Net.planned(STAR, "udp")
    inbox = net.listen(4, "ipn:4.1")
    requested = {bytes([n]) * 500_000: request_transfer(net, n, bytes([n]) * 500_000, 9) for n in (1, 2)}
    net.run_to(60)
    assert_kept(net, inbox, requested)
    (why,) = (why for updates in requested.values() for state, why, _ in updates if state == "refused")
    assert "after the deadline; ipn:3.0 refused, since its link to 4 is taken" in why

    sent = [time for time, a, b, _, data in net.datagrams if (a, b) == (3, 4) and len(data) > 9000]
    legs = [
        extensions.itinerary
        for bundle in net.bundles(1, 3) + net.bundles(2, 3)
        if (extensions := ExtensionBlocks.of(bundle)).itinerary
    ]
    assert sent == pytest.approx([leg.start - net.start for (leg,) in legs], abs=0.002)
    assert all(a.end <= b.start + 1e-6 for (a,), (b,) in pairwise(legs))


def test_a_transfer_spans_contacts_through_a_small_relay_that_restarts_while_it_waits():
    onward = [contact for start in (0, 20, 40, 60, 80) for contact in both_ways(3, 4, start, start + 3)]
    net = Net.planned(both_ways(1, 3, 0, 900) + onward, keys={3: {"quota": "300kB"}})
    inbox, payload = net.listen(4, "ipn:4.1"), random.Random(0).randbytes(700_000)
    requested = {payload: request_transfer(net, 1, payload, 100)}
    net.run_to(35)
    assert net.show(1, "transfers")[0]["state"] == "promised"
    assert {row["state"] for row in net.show(3)} == {"scheduled"}
    net.crash(3)
    net.boot(3)
    net.run_to(200)
    assert_kept(net, inbox, requested)
    assert inbox and net.counter(3, "dropped_bundle_refused") == 0


@pytest.mark.parametrize(("failing", "state"), [(3, "broken"), (4, "broken")])
def test_after_a_failure_the_source_is_notified_and_the_data_is_routed_by_cgr(failing, state):
    net = Net.planned([*STAR, *both_ways(1, 5, 100, 900), *both_ways(5, 4, 100, 900)], "tcp")
    inbox, updates = net.listen(4, "ipn:4.1"), request_transfer(net, 1, bytes(900_000), 30)
    net.run_to(4)
    net.crash(failing)
    net.run_to(50)
    assert [each[0] for each in updates] == ["promised", state] and "at ipn:" in updates[1][1]
    net.boot(failing)
    net.run_to(300)
    assert inbox == [bytes(900_000)]


@pytest.mark.parametrize(
    ("to", "dead", "why"), [("ipn:9.1", None, "no path that is known"), ("ipn:4.1", 4, "ipn:")]
)
def test_a_refusal_gives_its_reason_and_leaves_no_reservation(to, dead, why):
    net = Net.planned(STAR)
    if dead:
        net.crash(dead)
    updates = request_transfer(net, 1, b"hello", 20, to)
    net.run_to(100)
    assert updates[0][0] == "refused" and why in updates[0][1]
    assert not any(
        node.dtn.reservation_table.by_transfer or node.dtn.stored_bundles for node in net.nodes.values()
    )


@pytest.mark.parametrize(("hop_limit", "states"), [(1, ["refused"]), (2, ["promised", "arrived"])])
def test_no_path_is_promised_that_is_longer_than_the_hop_limit(hop_limit, states):
    net = Net.planned(STAR)
    updates = request_transfer(net, 1, b"hello", 60, hop_limit=hop_limit)
    net.run_to(60)
    assert [state for state, _, _ in updates] == states
