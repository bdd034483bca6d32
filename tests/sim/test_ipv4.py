"""IPv4 flows in the simulator: at handovers, through summaries and ranges, and in a large area."""

from itertools import permutations

import pytest

from spaceospf.model.ids import is_ipv4
from spaceospf.node.show import views
from tests.sim.test_areas import planned, settled
from tests.sim.test_ranges import chain, summarized
from tests.support import RING, run, run_json, write

FLOW = '[[flow]]\nfrom = "y"\nto = "c"\nipv4 = true\n'


def ipv4_routes(simulation, name):
    routes = simulation.routers[name].node.routes
    return {prefix: hop.neighbor for prefix, hop in routes.items() if is_ipv4(prefix)}


@pytest.mark.parametrize("routing", ["", "[routing]\nlarge_area = 4\n"], ids=["small", "large"])
def test_an_ipv4_flow_loses_nothing_at_handovers(tmp_path, routing):
    file = write(tmp_path, RING.replace("[[flow]]", "[[flow]]\nipv4 = true") + routing)
    result = run_json("sim", file, "--duration", "30min")
    (flow,) = result["flows"]
    assert result["handovers"] >= 2 and flow["ipv4"] and flow["delivered"] == flow["sent"] > 1000


def test_routers_have_ipv4_routes_only_if_a_flow_uses_them(tmp_path):
    simulation = settled(chain(tmp_path, FLOW.replace("true", "false")))
    assert not any(ipv4_routes(simulation, name) for name in simulation.routers)


def test_summaries_carry_ipv4_prefixes_by_the_same_paths_as_ipv6(tmp_path):
    contacts = [(*pair, 0, 10**5, 0.01) for pair in ("ab", "bc", "ax", "xy")]
    simulation = settled(planned(tmp_path, contacts, {"1:3": "ax", "1:3:2": "abc", "1:3:4": "xy"}, FLOW))
    for here, there in permutations(simulation.routers, 2):
        routes, spec = simulation.routers[here].node.routes, simulation.routers[there].spec
        assert routes[f"{spec.ipv4_address}/32"] == routes[f"{spec.address}/128"]


def test_ranges_of_both_families_share_one_summary(tmp_path):
    simulation = settled(chain(tmp_path, FLOW))
    assert summarized(simulation, "y") == {"area 1:3:2 outside"}
    shown = {row["prefix"] for row in views.VIEWS["routes"](simulation.routers["y"].node)}
    assert set(filter(is_ipv4, shown)) == {"10.0.0.1/32", "10.0.0.2/31", "10.0.0.4/31", "10.0.0.6/32"}
    (flow,) = run_json("sim", tmp_path / "scenario.toml", "--duration", 30)["flows"]
    assert flow["delivered"] == flow["sent"] > 100


@pytest.mark.parametrize(
    ("tables", "error"),
    [
        (
            '[[flow]]\nfrom = "sat-0-0"\nto = "quito"\nkind = "bundle"\nipv4 = true',
            "applies only to IP probes",
        ),
        (
            '[[colony]]\nname = "c"\nsite = "quito"\n[[flow]]\nfrom = "sat-0-0"\nto = "c-host"\nipv4 = true',
            "add `ipv4 = true` to its [[colony]]",
        ),
    ],
)
def test_a_flow_that_cannot_use_ipv4_is_refused(tmp_path, tables, error):
    assert error in run("check", write(tmp_path, f"{RING}\n{tables}"), status=2).stderr
