"""IPv4 prefixes in the configuration and on the wire, and beside routers of the release."""

import pytest

from spaceospf.model.cache import ResultCache
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.ids import Addresses, Prefix
from spaceospf.node.rib.ranges import covers
from spaceospf.ospf.wire.fields import PrefixEntry, tlv, tlvs
from spaceospf.ospf.wire.lsa_space import PrefixLsa, SpaceRouterLsa
from tests.ospf.pump import Pump, planned
from tests.ospf.released_node import ReleasedNode
from tests.ospf.test_derived_links import released_tree as released_tree


def entries(*prefixes):
    return tuple(map(PrefixEntry, prefixes))


@pytest.mark.parametrize(
    "text", ["10.0.0.1/8", "10.0.0.0/33", "127.0.0.0/8", "169.254.1.0/24", "224.0.0.5/32"]
)
def test_an_ipv4_prefix_that_cannot_be_routed_is_refused(text):
    with pytest.raises(InputError, match="is not a routable IPv4 prefix"):
        Prefix.parse(text)


@pytest.mark.parametrize(
    "value", [[], ["10.0.0.1", "10.0.0.2"], ["fd00::1", "fd00::2"], "0.0.0.0", "127.0.0.1", "10.0.0.1/32", 5]
)
def test_a_router_has_at_most_one_routable_address_of_each_family(value):
    with pytest.raises(InputError):
        Addresses.parse(value)


def test_ipv4_prefixes_have_their_own_tlv():
    lsa = PrefixLsa(1.0, entries("fd00::/16", "0.0.0.0/0", "192.0.2.0/24"))
    values = dict(tlvs(lsa.encode()))
    assert (values[5].hex(" ", 4), values[24].hex(" ", 4)) == (
        "10000000 fd000000",
        "00000000 18000000 c0000200",
    )
    assert PrefixLsa.decode(lsa.encode()).prefixes == lsa.prefixes
    for value in ("21000000 c0000200 00000000", "18000000"):
        with pytest.raises(Malformed):
            PrefixLsa.decode(PrefixLsa(1.0, ()).encode() + tlv(24, bytes.fromhex(value)))


def test_a_range_covers_a_router_only_if_it_covers_its_prefixes_of_both_families():
    member = SpaceRouterLsa(0, prefixes=entries("fd00::1/128", "10.0.0.1/32"))
    ranges = [("::/0",), ("0.0.0.0/0",), ("fd00::/64", "10.0.0.0/24")]
    covered = [covers(SpaceRouterLsa(0, prefixes=entries(*each)), member, ResultCache()) for each in ranges]
    assert covered == [False, False, True]


def test_a_released_router_floods_ipv4_prefixes_and_is_named_until_it_is_upgraded(released_tree):
    configs = [planned(n, {m: [(0, 1000)] for m in (n - 1, n + 1) if 0 < m < 4}) for n in (1, 2, 3)]
    configs[2] = configs[2].replace('"fd00::3"', '["fd00::3", "10.0.0.3"]')
    pump = Pump(configs, [(1, 2), (2, 3)])
    pump.nodes[2] = released = ReleasedNode(released_tree, configs[1], pump.now)
    try:
        released.interface_up(pump.now, "eth0", "fe80::2", 1500)
        pump.run_until(30)
    finally:
        released.close()
    assert set(released.routes) == {"fd00::1/128", "fd00::3/128"}
    assert "10.0.0.3/32" in pump.nodes[1].routes
    assert sum("IPv4 packets are lost on any path through 0.0.0.2," in line for line in pump.log) == 2

    pump.boot(2)
    pump.run_until(60)
    assert "10.0.0.3/32" in pump.nodes[2].routes
    assert sum("now routes IPv4" in line for line in pump.log) == 2
