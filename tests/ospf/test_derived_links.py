"""Derived links and their exceptions, packet by packet (docs/protocol/protocol.md, "Derived links")."""

import math
import struct

import pytest

from spaceospf.model.errors import Malformed
from spaceospf.model.schedule import Quality
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.wire.causes_tlv import Causes, LinkTerms, NeighborGroup, runs_of
from spaceospf.ospf.wire.lsa import SPACE_ROUTER, Lsa
from spaceospf.ospf.wire.lsa_space import SpaceLinkLsa, SpaceRouterLsa
from spaceospf.ospf.wire.packets import DatabaseDescription, Hello, LinkStateUpdate
from tests.ospf.pump import START, Pump
from tests.ospf.released_node import ReleasedNode
from tests.support import missing
from tools.benchmark._release import release
from tools.benchmark.figures import Missing

SQUARE = [(1, 2), (2, 3), (3, 4), (1, 4)]
HISTORY_S = 612  # Ten minutes, and twice the guard and settling times.


def satellite(number, neighbors, routing="", neighbor_keys="", area="1:3"):
    """A satellite in one plane with the others, 17 degrees after the last, so that all are always in view."""
    listed = ", ".join(f"{{ router_id = {each}{neighbor_keys} }}" for each in neighbors)
    return f"""
        router_id = {number}
        address = "fd00::{number}"
        trajectory.kepler = {{ epoch = 2026-04-28, semi_major_axis_km = 9000, true_anomaly_deg = {17 * number} }}
        routing = {{ {routing} }}
        [[interface]]
        name = "eth0"
        kind = "space"
        area = "{area}"
        neighbor = [{listed}]
    """


def square_configs(routing=None):
    others = {n: [a + b - n for a, b in SQUARE if n in (a, b)] for n in range(1, 5)}
    return [satellite(n, others[n], (routing or {}).get(n, "")) for n in others]


def link_lsas(pump, holder=1):
    return {(k.adv_router, k.ls_id): lsa for k, lsa in pump.area(holder).database.contents(SpaceLinkLsa)}


def flooded_links(pump, since=0):
    lsas = (lsa.header for update in pump.bodies(LinkStateUpdate, since) for lsa in update.lsas)
    return {(each.router, each.id) for each in lsas if each.type == SPACE_ROUTER and each.id}


def windows(pump, holder, pair):
    node = pump.nodes[holder]
    links = {(link.a, link.b): link for link in node.topology.area_map(node.topology.areas[0]).links}
    return [(a - START, b - START) for a, b in links[pair].windows] if pair in links else []


def next_hop(pump, router, destination):
    hop = pump.nodes[router].routes.get(f"fd00::{destination}/128")
    return hop and hop.neighbor


def assert_routes_hold(pump, seconds, change=lambda: None):
    """Make a change, and check every 5 ms that each router keeps the next hops that it had."""

    def routes():
        return {(a, b): next_hop(pump, a, b) for a in pump.nodes for b in pump.nodes if a != b}

    before = {pair: hop for pair, hop in routes().items() if hop}
    change()
    for _ in range(round(seconds / 0.005)):
        pump.run_for(0.005)
        assert before.items() <= routes().items()


def test_an_area_converges_on_one_lsa_for_each_router_and_floods_nothing_for_hours():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(5)
    assert [next_hop(pump, 1, n) for n in (2, 4)] == [2, 4] and next_hop(pump, 1, 3) in (2, 4)
    assert not flooded_links(pump) and len(pump.database(1)) == 4
    assert pump.nodes[1].topology.neighbor_address(pump.neighbor(1, 2)) == "fe80::2"
    pump.step_clocks(5 * 3600)
    pump.run_for(10)
    assert not pump.bodies(LinkStateUpdate, 5)
    assert windows(pump, 3, (1, 2))[0][1] > 5 * 3600 + 4500 and next_hop(pump, 1, 2) == 2


def test_routers_that_start_seconds_apart_withdraw_nothing():
    pump = Pump(square_configs(), SQUARE)
    for number in (2, 3, 4):
        del pump.nodes[number]
    for number in (3, 2, 4):
        pump.run_for(4)
        pump.boot(number)
    pump.run_for(5)
    assert not flooded_links(pump) and next_hop(pump, 1, 4) == 4
    assert 12 <= windows(pump, 2, (1, 4))[0][0] < 12.2


