"""Tests of one diffusion node, in which the test acts as its neighbors."""

import random

import pytest

from spaceospf.diffusion import wire
from spaceospf.diffusion.core import Filter
from spaceospf.diffusion.gateway import Gateway
from spaceospf.diffusion.query import Point
from spaceospf.diffusion.syntax import parse_query
from spaceospf.diffusion.wire import Ack, Ask, Beacon, Cancel, Data, Interest, Summary
from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node

UP, LEFT, RIGHT = (f"[::1]:{port}" for port in (1, 2, 3))


@pytest.fixture
def node():
    position = {"body": "mars", "lat_deg": 0, "lon_deg": 0}
    table = {"id": 5, "listen": "[::1]:5", "neighbors": [UP, LEFT, RIGHT], "position": position}
    node = Node(convert("test", {"diffusion": table}, RouterConfig), 0.0)
    sent(node, 0)
    return node


def receive(node, neighbor, message):
    node.diffusion.receive(neighbor, wire.encode(message))


def sent(node, until, kind=Data):
    while node.next_timer() <= until:
        node.handle_timer(node.next_timer())
    decoded = ((to, wire.decode_datagram(data)) for to, data in node.diffusion.datagrams())
    return [(to, message) for to, message in decoded if isinstance(message, kind)]


def interest(text, spread=wire.FLOOD, serial=1):
    return Interest(1, serial, 1, 0, spread, parse_query(text))


def test_data_without_a_gradient_is_not_forwarded(node):
    node.diffusion.publish({"t": 1})
    receive(node, LEFT, Data(1, 1, 0, False, Summary((6,), 2), ()))
    receive(node, UP, interest("mean t where t > 1", serial=2))
    assert sent(node, 10, Data | Ack) == []
    assert node.log.counters["dropped_diffusion_no_gradient"] == 1


def test_a_sum_that_overlaps_another_is_not_added(node):
    node.diffusion.publish({"t": 1})
    receive(node, UP, interest("mean t"))
    receive(node, LEFT, Data(1, 1, 0, False, Summary((6, 8), 10), ()))
    receive(node, RIGHT, Data(1, 1, 0, False, Summary((7, 8), 100), ()))
    assert sent(node, 1.65) == [(UP, Data(1, 1, 0, False, Summary((6, 8, 5), 11), ()))]
    receive(node, UP, Ack(1, 1, 0))
    assert sent(node, 10) == [] and not node.diffusion.gradients


def test_a_filter_receives_only_interests_that_name_its_attributes_and_cover_the_node(node):
    received = []
    node.diffusion.add_filter(Filter(frozenset("t"), received.append))
    texts = ["t", "u", "u where t < 1", "t within 1km of mars:5,5"]
    for serial, text in enumerate(texts):
        receive(node, UP, interest(text, serial=serial))
    assert received == [parse_query(texts[0]), parse_query(texts[2])]


def test_a_removed_filter_receives_no_more_interests(node):
    received = []
    remove = node.diffusion.add_filter(Filter(frozenset(), received.append))
    receive(node, UP, interest("t"))
    remove()
    receive(node, UP, interest("u", serial=2))
    assert received == [parse_query("t")]


def test_greedy_forwarding_takes_the_nearest_neighbor_and_floods_at_a_void(node):
    receive(node, LEFT, Beacon(Point("mars", 0, 1), False))
    receive(node, RIGHT, Beacon(Point("mars", 0, 2), False))
    receive(node, UP, interest("t within 1km of mars:0,9 by greedy", wire.TOWARD))
    assert [(to, each.spread) for to, each in sent(node, 0, Interest)] == [(RIGHT, wire.TOWARD)]
    receive(node, UP, interest("t within 1km of mars:0,-9 by greedy", wire.TOWARD, serial=2))
    assert [(to, each.spread) for to, each in sent(node, 0, Interest)] == [
        (LEFT, wire.FLOOD),
        (RIGHT, wire.FLOOD),
    ]


def test_datagrams_from_unknown_senders_and_malformed_datagrams_are_counted_and_dropped(node):
    receive(node, "[::1]:9", interest("t"))
    node.diffusion.receive(UP, b"\x01" + random.Random(0).randbytes(40))
    counters = node.log.counters
    assert (counters["dropped_diffusion_stranger"], counters["dropped_diffusion_malformed"]) == (1, 1)
    assert not node.diffusion.gradients


@pytest.mark.parametrize(("order", "answers"), [("a", 3), ("aa", 3), ("ac", 0), ("ca", 0)])
def test_a_base_station_serves_a_query_once_and_not_if_its_cancel_arrived_first(node, order, answers):
    posted = []
    gateway = Gateway(node.diffusion, "5", lambda to, payload, failed: posted.append(to), 0)
    for kind in order:
        gateway.receive(
            "9", wire.encode(Ask(1, parse_query("t every 5s for 15s")) if kind == "a" else Cancel(1))
        )
    sent(node, 60)
    assert posted == ["9"] * answers and not gateway.serving


def test_interests_past_the_limit_are_dropped_until_earlier_rounds_end(node):
    query = parse_query("t")
    for serial in range(4100):
        receive(node, UP, Interest(1, serial, 1, 15, wire.FLOOD, query))
    assert node.log.counters["dropped_diffusion_busy"] == 4
    assert sum("too many" in entry.text for entry in node.log_entries()) == 1
    sent(node, 60)
    receive(node, UP, interest("t", serial=5000))
    assert list(node.diffusion.gradients) == [(1, 5000)]


def test_a_clock_jump_does_not_start_every_missed_round_at_once(node):
    node.diffusion.start(1, parse_query("mean t every 10s for 1h"), lambda _: None)
    sent(node, 5)
    node.handle_timer(3000)
    assert len(sent(node, 3000, Interest)) == len((UP, LEFT, RIGHT))
    assert len(sent(node, 3020, Interest)) == 4 * len((UP, LEFT, RIGHT))


@pytest.mark.parametrize("step_s", [-600, 600])
def test_a_step_of_the_clock_moves_neither_the_next_round_nor_the_reporting_slot(node, step_s):
    node.diffusion.publish({"t": 1})
    node.diffusion.start(1, parse_query("mean t every 10s for 1h"), lambda _: None)
    receive(node, UP, interest("mean t"))
    sent(node, 1)
    node.retime(1 + step_s, step_s)
    assert sent(node, 1.2 + step_s) == [] and len(sent(node, 1.65 + step_s)) == 1
    for start in (10, 20):
        assert sent(node, start - 0.1 + step_s, Interest) == []
        assert len(sent(node, start + 0.1 + step_s, Interest)) == len((UP, LEFT, RIGHT))
