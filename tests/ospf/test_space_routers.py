"""How routers learn trajectories (Space OSPF II.D.1 and II.E)."""

import random
from contextlib import suppress

import pytest

from spaceospf.model.errors import Malformed
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.wire.lsa import Lsa
from spaceospf.ospf.wire.packets import (
    ALL_SPF_ROUTERS,
    CoordinateDefinition,
    CoordinateRequest,
    LinkStateUpdate,
    Packet,
)
from tests.ospf.pump import Pump


def satellite(number, anomaly_deg, *neighbors):
    return f"""
        router_id = {number}
        address = "fd00::{number}"
        trajectory.kepler = {{ epoch = 2026-04-28, semi_major_axis_km = 8000, true_anomaly_deg = {anomaly_deg} }}
        [[interface]]
        name = "eth0"
        kind = "space"
        neighbor = [{", ".join(f"{{ router_id = {neighbor} }}" for neighbor in neighbors)}]
    """


def three():
    return Pump([satellite(1, 0), satellite(2, 30), satellite(3, 60)], [(1, 2), (2, 3)])


def test_a_hello_adds_an_unlisted_router_to_both_lists_and_flooding_informs_the_others():
    pump = three()
    pump.run_until(10)
    assert pump.neighbor(1, 2).state is NeighborState.FULL
    assert [pump.nodes[1].ospf.space_routers.trajectory(other).true_anomaly_deg for other in (2, 3)] == [
        30,
        60,
    ]
    assert pump.nodes[1].routes["fd00::3/128"].neighbor == 2
    assert pump.bodies(CoordinateRequest) == []


def test_unknown_coordinates_are_requested_until_a_definition_arrives():
    # Router 2 receives Hellos from router 3, which is behind the Earth, so it learns an orbit that is not flooded.
    rising = satellite(3, 180).replace("8000", "20000")
    pump = Pump([satellite(1, 0, 3), satellite(2, 10), rising], [(1, 2), (2, 3)])
    pump.passes = lambda a, b, packet: (
        not isinstance(packet.body, CoordinateDefinition) or len(pump.bodies(CoordinateRequest)) > 1
    )
    pump.run_until(30)
    assert pump.bodies(CoordinateRequest) == [CoordinateRequest((3,))] * 2
    assert pump.nodes[1].ospf.space_routers.trajectory(3).semi_major_axis_km == 20000
    assert pump.neighbor(1, 3).link.two_way_windows


@pytest.mark.parametrize("seed", range(10))
def test_corrupted_packets_with_valid_checksums_never_stop_a_router(seed):
    pump, chance = three(), random.Random(seed)
    pump.run_until(5)
    samples = [packet for _, packet in pump.sent if packet.router_id == 1]

    def damage(data):
        data = bytearray(data)
        for _ in range(chance.randint(1, 3) if data else 0):
            data[chance.randrange(len(data))] = chance.choice([0, 1, 0x7F, 0x80, 0xFF, chance.randrange(256)])
        return bytes(data)

    for step in range(150):
        packet = chance.choice(samples)
        body = packet.body
        if isinstance(body, LinkStateUpdate):
            body = LinkStateUpdate(
                tuple(Lsa.build(i.header.key, step, damage(i.body), i.header.age) for i in body.lsas)
            )
        elif not packet.lls:
            with suppress(Malformed):
                body = type(body).decode(damage(body.encode()))
        data = Packet(1, packet.area, body, lls=damage(packet.lls)).encode("fe80::1", ALL_SPF_ROUTERS)
        pump.nodes[2].receive(pump.now, "eth0", "fe80::1", ALL_SPF_ROUTERS, data)
        pump.run_until(5 + step / 5)
    pump.boot(1)  # The new exchange shows it the LSAs that were forged with its router ID.
    pump.run_until(80)
    assert pump.database(1) == pump.database(2) == pump.database(3)
    assert pump.nodes[3].routes["fd00::1/128"].neighbor == 2


def test_a_learned_neighbor_may_move_to_another_interface():
    second = '[[interface]]\nname = "eth1"\nkind = "space"'
    pump = Pump([satellite(1, 0) + second, satellite(2, 30)], [(1, 2)])
    pump.run_until(5)
    node = pump.nodes[1]
    node.interface_down(pump.now, "eth0", "it was unplugged")
    node.interface_up(pump.now, "eth1", "fe80::1", 1500)
    hello = next(packet for _, packet in pump.sent if packet.router_id == 2)
    node.receive(pump.now, "eth1", "fe80::2", ALL_SPF_ROUTERS, hello.encode("fe80::2", ALL_SPF_ROUTERS))
    assert [(n.interface.name, n.state) for n in node.ospf.neighbors()] == [("eth1", NeighborState.INIT)]
