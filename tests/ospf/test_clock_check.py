"""The warning about a neighbor's clock. The default tolerance is one step of the ordered FIB: 3 s / 24."""

import random
from heapq import heappop, heappush
from itertools import count

import pytest

from spaceospf.daemon.clock import Clock
from spaceospf.model.timer_values import REAL_TIME
from spaceospf.node.node import Node
from spaceospf.ospf.space import clock_check, router_lsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from tests.ospf.pump import START, Pump, planned


class Pair:
    """Two routers with their own clocks. Router 2 is `skew_s` ahead, and each packet takes `latency()`."""

    def __init__(self, skew_s, latency=lambda: 0.01, delay_s=0.01, routing="", values=REAL_TIME):
        self.now, self.latency, self.offsets = START, latency, {1: 0.0, 2: skew_s}
        self.nodes, self.log, self._queue, self._serial = {}, {1: [], 2: []}, [], count()
        for n in (1, 2):
            text = planned(n, {3 - n: [(-100, 99999)]}, routing).replace("delay = 0.01", f"delay = {delay_s}")
            self.nodes[n] = Node(Pump.config(None, text), START + self.offsets[n], timer_values=values)
            self.nodes[n].interface_up(START + self.offsets[n], "eth0", f"fe80::{n}", 1500)

    def run(self, seconds):
        end = self.now + seconds
        while True:
            for n, node in self.nodes.items():
                self.log[n] += [e.text for e in node.log_entries() if e.text.startswith("the clock of")]
                for packet in node.datagrams():
                    heappush(self._queue, (self.now + self.latency(), next(self._serial), n, packet))
            timer, n = min((node.next_timer() - self.offsets[n], n) for n, node in self.nodes.items())
            arrival = self._queue[0][0] if self._queue else end
            self.now = max(self.now, min(timer, arrival, end))
            if self.now == end:
                return self
            if timer < arrival:
                self.nodes[n].handle_timer(max(self.now + self.offsets[n], self.nodes[n].next_timer()))
            else:
                _, _, n, (device, *packet) = heappop(self._queue)
                self.nodes[3 - n].receive(self.now + self.offsets[3 - n], device, f"fe80::{n}", *packet)

    def step(self, number, step_s):
        self.offsets[number] += step_s
        self.nodes[number].retime(self.now + self.offsets[number], step_s)

    @property
    def warnings(self):
        return [node.log.counters["clock_warnings"] for node in self.nodes.values()]


@pytest.fixture
def without_reports(monkeypatch):
    """Make the routers send neither clock leads nor routing parameters."""
    monkeypatch.setattr(clock_check, "leads", lambda _: ())
    monkeypatch.setattr(router_lsa, "SpaceRouterLsa", lambda *values, **_: SpaceRouterLsa(*values[:5]))


@pytest.mark.parametrize(
    ("routing", "skew_s", "expected"),
    [
        ("", 0.124, 0),
        ("", 0.13, 1),
        ("", -0.13, 1),
        ("", 10, 1),
        ("guard = 24", 0.99, 0),
        ("guard = 24", 1.01, 1),
    ],
)
def test_both_ends_warn_once_if_their_clocks_differ_by_more_than_a_step(routing, skew_s, expected):
    pair = Pair(skew_s, routing=routing)
    assert pair.run(5).warnings == pair.run(400).warnings == [expected] * 2


def test_the_warning_gives_the_offset_and_the_tolerance():
    log = Pair(0.25).run(5).log
    assert "0.0.0.2 is 250 ms ahead of ours, and packets can loop above 125 ms" in log[1][0]
    assert "0.0.0.1 is 248 ms behind ours" in log[2][0]  # The rest could be the rounding of the delay.


@pytest.mark.parametrize(("shortest_s", "longest_s"), [(0.01, 1.0), (0.5, 0.5)])
def test_late_hellos_cause_no_warning(shortest_s, longest_s):
    rng = random.Random(1)
    assert Pair(0.1, lambda: rng.uniform(shortest_s, longest_s)).run(1000).warnings == [0, 0]


def test_late_hellos_do_not_end_a_warning():
    pair = Pair(0.3).run(10)
    for latency_s in (0.3, 0.01) * 3:
        pair.latency = lambda latency_s=latency_s: latency_s
        pair.run(30)
    assert [len(lines) for lines in pair.log.values()] == [1, 1]


@pytest.mark.parametrize(("skew_s", "expected"), [(0, 0), (0.2, 1)])
def test_a_link_that_is_shorter_than_configured_is_not_taken_for_an_offset(skew_s, expected):
    assert Pair(skew_s, lambda: 1.3, delay_s=2).run(100).warnings == [expected, 0]


@pytest.mark.parametrize("step_s", [0.2, -0.2])
def test_a_step_and_its_correction_are_noticed_before_the_next_regular_timestamp(step_s):
    pair = Pair(0).run(20)
    pair.step(1, step_s)
    assert pair.run(35).warnings == [1, 1]
    pair.step(1, -step_s)
    assert [lines[-1].endswith("agrees with ours again") for lines in pair.run(100).log.values()] == [
        True
    ] * 2
    assert pair.warnings == [1, 1]


def test_clocks_that_step_together_cause_no_warning():
    pair = Pair(0).run(20)
    pair.step(1, 1.0)
    pair.step(2, 1.0)
    assert pair.run(100).warnings == [0, 0]


@pytest.mark.parametrize(("skew_s", "expected"), [(1.2, 0), (1.3, 1)])
def test_the_tolerance_grows_with_the_guard_time_of_a_fast_lab(skew_s, expected):
    values = Clock(0, START, speed=30, stretch=30, margin_scale=10).timer_values()
    assert Pair(skew_s, values=values).run(100).warnings == [expected] * 2


@pytest.mark.usefixtures("without_reports")
def test_without_reports_a_clock_is_behind_only_if_its_hellos_are_steadily_late():
    pair, rng = Pair(0.2), random.Random(1)
    assert pair.run(100).warnings == [1, 0]
    assert pair.run(600).warnings == [1, 1]
    assert Pair(0, lambda: rng.uniform(0.01, 1)).run(1000).warnings == [0, 0]
