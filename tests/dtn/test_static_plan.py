"""Bundles on the contacts of a plan file: passes, contacts that are left out, reloads, and `method = "sdip"`."""

import json
import random

import pytest

from spaceospf import Contact, ContactPlan, best_route
from spaceospf.dtn.config import DtnConfig
from spaceospf.dtn.contact_plan import static_links
from spaceospf.formats.toml import convert
from spaceospf.node.static_plan import describe_change, load_static_plan, reload_static_plan
from spaceospf.routing.cgr import route_lists
from tests.dtn.net import START, Net, both_ways, noise, peer
from tests.support import write

RANGE = "a range +0 +9000 1 2 0\n"
HDTN = {"source": 1, "dest": 2, "startTime": 0, "endTime": 60, "rateBitsPerSec": 0}


def config(folder, text, **keys):
    table = {"node": 1, "peer": [peer(2, "udp")], "plan": str(write(folder, text, "plan")), **keys}
    return convert("test", table, DtnConfig)


def starts(plan):
    return [contact.start - START for contact in plan.links["1", "2"]]


def replan(net, number, links):
    net.call(number, lambda agent: agent.set_static_plan(links))


def changing_range(a, b, delays, step=60):
    spans = ((step * n, step * n + step, delay) for n, delay in enumerate(delays))
    return [c for start, end, delay in spans for c in both_ways(a, b, start, end, 8000, delay)]


@pytest.mark.parametrize("method", ["yen", "sdip"])
@pytest.mark.parametrize("options", [{}, {"fragment": False}])
def test_a_bundle_is_sent_whole_across_changes_of_range(method, options):
    net = Net.planned(changing_range(1, 2, range(10, 20)), keys={1: {"method": method}})
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(100_000), **options)
    net.run_to(130)
    assert inbox == [noise(100_000)] and net.counter(1, "bundle_fragments_cut") == 0


def test_a_long_range_late_in_a_pass_does_not_delay_a_bundle_that_is_sent_early():
    net = Net.planned(changing_range(1, 2, [1, 500]) + both_ways(2, 3, 0, 20))
    inbox = net.listen(3, "ipn:3.1")
    net.send(1, "ipn:3.1")
    net.run_to(20)
    assert inbox == [b"hello"]


@pytest.mark.parametrize(
    "text",
    [
        "a contact +0 +60 1 2 1000\n",
        f"{RANGE}a contact +0 0 1 2 1000\n",
        f"{RANGE}a contact 0 0 1 2 0\n",
        f"{RANGE}a contact +0 +60 1 2 1000\nd contact +0 1 2\n",
        json.dumps([HDTN | {"endTime": 0}]),
        "from,to,start,end,rate\nipn:1.0,ipn:2.0,9,5,1000\n",
    ],
)
def test_a_peer_whose_only_contact_is_left_out_is_not_always_on(tmp_path, text):
    net = Net()
    net.add(1, peer=[peer(2, "udp")])
    replan(net, 1, load_static_plan(config(tmp_path, text), START).links)
    net.send(1, "ipn:2.1")
    net.run_to(30)
    assert net.datagrams == [] and [row["state"] for row in net.show(1)] == ["limbo"]


@pytest.mark.parametrize(
    ("far", "rate"), [(peer(2, "tcp"), 1e18), (peer(2, "udp"), 10e6), (peer(2, "ltp", rate_bps=5e8), 5e8)]
)
def test_an_unlimited_contact_is_paced_at_the_peers_rate(tmp_path, far, rate):
    assert (
        load_static_plan(config(tmp_path, json.dumps([HDTN]), peer=[far]), START).links["1", "2"][0].rate
        == rate
    )


@pytest.mark.parametrize("dated", ["", "a range +0 2199/01/01-00:00:00 1 3 0\n"])
@pytest.mark.parametrize(
    ("written", "meant"),
    [([600, 900], [600, 900]), ([600, 5000], [600, 5000]), ([0, 5000], [100, 5100]), ([], [])],
    ids=["unchanged", "edited", "new", "emptied"],
)
def test_relative_times_keep_their_origin_at_a_reload_unless_the_plan_is_new(tmp_path, dated, written, meant):
    def passes(times):
        return config(tmp_path, RANGE + dated + "".join(f"a contact +{t} +{t + 60} 1 2 1\n" for t in times))

    running = load_static_plan(passes([600, 900]), START)
    reloaded = reload_static_plan(passes(written), START + 100, running)
    assert starts(reloaded) == starts(reload_static_plan(passes(written), START + 200, reloaded)) == meant


