"""The rules for stub areas that a well-behaved neighbor never exercises, in virtual time."""

from dataclasses import replace

import pytest

from spaceospf.ospf.wire import lsa
from spaceospf.ospf.wire.lsa import Lsa, LsaKey
from spaceospf.ospf.wire.lsa_ospfv3 import InterAreaRouterLsa
from spaceospf.ospf.wire.packets import INIT, OPTION_DC, DatabaseDescription, LinkStateUpdate
from tests.hosts import colony
from tests.ospf.pump import Pump
from tests.ospf.test_local_routes import port

STUB = port("eth0", 1, "stub = true")


def stub_pair():
    """Router 1 is the ABR of the stub area in which router 2 is."""
    return Pump([colony(1) + STUB + port("core"), colony(2) + STUB], [(1, 2)])


@pytest.mark.parametrize(
    ("ls_type", "is_kept"),
    [(0x4005, False), (0xC123, False), (0x4123, False), (0xA123, True), (0x2123, True)],
)
def test_a_stub_area_discards_every_lsa_with_as_scope_and_keeps_other_unknown_ones(ls_type, is_kept):
    """RFC 5340 4.5.1, step 2, and 3.4."""
    pump, key = stub_pair(), LsaKey(ls_type, 1, 99)
    pump.run_until(60)
    pump.forge(2, 1, LinkStateUpdate((Lsa.build(key, 1, bytes(8)),)))
    assert any(key in database.entries for database in pump.nodes[1].ospf.databases()) == is_kept


@pytest.mark.parametrize(("sender", "receiver"), [(1, 2), (2, 1)], ids=["slave", "master"])
def test_describing_an_as_external_lsa_in_a_stub_area_restarts_the_exchange(sender, receiver):
    """RFC 2328 10.6. The slave's first description also completes the negotiation."""
    pump, held = stub_pair(), []

    def passes(source, _, packet):
        if source == sender and isinstance(packet.body, DatabaseDescription) and not packet.body.flags & INIT:
            held.append(packet.body)
        return not held

    pump.passes = passes
    while not held:
        pump.run_for(0.1)
    external = Lsa.build(LsaKey(lsa.AS_EXTERNAL, 1, 99), 1, bytes(8)).header
    pump.forge(sender, receiver, replace(held[0], headers=(*held[0].headers, external)))
    assert pump.states(receiver, sender)[-2:] == ["Exchange", "ExStart"]


def test_an_inter_area_router_lsa_in_a_stub_area_gives_no_path_to_an_asbr():
    """RFC 5340 2.10."""
    pump = stub_pair()
    pump.run_until(60)
    body = InterAreaRouterLsa(99, 10, 0x13).encode()
    pump.area(1).database.originator.originate(lsa.INTER_AREA_ROUTER, 7, body)
    pump.run_for(10)
    assert (lsa.INTER_AREA_ROUTER, 7, 1) in pump.database(2)
    assert pump.nodes[2].rib.colony.table.boundaries == {}


def test_an_inter_area_router_lsa_has_the_options_of_the_asbr_and_stays_out_of_stub_areas():
    """RFC 5340 4.4.3.5 and RFC 2328 12.4.3.1. The ASBR is in area 2, and the ABRs are routers 2 and 3."""
    configs = [
        colony(1) + port("a", 2),
        colony(2) + port("a", 2) + port("core"),
        colony(3) + STUB + port("core") + port("b", 3),
    ]
    pump = Pump(configs, [(1, 2), (2, 3)])
    pump.area(1).options |= OPTION_DC
    pump.nodes[1].ospf.external_database.originator.originate(lsa.AS_EXTERNAL, 1, bytes(8))
    pump.run_until(90)
    options = {
        number: [each.options for _, each in area.database.contents(InterAreaRouterLsa)]
        for number, area in pump.nodes[3].ospf.areas.items()
    }
    assert options == {0: [0x33], 1: [], 3: [0x33]}