def test_a_router_is_not_used_until_it_has_a_database_however_long_that_takes():
    pump = Pump(square_configs(), SQUARE)
    pump.passes = lambda a, b, packet: 2 not in (a, b) or isinstance(packet.body, Hello)
    pump.run_until(30)
    pump.passes = lambda a, b, packet: not (b == 2 and isinstance(packet.body, LinkStateUpdate))
    pump.run_until(36)
    assert (SPACE_ROUTER, 0, 2) in pump.database(4) and not windows(pump, 4, (1, 2))
    pump.passes = lambda *_: True
    pump.run_until(45)
    assert windows(pump, 4, (1, 2))[0][0] >= 36 and next_hop(pump, 4, 2)


def test_a_link_that_is_dead_from_the_start_is_withdrawn_before_it_is_stable():
    pump = Pump(square_configs(), SQUARE[1:])
    pump.run_until(2.5)
    assert {pair: lsa.withdrawn for pair, lsa in link_lsas(pump, 3).items()} == {(1, 2): True, (2, 1): True}
    assert next_hop(pump, 1, 2) == 4


def test_a_recovered_link_settles_and_its_exception_is_flushed_without_a_change_of_route():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(10)
    pump.passes = lambda a, b, _: {a, b} != {1, 2}
    pump.run_until(20)
    assert next_hop(pump, 1, 2) == 4 and not windows(pump, 3, (1, 2))
    pump.passes = lambda *_: True
    pump.run_until(22)
    assert windows(pump, 3, (1, 2))[0][0] >= 19.5 and next_hop(pump, 1, 2) == 4
    pump.run_until(19 + HISTORY_S)
    assert next_hop(pump, 1, 2) == 2 and len(link_lsas(pump)) == 2
    assert_routes_hold(pump, 4)
    assert not link_lsas(pump) and windows(pump, 3, (1, 2))[0][0] < 1


def test_a_planned_outage_is_an_exception_until_it_has_left_the_history():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(10)
    pump.nodes[1].ospf.plan_outage([pump.neighbor(1, 2).link], (START + 20, START + 30))
    pump.passes = lambda a, b, _: {a, b} != {1, 2} or not 20 <= pump.now - START < 30
    pump.run_until(25)
    assert [edge for window in windows(pump, 3, (1, 2)) for edge in window][1:3] == [20, 30]
    assert pump.neighbor(2, 1).state is NeighborState.SLEEPING
    pump.run_until(35 + HISTORY_S)
    assert not link_lsas(pump) and not any("withdrawn" in line for line in pump.log)


def test_a_shutdown_ends_all_links_with_one_lsa():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(10)
    pump.nodes[2].shut_down(pump.now)
    pump.run_until(13.9)
    assert windows(pump, 4, (1, 2))[0][1] == windows(pump, 4, (2, 3))[0][1] == 14
    assert next_hop(pump, 1, 3) == 4 and not flooded_links(pump)


def test_a_graceful_restart_changes_no_route_and_keeps_a_dead_link_withdrawn():
    pump = Pump(square_configs(), SQUARE[1:])
    pump.run_until(10)
    pump.nodes[2].prepare_restart(pump.now)
    pump.run_for(0.5)
    pump.boot(2, pump.nodes[2].restart_state)
    assert_routes_hold(pump, 6)
    assert not pump.nodes[2].is_restarting and flooded_links(pump, 10) <= {(1, 2), (2, 1)}
    assert link_lsas(pump)[2, 1].withdrawn and next_hop(pump, 2, 1) == 3


def test_links_to_learned_neighbors_are_derived_too():
    pump = Pump([satellite(1, []), satellite(2, [1]), satellite(3, [])], [(1, 2), (2, 3)])
    pump.run_until(8)
    assert not link_lsas(pump) and next_hop(pump, 1, 3) == next_hop(pump, 3, 1) == 2


