"""`transit = false`, in the simulator and on the command line."""

import json
import random
from dataclasses import replace
from itertools import combinations, pairwise, permutations

import pytest
from msgspec import structs

from spaceospf import best_route, load_plan
from spaceospf.dtn.config import PeerConfig
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.lab.explain import Explainer
from spaceospf.node.show.paths import flooded_plan, intermittent_paths
from spaceospf.ospf.space import router_lsa
from spaceospf.ospf.wire.lsa_space import SpaceRouterLsa
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.configs import Configs
from spaceospf.sim import invariants
from spaceospf.sim.simulation import Simulation
from tests.dtn.net import Net, both_ways
from tests.routing.snapshot.test_transit import shortest
from tests.support import plan_file, run, run_json, scenario, write
from tools.faults.failures import path

SHORTCUT = [("a", "n", 0.01), ("n", "d", 0.01)]
DETOUR = [("a", "b", 0.05), ("b", "d", 0.05)]


def planned(folder, links, non_transit="n", extra="", duration=60):
    """A network of permanent links, or of contacts if they have times, in which some routers offer no transit."""
    plan_file(folder, [(a, b, *(times or (0, 9000)), delay) for a, b, *times, delay in links])
    network = scenario(folder, f'plan = "plan.json"\nduration = {duration}\n{extra}')
    routers = {name: replace(spec, transit=name not in non_transit) for name, spec in network.routers.items()}
    return replace(network, routers=routers)


def flow(source, goal, keys=""):
    return f'[[flow]]\nfrom = "{source}"\nto = "{goal}"\nper_second = 1\n{keys}\n'


def bundles(source, goal, keys=""):
    return flow(source, goal, f'kind = "bundle"\ncount = 3\n{keys}')


def areas(members):
    return "".join(
        f'[[area]]\nid = "{area}"\nmembers = {json.dumps(list(names))}\n' for area, names in members.items()
    )


def settled(network, seconds=20, **options):
    simulation = Simulation(network, **options)
    simulation.run_until(network.start + seconds)
    return simulation


def relayed(simulation, name):
    return simulation.routers[name].node.log.counters["bundles_received"]


@pytest.mark.parametrize("seed", range(6))
def test_every_route_is_the_shortest_that_crosses_no_such_router(tmp_path, seed):
    rng = random.Random(seed)
    links = [(a, b, rng.randint(1, 40)) for a, b in rng.sample(list(combinations("abcdefg", 2)), 11)]
    non_transit, algorithm = rng.sample("abcdefg", 3), ("pls", "sdip")[seed % 2]
    timed = [(a, b, ms / 1000) for a, b, ms in links]
    simulation = settled(planned(tmp_path, timed, non_transit, f'[routing]\nalgorithm = "{algorithm}"'))
    assert simulation.converged_at and not [*invariants.loops(simulation), *invariants.detours(simulation)]
    for source, router in simulation.routers.items():
        best = shortest([(a, b, ms, ms) for a, b, ms in links], source, non_transit)
        for goal in simulation.routers.keys() - {source}:
            found = path(simulation, source, goal)
            assert tuple(found) in best[goal][1] if goal in best else found is None
        shown = intermittent_paths(flooded_plan(router.node), algorithm, "latency")
        assert {row["to"]: round(row["arrival"] * 1000) for row in shown} == {
            goal: cost[0] for goal, (cost, _) in best.items()
        }


@pytest.mark.parametrize("seed", range(6))
def test_nothing_is_lost_at_handovers_between_overlapping_contacts(tmp_path, seed):
    """Three stations are handed over around a ring. Each would be a shortcut while it has two links."""
    rng, ring = random.Random(seed), "abcdef"
    links = [(a, b, 0.02) for a, b in pairwise(ring + ring[0])]
    for station in "xyz":
        start = 0
        for satellite in rng.sample(ring, 6):
            end = max(start, 10) + rng.randint(60, 100) / 4
            links.append((station, satellite, start, end, 0.002))
            start = end - rng.choice([1, 2, 5, 10])
    flows = "".join(flow(*ends).replace("= 1", "= 20") for ends in ("xy", "yz", "za", "dx", "ad"))
    simulation = Simulation(planned(tmp_path, links, "xyz", flows, duration=55))
    for step in range(40, 220):
        simulation.run_until(simulation.scenario.start + step / 4)
        assert not list(invariants.loops(simulation))
    assert all(each["delivered"] == each["sent"] > 800 for each in simulation.finish()["flows"])


