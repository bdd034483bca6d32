"""A route that cannot be used does not hide one that can, whatever their sources.

Node 1 sends to node 9. The unusable route starts with node 2, and the usable one with node 3.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import pytest

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.contact_plan import ContactPlanState, Peer, static_links
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.schedule import Quality, Schedule
from spaceospf.routing.cgr.opportunistic import DiscoveredContact
from tests.dtn.net import START, Net, both_ways, noise, peer

END, LIFETIME, PAYLOAD = 9000, 600, noise(2000)
SOURCES = ["flooded", "static", "summary", "discovered", "predicted", "serves", "flooded serves", "default"]
FAULTS = {
    "late": {"start": LIFETIME + 1},
    "no volume": {"rate": 0.1},
    "low confidence": {"confidence": 0.1},
    "ended": {"start": -20, "end": -10},
}
REASONS = ["excluded", "unreachable", "full", "withdrawn", *FAULTS]


def flooded_peer(number, is_withdrawn=False):
    schedule = Schedule.of([(START, START + END, 0.0, Quality(1e6))])
    return Peer(str(number), "tcp", ClaAddress(f"fd00::{number}", 4556), schedule, is_withdrawn=is_withdrawn)


def links(*contacts):
    return static_links(ContactPlan(contacts), START)


def visits(source, destination, count):
    """Return a log of regular contacts. Its confidence is 0.36 for two of them, and 0.99 for twenty."""
    times = [START - 1000 * n for n in range(count, 0, -1)]
    return [DiscoveredContact(str(source), str(destination), time, time + 500, 1e9) for time in times]


class Sources:
    """Collects what node 1 knows from each source."""

    def __init__(self):
        self.static, self.log, self.peers, self.keys = [], [], [], {}
        self.flooded = ContactPlanState({}, defaultdict(tuple), {}, {}, defaultdict(tuple))

    def add(self, source, relay, reason=None):
        first, onward = Contact("1", str(relay), 0, END, 0, 1e6), Contact(str(relay), "9", 0, END, 0, 1e6)
        first = replace(first, **FAULTS.get(reason, {}))
        if reason == "excluded":
            self.keys["exclude"] = [relay]
        if source in ("flooded", "summary", "flooded serves") or reason == "withdrawn":
            self.flooded.peers[str(relay)] = flooded_peer(relay, reason == "withdrawn")
            self.flooded.links.update({("1", str(relay)): ()} if reason == "withdrawn" else links(first))
        elif source != "discovered" or reason:
            self.static.append(first)
        if source == "flooded":
            self.flooded.links.update(links(onward))
        elif source == "summary":
            self.flooded.passageways["9"] += tuple(links(onward).values())
        elif source == "flooded serves":
            self.flooded.gateways["9"] += (str(relay),)
        elif source == "discovered":
            self.static.append(onward)
        else:
            keys = {"serves": {"serves": [9]}, "default": {"default": True}}.get(source, {})
            self.peers.append(peer(relay, "ltp" if reason == "withdrawn" else "tcp", **keys))
            self.static += [onward] * (source == "static")
            self.log += visits(relay, 9, 20) * (source == "predicted")

    def start(self, net):
        plan, net.plan = net.plan, ContactPlan(tuple(self.static))
        net.add(1, peer=self.peers, **self.keys)
        net.plan = plan
        net.nodes[1].dtn.plan._flooded = lambda: self.flooded
        net.call(1, lambda agent: (agent.plan.learn(self.log), agent.forwarder.update_plan()))


def delivers(net, within=1, **options):
    inbox = net.listen(9, "ipn:9.1")
    net.run_to(1)
    net.send(1, "ipn:9.1", PAYLOAD, lifetime=LIFETIME, **options)
    net.run_to(1 + within)
    return inbox == [PAYLOAD]


@pytest.mark.parametrize("reason", REASONS)
@pytest.mark.parametrize("unusable", SOURCES)
def test_an_unusable_route_does_not_hide_a_usable_one(unusable, reason):
    hidden = []
    for usable in SOURCES:
        net, known = Net(), Sources()
        known.add(unusable, 2, reason)
        known.add(usable, 3)
        known.start(net)
        net.add(9)
        # Node 2 is a dead end. A discovered neighbor connects to node 1, unless its only contacts are in the plan.
        if reason != "unreachable":
            calls = [peer(1, "tcp", discover=True)] * (unusable == "discovered" and reason != "withdrawn")
            is_in_plan = unusable == "discovered" and reason in FAULTS
            net.add(2, peer=[] if is_in_plan else calls, quota=1000 if reason == "full" else 10**6)
        net.add(3, peer=[peer(9, "tcp"), *[peer(1, "tcp", discover=True)] * (usable == "discovered")])
        if not delivers(net):
            hidden.append(usable)
    assert hidden == []


@pytest.mark.parametrize(("count", "usable"), list(product([2, 20], SOURCES)))
def test_a_predicted_contact_with_an_absent_destination_does_not_hide_a_route(count, usable):
    net, known = Net(), Sources()
    known.log += visits(1, 9, count)
    known.add(usable, 3)
    known.start(net)
    net.add(9)
    net.add(3, peer=[peer(9, "tcp"), *[peer(1, "tcp", discover=True)] * (usable == "discovered")])
    assert delivers(net)


@pytest.mark.parametrize("fault", ["late", "ended"])
def test_static_contacts_do_not_hide_a_session_on_the_same_link(fault):
    net, known = Net(), Sources()
    known.static.append(replace(Contact("1", "9", 0, END, 0, 1e6), **FAULTS[fault]))
    known.start(net)
    net.add(9, peer=[peer(1, "tcp", discover=True)])
    assert delivers(net)


def test_static_contacts_that_have_ended_do_not_hide_a_prediction_for_the_same_link():
    net, known = Net(), Sources()
    known.add("predicted", 3)
    known.static.append(Contact("3", "9", -20, -10, 0, 1e6))
    known.start(net)
    net.add(9)
    net.add(3, peer=[peer(9, "tcp")])
    assert delivers(net)


@pytest.mark.parametrize("flooded", [(), (Contact("1", "9", START, START + 0.5, 0, 1e6),)])
def test_a_flooded_link_with_no_contact_left_does_not_hide_a_configured_tcp_peer(flooded):
    net, known = Net(), Sources()
    known.flooded.peers["9"], known.flooded.links["1", "9"] = flooded_peer(9), flooded
    known.peers.append(peer(9, "tcp"))
    known.start(net)
    net.add(9)
    assert delivers(net)


@pytest.mark.parametrize(("withdrawn", "holder"), [(frozenset(), 2), (frozenset([("2", "9")]), 1)])
def test_static_contacts_follow_the_flooded_ones_unless_the_link_is_withdrawn(withdrawn, holder):
    net, known = Net(), Sources()
    known.peers.append(peer(2, "tcp"))
    known.static.append(Contact("2", "9", 500, END, 0, 1e6))
    known.flooded = replace(known.flooded, links={("2", "9"): ()}, withdrawn=withdrawn)
    known.start(net)
    net.add(2)
    net.send(1, "ipn:9.1")
    net.run_to(1)
    assert [number for number, disk in net.disks.items() if disk.records] == [holder]


def test_a_neighbor_that_never_signals_custody_does_not_hide_another_route():
    paths = [(1, 2, 0, END), (2, 9, 0, END), (1, 3, 0, END), (3, 9, 0, END)]
    net = Net.planned([contact for path in paths for contact in both_ways(*path)], "udp")
    net.crash(2)
    assert delivers(net, within=70, custody=True)


def test_two_silent_neighbors_do_not_hide_a_third():
    paths = [path for relay in (2, 3, 4) for path in ((1, relay, 0, END), (relay, 9, 0, END))]
    net = Net.planned([contact for path in paths for contact in both_ways(*path)], "ltp")
    net.crash(2)
    net.crash(3)
    assert delivers(net, within=400)


def test_a_default_gateway_with_no_route_does_not_strand_a_bundle_for_a_peer_that_is_down():
    net = Net()
    net.add(1, peer=[peer(9, "tcp"), peer(2, "tcp", default=True)])
    net.add(2)
    net.send(1, "ipn:9.1")
    net.run_to(100)
    net.add(9)
    inbox = net.listen(9, "ipn:9.1")
    net.run_to(133)
    assert inbox == [b"hello"]