def test_ends_with_different_limits_use_what_both_allow_until_one_restarts_with_wider_ones():
    limited = satellite(2, [1, 3], neighbor_keys=", polar_cutoff_deg = 40").replace(
        "9000", "9000, inclination_deg = 90"
    )
    configs = [satellite(n, [2, 4 - n]).replace("9000", "9000, inclination_deg = 90") for n in (1, 3)]
    pump = Pump(
        [configs[0], limited.replace("3, polar_cutoff_deg = 40", "3"), configs[1]], [(1, 2), (2, 3), (1, 3)]
    )
    pump.run_until(300)
    # Router 2 starts at 34 degrees, and passes 40 degrees after a 60th of its orbit.
    expected_s = 2 * math.pi * math.sqrt(9000**3 / 398600.4418) / 60
    assert windows(pump, 3, (1, 2))[0][1] == pytest.approx(expected_s, abs=1)
    assert pump.neighbor(1, 2).state is NeighborState.SLEEPING and not flooded_links(pump)

    pump._configs[1] = limited.replace(", polar_cutoff_deg = 40", "")
    pump.passes = lambda a, b, _: {a, b} != {2, 3}
    pump.boot(2)
    pump.run_for(15)
    assert next_hop(pump, 3, 2) == 1


def test_a_clock_that_steps_back_beyond_the_start_keeps_the_links():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(10)
    pump.step_clocks(-500)
    pump.run_for(10)
    assert next_hop(pump, 1, 2) == 2 and next_hop(pump, 3, 4) == 4


# Routers that do not derive links


@pytest.fixture(scope="module")
def released_tree():
    try:
        with release() as tree:
            yield tree
    except Missing as error:
        missing(str(error))


@pytest.fixture(params=["derive = false", "the release"])
def boot_old(request):
    """Start a router that needs tuples."""
    started = []

    def boot(pump, number):
        text = pump._configs[number - 1]
        if request.param == "derive = false":
            pump._configs[number - 1] = text.replace("routing = {", "routing = { derive = false")
            pump.boot(number)
            pump._configs[number - 1] = text
        else:
            pump.nodes[number] = node = ReleasedNode(request.getfixturevalue("released_tree"), text, pump.now)
            node.interface_up(pump.now, "eth0", f"fe80::{number}", 1500)
            started.append(node)

    yield boot
    for node in started:
        node.close()


def test_an_old_router_that_joins_late_gets_tuples_until_it_is_upgraded(boot_old):
    pump = Pump(square_configs(), SQUARE)
    del pump.nodes[4]
    pump.run_until(20)
    assert not flooded_links(pump)
    assert_routes_hold(pump, 6, lambda: boot_old(pump, 4))
    assert set(link_lsas(pump)) == {each for link in SQUARE for each in (link, link[::-1])}
    assert next_hop(pump, 4, 2) in (1, 3) and next_hop(pump, 2, 4) in (1, 3)

    pump.passes = lambda a, b, _: {a, b} != {2, 3}
    pump.run_until(40)
    assert next_hop(pump, 4, 2) == 1 and next_hop(pump, 3, 2) == 4
    pump.boot(4)
    pump.run_until(50 + HISTORY_S)
    assert {pair: lsa.withdrawn for pair, lsa in link_lsas(pump).items()} == {(2, 3): True, (3, 2): True}
    assert next_hop(pump, 3, 2) == 4


def test_the_tuples_are_flushed_without_a_change_of_route_when_the_last_old_router_leaves(boot_old):
    pump = Pump([*square_configs(), satellite(5, [])], [*SQUARE, (4, 5)])
    boot_old(pump, 5)
    pump.run_until(20)
    assert next_hop(pump, 5, 2) == 4 and (1, 2) in link_lsas(pump)
    pump.nodes[5].shut_down(pump.now)
    pump.run_until(24.001)
    del pump.nodes[5]
    assert_routes_hold(pump, 3)
    assert set(link_lsas(pump)) <= {(4, 5)}