def test_traffic_that_has_only_a_path_through_such_a_router_had_no_path(tmp_path):
    simulation = Simulation(
        planned(tmp_path, SHORTCUT, extra=flow("a", "d") + bundles("a", "d") + flow("a", "n"))
    )
    probes, waiting, own = simulation.finish()["flows"]
    assert own["delivered"] == own["sent"] > 0
    assert all(each["sent"] and not each["delivered"] and not each["lost"] for each in (probes, waiting))
    assert simulation.find_shortfalls(may_split=True) == []


def test_explain_names_the_key(tmp_path):
    network = planned(tmp_path, SHORTCUT)
    explainer = Explainer(network, ChannelModel(network), network.start + 5, lambda *_: None, lambda *_: [])
    problems = explainer.explain(network.router("a"), network.router("d"))["problems"]
    assert problems[1].startswith("no physical path") and "`transit = false`" in problems[2]


def test_a_failure_does_not_move_traffic_to_such_a_router(tmp_path):
    fault = '[[fault]]\nat = 20\nlink = ["a", "d"]\n'
    simulation = settled(planned(tmp_path, [*SHORTCUT, *DETOUR, ("a", "d", 0.015)], extra=fault))
    first_hops = set()
    for _ in range(600):
        simulation.run_until(simulation.now + 0.02)
        first_hops.add(simulation.path(simulation.routers["a"], simulation.routers["d"])[1].spec.name)
    assert first_hops == {"d", "b"}


@pytest.mark.parametrize("other_abr", ["", "b"])
def test_such_a_border_router_does_not_join_its_areas(tmp_path, other_abr):
    links = SHORTCUT + DETOUR * bool(other_abr)
    extra = (
        areas({"1:3": "an" + other_abr, "1:3:1": "dn" + other_abr}) + bundles("a", "d") + bundles("n", "d")
    )
    simulation = settled(planned(tmp_path, links, extra=extra))
    for source, goal in permutations("and", 2):
        expected = [source, goal] if "n" in (source, goal) else [source, "b", goal] if other_abr else None
        assert path(simulation, source, goal) == expected
    assert [each["delivered"] for each in simulation.finish()["flows"]] == [3 * bool(other_abr), 3]
    assert not relayed(simulation, "n")


def test_a_border_router_advertises_no_range_whose_members_are_beyond_such_a_router(tmp_path):
    links = [("t", "a", 0.01), ("t", "z", 0.1), *SHORTCUT, *((a, b, 0.01) for a, b in pairwise("defz"))]
    extra = areas({"1:3": "taz", "1:3:1": "andefz"}) + "aggregate = true"
    simulation = settled(planned(tmp_path, links, extra=extra))
    assert path(simulation, "t", "d") == list("tzfed")


@pytest.mark.parametrize("seed", range(4))
def test_routes_between_areas_never_cross_such_a_router_and_form_no_lasting_loop(tmp_path, seed):
    """Areas become partitioned at short handovers, where a loop may last for a part of the guard time."""
    rng, members = random.Random(seed), {"1:3": "abcde", "1:3:1": "abfgx", "1:3:2": "cdhix"}
    pairs = sorted(
        {pair for names in members.values() for pair in rng.sample(list(combinations(names, 2)), 8)}
    )
    links = [
        (*pair, *rng.choice([(0, 999), (0, rng.randint(25, 50)), (rng.randint(25, 50), 999)]), 0.01)
        for pair in pairs
    ]
    simulation = settled(planned(tmp_path, links, ["x", *rng.sample("abcdefghi", 2)], areas(members)))
    loop_free_at = simulation.now
    while simulation.now < simulation.scenario.start + 60:
        simulation.run_until(simulation.now + 0.25)
        paths = [simulation.path(*ends) for ends in permutations(simulation.routers.values(), 2)]
        assert all(router.spec.transit for each in paths for router in each[1:-1])
        if all(len(set(each)) == len(each) for each in paths):
            loop_free_at = simulation.now
        assert simulation.now - loop_free_at < simulation.scenario.routing.guard


