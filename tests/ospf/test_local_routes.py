"""Routes that meet the router's own addresses and networks, and ABRs without a backbone neighbor."""

import pytest

from spaceospf.node.rib.host import HostPrefixes
from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa_ospfv3 import EXTERNAL, ExternalLsa, InterAreaPrefixLsa
from tests.hosts import colony
from tests.ospf.pump import Pump, planned
from tests.ospf.test_routing_table import change_router_lsa

LAN, FAR = "fd0a::/64", "fd09::/16"


def port(name, area=0, extra=""):
    return f'[[interface]]\nname = "{name}"\narea = "0.0.0.{area}"\n{extra}\n'


def hop(pump, prefix, number=1):
    route = pump.nodes[number].routes.get(prefix)
    return route and (route.interface, route.address)


def test_an_abr_uses_other_areas_summaries_only_while_it_has_no_backbone_neighbor():
    """RFC 3509 2.2, changes 2 and 3."""
    configs = [
        colony(1) + port("a", 1) + port("b") + port("d", 2),
        colony(2) + port("a", 1) + port("c"),
        colony(3) + port("b", extra="cost = 99") + port("c"),
    ]
    pump = Pump(configs, [(1, 2), (2, 3), (1, 3)])

    def is_summarized():
        summaries = pump.nodes[1].ospf.areas[2].database.contents(InterAreaPrefixLsa)
        return "fd00::3/128" in {summary.entry.prefix for _, summary in summaries}

    for number, has_neighbor in enumerate((False, True, False), 1):
        pump.passes = lambda sender, receiver, _, up=has_neighbor: up or {sender, receiver} != {1, 3}
        pump.run_until(80 * number)
        assert hop(pump, "fd00::3/128") == (("b", "fe80::3") if has_neighbor else ("a", "fe80::2"))
        assert is_summarized() == has_neighbor


def test_a_lan_prefix_in_which_we_have_no_address_is_on_link():
    pump = Pump([colony(n, "eth0") + 'network = "broadcast"\n' for n in (1, 2)], [(1, 2)])
    pump.nodes[2].interface_up(pump.now, "eth0", "fe80::2", 1500, (LAN,), ("fd0a::2",))
    pump.run_until(30)
    assert (hop(pump, LAN), hop(pump, LAN, 2)) == (("eth0", ""), None)


def test_our_stub_network_stays_on_link_although_another_router_advertises_it_at_a_lower_cost():
    pump = Pump([colony(1, "eth0") + port("lan", extra="cost = 99"), colony(2, "eth0", "other")], [(1, 2)])
    for number, device in ((1, "lan"), (2, "other")):
        pump.nodes[number].interface_up(pump.now, device, f"fe80::{number}", 1500, (LAN,))
    pump.run_until(30)
    assert hop(pump, LAN) is None
    pump.nodes[1].set_host_prefixes(pump.now, HostPrefixes(unrouted=frozenset([LAN])))
    assert hop(pump, LAN) == ("lan", "")
    pump.nodes[1].interface_down(pump.now, "lan", "it has no carrier")
    pump.run_until(40)
    assert hop(pump, LAN) == ("eth0", "fe80::2")


def test_a_space_route_gives_way_to_the_hosts_own_address():
    pump = Pump([planned(n, {3 - n: [(0, 900)]}) for n in (1, 2)], [(1, 2)])
    pump.run_until(30)
    for addresses, expected in ((["fd00::2/128"], None), ([], ("eth0", "fe80::2"))):
        pump.nodes[1].set_host_prefixes(pump.now, HostPrefixes(addresses=frozenset(addresses)))
        assert hop(pump, "fd00::2/128") == expected


@pytest.mark.parametrize(
    ("address", "expected"),
    [
        ("fd0a::9", ("eth0", "fd0a::9")),  # Another host on our network.
        ("fd0f::9", ("eth0", "fe80::2")),  # Behind the neighbor.
        ("fd0a::1", None),  # Our address on that network.
        ("fd0a::7", None),  # Our address on a device outside OSPF.
        ("fd00::1", None),  # Our router's address.
        ("fd0b::9", None),  # In a prefix that we advertise.
        ("fe80::9", None),  # RFC 5340 A.4.7.
    ],
)
def test_a_forwarding_address_is_used_unless_it_leads_back_to_us(address, expected):
    prefixes = ('prefixes = ["fd0b::/64"]', 'prefixes = ["::/0"]')
    pump = Pump([colony(n, "eth0", extra=extra) for n, extra in enumerate(prefixes, 1)], [(1, 2)])
    pump.nodes[1].interface_up(pump.now, "eth0", "fe80::1", 1500, (LAN,), ("fd0a::1",))
    pump.run_until(20)
    change_router_lsa(2, pump.area(2), flags=EXTERNAL)
    external = ExternalLsa(PrefixEntry(FAR), 20, forwarding_address=address)
    pump.nodes[2].ospf.external_database.originator.originate(lsa.AS_EXTERNAL, 0, external.encode())
    pump.run_until(30)
    pump.nodes[1].set_host_prefixes(pump.now, HostPrefixes(addresses=frozenset(["fd0a::7/128"])))
    pump.run_until(31)
    assert hop(pump, FAR) == expected
