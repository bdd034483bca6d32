"""The routing table of colony areas (RFC 2328 12.4.3 and 16, RFC 5340 4.8)."""

from dataclasses import replace

import pytest

from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import LsaKey
from spaceospf.ospf.wire.lsa_ospfv3 import EXTERNAL, ExternalLsa, InterAreaPrefixLsa, RouterLsa
from spaceospf.ospf.wire.packets import OPTION_R, OPTION_V6
from tests.hosts import colony
from tests.ospf.pump import Pump

MULTIPOINT = 'network = "point-to-multipoint"\n'


def in_areas(number, *areas, extra=""):
    """The configuration of a router with `eth0` in the first area, `eth1` in the second, and so on."""
    tables = (
        f'[[interface]]\nname = "eth{n}"\narea = "0.0.0.{area}"\n{extra}' for n, area in enumerate(areas)
    )
    return colony(number) + "".join(tables)


def change_router_lsa(router_id, area, **fields):
    body = area.database.content(LsaKey(lsa.ROUTER, 0, router_id), RouterLsa)
    area.database.originator.originate(lsa.ROUTER, 0, replace(body, **fields).encode())


@pytest.mark.parametrize(
    ("first", "second", "reached"),
    [
        (OPTION_V6 | OPTION_R, OPTION_V6, {"fd00::2/128", "fd00::3/128"}),
        (OPTION_V6, OPTION_V6 | OPTION_R, {"fd00::2/128"}),
        (OPTION_R, OPTION_V6 | OPTION_R, set()),
    ],
)
def test_a_routers_options_are_those_of_its_router_lsa_with_the_lowest_id(first, second, reached):
    """RFC 5340 4.8.1."""
    pump = Pump([colony(n, "eth0") + MULTIPOINT for n in (1, 2, 3)], [(1, 2), (2, 3)])
    pump.run_until(20)
    database = pump.area(2).database
    links = database.content(LsaKey(lsa.ROUTER, 0, 2), RouterLsa).links
    change_router_lsa(2, pump.area(2), options=first, links=())
    database.originator.originate(lsa.ROUTER, 1, RouterLsa(second, links).encode())
    pump.run_until(30)
    assert set(pump.nodes[1].routes) == reached


@pytest.mark.parametrize(("areas", "device"), [((0, 7), "eth1"), ((7, 0), "eth0")])
def test_of_equal_paths_to_an_asbr_the_one_in_the_largest_area_is_taken(areas, device):
    """RFC 2328 16.4, step 3."""
    pump = Pump([in_areas(n, *areas) for n in (1, 2)], [(1, 2)])
    pump.run_until(30)
    boundary = pump.nodes[2].ospf
    for area in boundary.areas.values():
        change_router_lsa(2, area, flags=EXTERNAL)
    boundary.external_database.originator.originate(
        lsa.AS_EXTERNAL, 0, ExternalLsa(PrefixEntry("fd09::/16"), 20).encode()
    )
    pump.run_until(40)
    assert pump.nodes[1].routes["fd09::/16"].interface == device


def test_an_abrs_own_multipoint_address_is_summarized_at_no_cost():
    """RFC 5340 4.4.3.9 gives it metric 0, and RFC 2328 12.4.3 repeats the routing table's cost."""
    pump = Pump([in_areas(1, 0, 7, extra=MULTIPOINT)], [])
    pump.nodes[1].interface_up(pump.now, "eth1", "fe80::1", 1500, ("fd07::/64",), ("fd07::1",))
    pump.run_until(10)
    summaries = [summary for _, summary in pump.area(1).database.contents(InterAreaPrefixLsa)]
    assert summaries == [InterAreaPrefixLsa(PrefixEntry("fd07::1/128"), 0)]


def test_a_prefix_keeps_its_lsa_across_a_restart_though_its_cost_has_changed():
    """RFC 5187 3.1."""
    configs = [in_areas(1, 0, 7), in_areas(2, 0)]
    pump = Pump(configs, [(1, 2)])

    def summaries(until):
        pump.nodes[1].interface_up(pump.now, "eth1", "fe80::1", 1500, ("fd07::/64",))
        pump.run_until(until)
        found = pump.area(2).database.contents(InterAreaPrefixLsa)
        return [(key, summary.metric) for key, summary in found]

    ((key, metric),) = summaries(30)
    assert metric == 10
    pump.nodes[1].prepare_restart(pump.now)
    pump.run_until(33)
    configs[0] += "cost = 25\n"
    pump.boot(1, pump.nodes[1].ospf.restart.saved)
    assert summaries(60) == [(key, 25)]