def test_an_old_border_router_joins_two_areas_of_new_routers(boot_old):
    second_area = (
        '[[interface]]\nname = "eth0"\nkind = "space"\narea = "1:3:1"\nneighbor = [{ router_id = 4 }]'
    )
    configs = [satellite(1, [2]), satellite(2, [1, 3]), satellite(3, [2]) + second_area]
    configs += [satellite(4, [3, 5], area="1:3:1"), satellite(5, [4], area="1:3:1")]
    pump = Pump(configs, [(1, 2), (2, 3), (3, 4), (4, 5)])
    boot_old(pump, 3)
    pump.run_until(15)
    assert [next_hop(pump, n, 5) for n in (1, 2, 3, 4)] == [2, 3, 4, 5]
    assert [next_hop(pump, n, 1) for n in (5, 4, 3, 2)] == [4, 3, 2, 1]


# The wire format


def tlv(kind, value):
    return struct.pack("!HH", kind, len(value)) + value


HEAD = tlv(1, struct.pack("!Q", 2_000_000)) + tlv(20, struct.pack("!II", 150, 1))
INTERFACE = tlv(21, struct.pack("!QQ16s", 1500, 9000, b"\xfe\x80" + bytes(13) + b"\x01"))


def neighbors(*runs, rate_bps=1e6, cutoff_deg=70.0, range_km=0.0):
    ids = [edge for run in runs for edge in run]
    return tlv(22, struct.pack(f"!dddI{len(ids)}I", rate_bps, cutoff_deg, range_km, 8000, *ids))


def test_the_causes_have_the_documented_layout():
    body = HEAD + INTERFACE + tlv(9, struct.pack("!dd", 0.5, 2)) + neighbors((2, 4), (9, 9))
    body += tlv(23, struct.pack("!Q6I", 3000, 2, 500, 1000, 9, 0, 250))
    group = NeighborGroup(
        1.5, 9.0, "fe80::1", LinkTerms(70, math.inf, 8), Quality(1e6, 0.5, 2), runs_of([9, 3, 2, 4])
    )
    causes = Causes(150, True, (group,), ((2, 3.5, 4.5), (9, 3.0, 3.25)))
    assert SpaceRouterLsa(2000, causes=causes).encode() == body
    assert SpaceRouterLsa.decode(body).causes == causes


@pytest.mark.parametrize(
    "rest",
    [
        neighbors((2, 4)),
        INTERFACE + neighbors((1, 0xFFFFFFFF)),
        INTERFACE + neighbors((4, 2)),
        INTERFACE + neighbors((0, 2)),
        INTERFACE + neighbors((2, 4)) + neighbors((4, 5)),
        INTERFACE + neighbors((2, 4), cutoff_deg=math.nan),
        INTERFACE + neighbors((2, 4), cutoff_deg=91),
        INTERFACE + neighbors((2, 4), range_km=-1),
        INTERFACE + neighbors((2, 4), rate_bps=math.inf),
        INTERFACE + neighbors((2, 4, 6)),
        INTERFACE + neighbors(*((n, n) for n in range(1, 2050))),
        INTERFACE + b"".join(neighbors((n, n)) for n in range(1, 130)),
        tlv(21, struct.pack("!QQ16s", 2**63, 0, b"")) + neighbors((2, 4)),
        tlv(23, struct.pack("!Q3I", 0, 2, 5, 0)),
        tlv(23, struct.pack("!Q", 0) + struct.pack("!3I", 2, 5, 1) * 2049),
        tlv(20, bytes(4)),
    ],
    ids=range(16),
)
def test_impossible_causes_are_malformed(rest):
    with pytest.raises(Malformed):
        SpaceRouterLsa.decode(HEAD + rest)


def test_a_router_that_lists_others_on_its_own_gets_no_link():
    pump = Pump(square_configs(), SQUARE)
    pump.run_until(5)
    group = NeighborGroup(0.0, START + 999, None, LinkTerms(), Quality(1e6), ((1, 65536),))
    lsa = SpaceRouterLsa(START + 999, "", pump.nodes[2].ospf.coordinates, causes=Causes(1, groups=(group,)))
    update = LinkStateUpdate((Lsa.build((SPACE_ROUTER, 0, 9), 1, lsa.encode()),))
    assert_routes_hold(pump, 2, lambda: pump.forge(2, 1, update))
    assert (SPACE_ROUTER, 0, 9) in pump.database(4) and not windows(pump, 4, (1, 9))
    assert not pump.bodies(DatabaseDescription, 5)
