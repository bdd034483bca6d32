"""The detection of routers whose routing parameters differ."""

import pytest

from spaceospf.model.errors import Malformed
from spaceospf.node.show.views import VIEWS
from spaceospf.ospf.space import router_lsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.ospf.wire.parameters_tlv import RoutingParameters
from tests.ospf.pump import Pump, planned

MERGED = 'snapshots = "merged"\n'


def configs(*routing):
    numbers = range(1, len(routing) + 1)
    return [planned(n, {m: [(0, 9999)] for m in numbers if abs(m - n) == 1}, routing[n - 1]) for n in numbers]


def line(texts):
    pump = Pump(texts, [(n, n + 1) for n in range(1, len(texts))])
    pump.run_until(30)
    return pump


def shown(pump, number):
    return [
        (r["router_id"], r["key"], r["theirs"], r["ours"]) for r in VIEWS["mismatches"](pump.nodes[number])
    ]


def logged(pump, start="routing."):
    return [text for text in pump.log if text.startswith(start)]


@pytest.mark.parametrize(
    ("common", "odd", "key", "theirs", "ours"),
    [
        ("", "guard = 5", "guard", "5 s", "3 s"),
        ("", "settle = 3.001", "settle", "3.001 s", "3 s"),
        ("", 'metric = "delay"', "metric", "delay", "llar"),
        ("", MERGED, "snapshots", "merged", "events"),
        (MERGED, MERGED + "weights = {update = 0.1}", "weights.update", "0.1", "1"),
    ],
)
def test_a_difference_is_reported_by_every_router_and_routes_still_form(common, odd, key, theirs, ours):
    pump = line(configs(common, common, common, odd))
    assert shown(pump, 1) == [("0.0.0.4", key, theirs, ours)]
    assert shown(pump, 4) == [(f"0.0.0.{n}", key, ours, theirs) for n in (1, 2, 3)]
    assert [node.log.counters["parameter_mismatches"] for node in pump.nodes.values()] == [1, 1, 1, 3]
    assert len(logged(pump, f"routing.{key} differs: it is {ours} here, but {theirs} at 0.0.0.4;")) == 3
    assert "fd00::4/128" in pump.nodes[1].routes


@pytest.mark.parametrize("other", ["", 'guard = "3000ms"', "weights = {update = 5}", "max_tuples = 40"])
def test_settings_that_cannot_cause_a_loop_are_not_reported(other):
    pump = line(configs("", other))
    assert shown(pump, 1) == shown(pump, 2) == logged(pump) == []


def test_a_router_that_states_no_parameters_is_not_reported(monkeypatch):
    monkeypatch.setattr(router_lsa, "SpaceRouterLsa", lambda *values, **_: SpaceRouterLsa(*values[:5]))
    pump = line(configs("", "guard = 5"))
    assert shown(pump, 1) == logged(pump) == []
    assert "fd00::2/128" in pump.nodes[1].routes


def test_the_router_that_differs_from_all_others_does_not_log_a_line_for_each():
    pump = line(configs("guard = 5", *[""] * 9))
    pump.run_until(200)
    assert len(shown(pump, 1)) == pump.nodes[1].log.counters["parameter_mismatches"] == 9
    lines = logged(pump, "routing.guard differs: it is 5 s here")
    assert 1 <= len(lines) <= 2
    assert "`show mismatches` lists" in lines[-1]


@pytest.mark.parametrize("is_corrected", [True, False])
def test_the_end_of_a_difference_is_logged_once(is_corrected):
    pump = line(texts := configs("", "", "guard = 5"))
    if is_corrected:
        texts[2] = configs("", "", "")[2]
        pump.boot(3)
    else:
        pump.nodes[3].shut_down(pump.now)
    pump.run_until(100)
    assert shown(pump, 1) == []
    assert len(logged(pump, "routing.guard no longer differs")) == 2
    assert pump.nodes[1].log.counters["parameter_mismatches"] == 1


def test_the_tlv_may_have_unknown_codes_and_later_fields_but_not_be_short():
    data = bytes.fromhex("00000bb8 000007d0 09 07 0000")
    assert RoutingParameters.decode(data + b"more") == (3000, 2000, 9, 7, ())
    for short in (data[:-1], data[:9] + b"\x03" + bytes(20)):
        with pytest.raises(Malformed):
            RoutingParameters.decode(short)