def test_a_summary_has_no_path_through_such_a_router(tmp_path):
    """The border router a can reach d at once through n, or through b after a wait."""
    links = [("t", "a", 0.01), *SHORTCUT, ("a", "b", 0.05), ("b", "d", 500, 600, 0.05)]
    simulation = settled(planned(tmp_path, links, extra=areas({"1:3": "ta", "1:3:1": "anbd"}), duration=700))
    source, goal = simulation.routers["t"], simulation.routers["d"]
    assert path(simulation, "t", "n") == list("tan") and simulation.path(source, goal) == [source]
    shown = intermittent_paths(flooded_plan(source.node), "pls", "latency")
    arrival = source.node.now + next(row["arrival"] for row in shown if row["to"] == "d")
    assert arrival - simulation.scenario.start == pytest.approx(500.05, abs=0.01)


@pytest.mark.parametrize(
    ("method", "keys"),
    [("yen", ""), ("sdip", ""), ("first-ended", "critical = true"), ("yen", "deadline = 45")],
)
def test_bundles_wait_for_another_path_and_the_router_sends_and_receives_its_own(tmp_path, method, keys):
    links = [*SHORTCUT, ("a", "b", 0.05), ("b", "d", 25, 9000, 0.05)]
    extra = f'[dtn]\nmethod = "{method}"\n' + "".join(bundles(*ends, keys) for ends in ("ad", "nd", "an"))
    far, sent, received = Simulation(planned(tmp_path, links, extra=extra)).finish()["flows"]
    assert [each["delivered"] for each in (far, sent, received)] == [3, 3, 3]
    assert far["delay"]["min"] > 10 > max(sent["delay"]["max"], received["delay"]["max"])


def test_the_sender_of_a_one_way_contact_avoids_such_a_router(tmp_path):
    network = planned(tmp_path, SHORTCUT + DETOUR, extra=bundles("a", "d"))
    rows = json.loads((tmp_path / "plan.json").read_text())["contacts"]
    write(tmp_path, json.dumps([row for row in rows if row["to"] != "a"]), "plan.json")
    one_way = scenario(tmp_path, (tmp_path / "scenario.toml").read_text())
    simulation = Simulation(replace(one_way, routers=network.routers))
    assert simulation.finish()["flows"][0]["delivered"] == 3
    assert (relayed(simulation, "n"), relayed(simulation, "b")) == (0, 3)


def test_a_static_plan_can_name_such_nodes():
    contacts = [
        *both_ways(1, 2, 0, 99),
        *both_ways(2, 4, 0, 99),
        *both_ways(1, 3, 0, 99),
        *both_ways(3, 4, 50, 99),
    ]
    net = Net.planned(contacts, keys={node: {"non_transit": [2]} for node in (1, 2, 3)})
    inbox = net.listen(4, "ipn:4.1")
    net.send(1, "ipn:4.1", b"relayed")
    net.send(2, "ipn:4.1", b"own")
    net.run_to(49)
    assert inbox == [b"own"]
    net.run_to(60)
    assert inbox == [b"own", b"relayed"]


@pytest.mark.parametrize(("source", "arrivals"), [(1, 1), (5, 0)])
@pytest.mark.parametrize("has_dead_end", [False, True])
def test_only_its_own_bundle_goes_back_through_it_when_the_route_fails(source, arrivals, has_dead_end):
    """Node 1 offers no transit. The short path 1-2-3-4 is useless, because 3 is full. The long path is 1-6-4."""
    links = [(1, 2, 0), (2, 3, 0), (3, 4, 0), (1, 6, 1), (6, 4, 1), (5, 2, 0), *[(2, 7, 0)] * has_dead_end]
    contacts = [contact for a, b, delay in links for contact in both_ways(a, b, 0, 999, delay=delay)]
    keys = {node: {"non_transit": [1]} for contact in links for node in contact[:2]}
    keys[3]["quota"] = 1000
    net = Net.planned(contacts, keys=keys)
    inbox = net.listen(4, "ipn:4.1")
    net.send(source, "ipn:4.1", bytes(2000), fragment=False)
    net.run_to(200)
    assert len(inbox) == arrivals


def with_dtn(monkeypatch, name, **keys):
    for_node = Configs.for_node

    def changed(self, spec, time):
        config = for_node(self, spec, time)
        return (
            structs.replace(config, dtn=structs.replace(config.dtn, **keys)) if spec.name == name else config
        )

    monkeypatch.setattr(Configs, "for_node", changed)