def test_a_reload_reports_an_added_pass_that_is_already_over(tmp_path):
    text = f"{RANGE}a contact +600 +700 1 2 1\n"
    running = load_static_plan(config(tmp_path, text), START)
    edited = reload_static_plan(config(tmp_path, f"{text}a contact +0 +60 1 2 1"), START + 100, running)
    message = describe_change(running, edited, START + 100)
    assert "count from 2027-01-15T08:00:00Z; 1 of the added passes ended before now" in message


def test_plan_start_is_the_origin_of_every_plan(tmp_path):
    keys = {"plan_start": "2027-01-15T08:00:00Z"}
    running = load_static_plan(config(tmp_path, f"{RANGE}a contact +5 +9 1 2 1", **keys), START + 50)
    new = config(tmp_path, f"{RANGE}a contact +7 2199/01/01-00:00:00 1 2 1", **keys)
    assert (starts(running), starts(reload_static_plan(new, START + 100, running))) == ([5], [7])


@pytest.mark.parametrize(
    ("size", "first"), [(10, []), (200_000, both_ways(1, 2, 0, 5))], ids=["queued", "begun"]
)
def test_a_bundle_for_a_canceled_contact_takes_another_route(size, first):
    """The second case cancels a contact while a transfer is in progress."""
    detour = both_ways(1, 3, 100, 200) + both_ways(3, 2, 100, 200)
    net = Net.planned(first + both_ways(1, 2, 50, 60) + detour)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(size))
    net.run_to(0.5)
    assert [row["neighbor"] for row in net.show(1)] == ["ipn:2.0"]
    replan(net, 1, {("1", "2"): (), **static_links(ContactPlan(tuple(detour)), START)})
    net.run_to(99)
    assert inbox == []
    net.run_to(120)
    assert inbox == [noise(size)]


def test_sdip_delivers_when_the_earliest_route_does_with_no_search_by_cgr(monkeypatch):
    monkeypatch.setattr(route_lists, "yen", lambda *_: iter(()))
    routed = 0
    for seed in range(25):
        rng = random.Random(seed)
        spans = ((*rng.sample(range(1, 7), 2), 10 * rng.randrange(9)) for _ in range(10))
        contacts = [c for a, b, t in spans for c in both_ways(a, b, t, t + 25, delay=1)]
        if not (route := best_route(ContactPlan(tuple(contacts)), 1, 6)):
            continue
        keys = {n: {"method": "sdip", "capacity_search": False} for n in range(1, 7)}
        net = Net.planned(contacts, "udp", keys)
        net.listen(6, "ipn:6.1")
        net.send(1, "ipn:6.1")
        net.run_to(200)
        assert net.times("ipn:6.1") == [pytest.approx(route.arrival, abs=0.1)]
        assert sum(net.counter(n, "bundles_forwarded") for n in net.nodes) == len(route.hops)
        routed += 1
    assert routed > 10


@pytest.mark.parametrize("keys", [{}, {"exclude": [2]}], ids=["too small", "excluded"])
@pytest.mark.parametrize("capacity_search", [True, False])
def test_a_bundle_that_cannot_take_sdips_route_takes_the_next(keys, capacity_search):
    earliest = [Contact("1", "2", 0, 1, 0, 1e9 if keys else 8000), Contact("2", "4", 0, 9, 0, 1e9)]
    keys = {1: {"method": "sdip", "capacity_search": capacity_search, **keys}}
    net = Net.planned(earliest + both_ways(1, 3, 20, 30) + both_ways(3, 4, 40, 50), "udp", keys)
    net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1", noise(5000), fragment=False)
    net.run_to(60)
    assert net.times("ipn:4.1") == [pytest.approx(40, abs=1)]
