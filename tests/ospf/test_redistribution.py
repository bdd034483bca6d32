"""The rules of redistribution, in virtual time. Routers 1 and 2 are gateways, and 3 is between them in space."""

import tomllib

import pytest

from spaceospf import InputError
from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig
from spaceospf.node.rib.kernel_routes import Source
from spaceospf.ospf.space import router_lsa
from tests.hosts import colony
from tests.ospf.pump import Pump, planned
from tests.ospf.test_local_routes import port

PREFIX, ALWAYS = "fd09::/16", [(-100, 9000)]
TABLE = "[redistribute]\nstatic = true\nprotocol.bird = true\n"


def network(metrics=(20, 20, 20), shared_colony=False):
    neighbors = ({3: ALWAYS}, {3: ALWAYS}, {1: ALWAYS, 2: ALWAYS})
    configs = [
        planned(n, neighbors[n - 1]) + port("lan") * (shared_colony and n < 3) + f"{TABLE}metric = {metric}"
        for n, metric in enumerate(metrics, 1)
    ]
    pump = Pump(configs, [(1, 3), (2, 3), *[(1, 2)] * shared_colony])
    # The wire between the gateways carries only the colony, whose area is 0.
    pump.passes = lambda sender, receiver, packet: 3 in (sender, receiver) or not packet.area
    pump.run_until(60)
    return pump


def set_route(pump, number, source, run_s=1):
    pump.nodes[number].update_kernel_routes(pump.now, {PREFIX: source})
    pump.run_for(run_s)


def origins(pump):
    return [(hop := node.routes.get(PREFIX)) and hop.origin for node in pump.nodes.values()]


@pytest.mark.parametrize("shared_colony", [False, True])
def test_gateways_that_withdraw_a_static_route_never_forward_it_to_each_other(shared_colony):
    pump = network(shared_colony=shared_colony)
    set_route(pump, 1, Source.HOST)
    set_route(pump, 2, Source.HOST, 20)
    assert origins(pump) == [None, None, 1]
    set_route(pump, 1, None)
    assert origins(pump) == [None, None, 2]
    pump.run_for(10)
    assert origins(pump)[:2] == [2, None]

    set_route(pump, 1, Source.HOST, 20)
    for number in (1, 2):
        set_route(pump, number, None, 0)
    for _ in range(3000):
        assert origins(pump)[:2] == [None, None]
        pump.run_for(0.01)
    assert origins(pump) == [None] * 3


def test_a_route_that_returns_through_another_daemon_is_never_advertised():
    pump = network()
    set_route(pump, 3, Source.HOST)
    set_route(pump, 1, Source.DAEMON, 60)
    assert origins(pump) == [None, 3, None]
    set_route(pump, 3, None, 9)
    assert origins(pump) == [None] * 3
    set_route(pump, 1, None, 60)
    assert origins(pump) == [None] * 3


def test_the_second_gateway_takes_over_a_daemons_route_after_the_hold_down_time():
    pump = network()
    set_route(pump, 2, Source.DAEMON)
    set_route(pump, 1, Source.DAEMON, 30)
    assert origins(pump) == [None, None, 2]
    set_route(pump, 2, None, 16)
    assert origins(pump) == [None, 1, 1]


def test_a_daemons_route_is_kept_through_a_graceful_restart_although_both_gateways_advertise_it():
    pump = network()
    set_route(pump, 1, Source.DAEMON, 0)
    set_route(pump, 2, Source.DAEMON, 10)
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_for(3)
    pump.boot(1, pump.nodes[1].restart_state)
    set_route(pump, 1, Source.DAEMON, 0)
    for _ in range(300):
        pump.run_for(0.1)
        assert origins(pump)[2] == 1
    assert not pump.nodes[1].is_restarting


@pytest.mark.parametrize(("metrics", "best"), [((20, 20, 20), 1), ((30, 20, 20), 2), ((70_000, 0, 20), 2)])
def test_the_lowest_metric_wins_in_space_and_the_other_route_is_its_backup(metrics, best):
    pump = network(metrics)
    for number in (1, 2):
        set_route(pump, number, Source.HOST)
    assert origins(pump)[2] == best
    set_route(pump, best, None)
    assert origins(pump)[2] == 3 - best


def test_metrics_are_ignored_beside_a_router_that_ignores_them(monkeypatch):
    make = router_lsa.SpaceRouterLsa
    monkeypatch.setattr(router_lsa, "SpaceRouterLsa", lambda *a, **k: make(*a, **k | {"routes_ipv4": False}))
    pump = network((30, 20, 20))
    for number in (1, 2):
        set_route(pump, number, Source.HOST)
    assert origins(pump)[2] == 1


def test_a_gateway_keeps_the_default_route_of_a_stub_area_out_of_space():
    stub = port("lan", 1, "stub = true")
    configs = [planned(1, {2: ALWAYS}) + stub, planned(2, {1: ALWAYS}), colony(3, "core") + stub]
    pump = Pump(configs, [(1, 2), (1, 3)])
    pump.run_until(60)
    assert "::/0" in pump.nodes[1].routes
    assert set(pump.nodes[2].routes) == {"fd00::1/128", "fd00::3/128"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[redistribute]\nstatik = true", 'redistribute.statik: is not a known key; did you mean "static"'),
        (
            '[redistribute]\nconnected = ["10.0.0.0/40"]',
            'redistribute.connected: "10.0.0.0/40" is not a prefix',
        ),
        ("[redistribute]\nprotocol.brid = true", 'redistribute.protocol: "brid" .* did you mean "bird"'),
        ("[redistribute]\nprotocol.300 = true", "write a number from 5 to 255"),
        ("[redistribute]\nprotocol.boot = true", "use `redistribute.static`"),
        ("[redistribute]\nprotocol = { bird = true, 12 = false }", "is listed twice"),
        ('[redistribute]\nprotocol.bgp = ["x"]', 'redistribute.protocol: bgp: "x" is not a prefix'),
        ('[redistribute]\nprotocol = ["bird"]', "is not a table"),
        ("[redistribute]\nprotocol.89 = true" + "\n" + port("a"), "which our own routes have"),
        ('[kernel]\nfilter = "::/0"', "kernel.filter: is not a filter"),
        (port("a", 1, "stub = true") + TABLE, "needs an .* that is not in a stub area"),
        (port("a", 0, "stub = true"), "is for a colony area other than the backbone"),
        (port("a", 1, "summaries = false"), "is for a stub area"),
        (port("a", 1, "stub = true") + port("b", 1), r'interface\[1\].stub: differs from that of "a"'),
    ],
)
def test_a_wrong_setting_is_explained(text, message):
    with pytest.raises(InputError, match=message):
        convert("test", tomllib.loads(colony(1) + text), RouterConfig)