@pytest.mark.parametrize(("serves", "delivered"), [(False, 0), (True, 3)])
def test_a_bundle_that_reaches_it_anyway_is_relayed_only_for_a_node_that_it_serves(
    tmp_path, monkeypatch, serves, delivered
):
    network = planned(tmp_path, SHORTCUT, extra=bundles("a", "d"))
    a, n = (NodeId(network.router(name).number) for name in "an")
    with_dtn(
        monkeypatch, "a", peer=(PeerConfig(node=n, protocol="ltp", address="[fe80::2]:1113", default=True),)
    )
    if serves:
        with_dtn(monkeypatch, "n", peer=(PeerConfig(node=NodeId(99), serves=(a,)),))
    simulation = Simulation(network)
    assert simulation.finish()["flows"][0]["delivered"] == delivered
    assert relayed(simulation, "n") >= 3


def test_the_flag_waits_for_the_upgrade_of_a_router_that_would_ignore_it(tmp_path, monkeypatch):
    """The released router b would send through a and n, and a would send back through b."""
    released = {"b"}

    def lsa(*fields, **keys):
        return SpaceRouterLsa(*fields, **keys | {"honors_transit": fields[1] not in released})

    monkeypatch.setattr(router_lsa, "SpaceRouterLsa", lsa)
    links, log = [*SHORTCUT, ("a", "b", 0.01), ("b", "d", 0.1)], []
    network = planned(tmp_path, links, extra='[[fault]]\nat = 25\nuntil = 30\nrouter = "b"\n')
    simulation = settled(network, on_log=lambda spec, entry: log.append((spec.name, entry.text)))
    assert path(simulation, "b", "d") == list("band")
    released.clear()
    simulation.run_until(network.start + 55)
    assert path(simulation, "a", "d") == list("abd")
    (warned, warning), (_, notice) = (each for each in log if "transit" in each[1])
    assert warned == "n" and "no effect" in warning and "because b runs" in warning and "in effect" in notice


def test_the_flags_on_the_wire():
    body = SpaceRouterLsa(1.0, transit=False, honors_transit=True).encode()
    assert body.endswith(bytes.fromhex("0002 0004 0000000c"))
    plain = SpaceRouterLsa.decode(SpaceRouterLsa(1.0).encode())
    assert (plain.transit, plain.honors_transit) == (True, False)


SITES = """
    plan = "plan.json"
    duration = 100
    [[site]]
    name = "n"
    lat_deg = 0
    lon_deg = 0
    transit = false
"""


@pytest.fixture
def with_site(tmp_path):
    plan_file(tmp_path, [(a, b, 0, 100, delay) for a, b, delay in SHORTCUT + DETOUR])
    return write(tmp_path, SITES + flow("a", "d"))


@pytest.mark.parametrize(
    "options", ["--algorithm sdip", "--algorithm pls --metric energy", "-k 5", "--algorithm tcg --size 1kB"]
)
def test_route_avoids_such_a_site(with_site, options):
    (route,) = run_json("route", with_site, "--from", "a", "--to", "d", *options.split())["routes"]
    assert [hop["to"] for hop in route["hops"]] == ["b", "d"]


def test_sim_avoids_such_a_site_and_a_wrong_value_is_refused(with_site):
    assert run_json("sim", with_site)["flows"][0]["delay"]["min"] == pytest.approx(0.1, abs=0.002)
    with_site.write_text(with_site.read_text().replace("false", '"no"'))
    assert "site[0].transit" in run("check", with_site, status=2).stderr


def test_best_route_agrees_with_the_paths(with_site, tmp_path):
    assert load_plan(with_site).non_transit == {"n"}
    for rng in map(random.Random, range(30)):
        links = [
            (a, b, ms, ms)
            for a, b in rng.sample(list(combinations("abcdef", 2)), 8)
            for ms in [rng.randint(1, 9)]
        ]
        plan = load_plan(plan_file(tmp_path, [(a, b, 0, 100, ms) for a, b, ms, _ in links], "random.json"))
        plan = replace(plan, non_transit=frozenset(rng.sample("abcdef", 2)))
        for source, goal in permutations(plan.nodes, 2):
            route, best = best_route(plan, source, goal), shortest(links, source, plan.non_transit)
            assert (route and (route.arrival, len(route.hops))) == (best[goal][0] if goal in best else None)
