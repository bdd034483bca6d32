"""Fuzz targets for OSPF: the codec alone, and running routers that calculate routes from a Full neighbor's packets."""

from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

from spaceospf.model.errors import Malformed
from spaceospf.model.time import format_instant
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show.paths import flooded_plan
from spaceospf.orbit.trajectory import Site
from spaceospf.ospf.fsm import NeighborState
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire import packets
from spaceospf.ospf.wire.auth_trailer import Trailer
from spaceospf.ospf.wire.lls import DescriptionLls, LlsBlock
from spaceospf.ospf.wire.lsa import Lsa
from spaceospf.ospf.wire.lsa_space import Coordinates, SpaceRouterLsa, decode_definitions, encode_definition
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS, DatabaseDescription, Hello, LinkStateUpdate, Packet
from spaceospf.ospf.wire.sparse_flooding import FloodingReply, FloodingStatus, LinkStateOffer
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, config_of, joined, pieces, run, show

_EXCHANGE_S = 8
_SPAN = f"start = {format_instant(START - 60)}, end = {format_instant(START + 600)}"
_ORBIT = "trajectory.kepler = { epoch = 2026-04-28, semi_major_axis_km = 8000, true_anomaly_deg = OWN }\n"
_SPACE = 'kind = "space"\narea = "{}"\nneighbor = [{{ router_id = FAR, contact = [{{ {}, delay = 0.01 }}] }}]'
_COLONY = 'area = "{}"\nnetwork = "{}"\nhello_interval = 1\ndead_interval = 4'
_ROUTERS = {
    "space": (_ORBIT + "routing.max_stability_period = 600\n[dtn]\nnode = OWN\n", ['kind = "space"']),
    "colony": ("", [_COLONY.format("0.0.0.0", "point-to-point"), _COLONY.format("0.0.0.1", "broadcast")]),
    "border": (
        "",
        [
            _SPACE.format("1:1", _SPAN),
            _SPACE.format("1:1:2", _SPAN),
            _COLONY.format("0.0.0.0", "point-to-point"),
        ],
    ),
}
"""The start of each kind's configuration, and its interfaces. Router 1 is fuzzed, and router 2 is its neighbor."""


@cache
def _config(kind: str, number: int) -> RouterConfig:
    head, interfaces = _ROUTERS[kind]
    text = f'router_id = OWN\nname = "rOWN"\naddress = "fd00::OWN"\n{head}'
    text += "".join(f'[[interface]]\nname = "eth{n}"\n{keys}\n' for n, keys in enumerate(interfaces))
    return config_of(text.replace("OWN", str(number)).replace("FAR", str(3 - number)))


def _boot(kind: str, number: int) -> Node:
    node = Node(_config(kind, number), START)
    for index, name in enumerate(node.ospf.devices):
        node.interface_up(START, name, f"fe80::{number}", 1500, (f"fd0{number}:{index}::/64",))
    return node


@cache
def conversation(kind: str) -> list[tuple[str, Packet]]:
    """The packets, with their devices, that router 2 sends as it forms an adjacency and then prepares a restart."""
    nodes, sent = {number: _boot(kind, number) for number in (1, 2)}, []
    for step in range(20 * _EXCHANGE_S):
        if step == 20 * _EXCHANGE_S - 2:
            nodes[2].prepare_restart(nodes[2].ospf.timers.now)
        for number, node in nodes.items():
            run(node, 0.05)
            for name, destination, data in node.datagrams():
                far = nodes[3 - number]
                far.receive(far.ospf.timers.now, name, f"fe80::{number}", destination, data)
                sent += [(name, Packet.decode(data, None, destination))] * (number == 2)
    if coordinates := nodes[2].ospf.coordinates:
        bodies = (
            packets.CoordinateRequest((1, 2)),
            packets.CoordinateDefinition(encode_definition(3, coordinates)),
            *_large_area_bodies(nodes[2]),
        )
        sent += [("eth0", replace(sent[0][1], body=body, lls=b"")) for body in bodies]
    return sent


def _large_area_bodies(node: Node) -> list[packets.Body]:
    """What two satellites alone never send: an antenna plan, an offer, and a Database Description in parts."""
    entries = node.ospf.interfaces[0].area.database.entries
    own = next(entry for key, entry in entries.items() if (key.ls_id, key.adv_router) == (0, 2))
    content = own.content
    assert isinstance(content, SpaceRouterLsa) and content.causes
    station = replace(
        content,
        coordinates=Coordinates.of(Site(lat_deg=0.0, lon_deg=0.0), START + 1),
        causes=replace(content.causes, tracks=((1, START, START + 300), (1, START + 900, START + 1200))),
    )
    lsa = Lsa.build(own.key, own.lsa.header.sequence + 1, station.encode(), own.lsa.header.age)
    initial = packets.INIT | packets.MORE | packets.MASTER
    return [
        FloodingStatus(1, False, True, ((2, (1, 3)), (3, (1, 2)))),
        LinkStateOffer(2, 0, (lsa.header,)),
        FloodingReply(3, False, (0,)),
        DatabaseDescription(0x213, 1500, initial, 9, (), DescriptionLls([1, 2], 1, 2).encode()),
        LinkStateUpdate((lsa,)),
    ]


def _deliver(node: Node, name: str, packet: Packet) -> None:
    data = packet.encode("fe80::2", ALL_SPF_ROUTERS)
    node.receive(node.ospf.timers.now, name, "fe80::2", ALL_SPF_ROUTERS, data)


def adjacent(kind: str) -> Node:
    """Router 1, Full on every interface with a router 2 that has described nothing."""
    node = _boot(kind, 1)
    run(node, 0.01)
    for name, hello in {n: p for n, p in conversation(kind) if isinstance(p.body, Hello)}.items():
        assert isinstance(hello.body, Hello)
        for _ in range(2):  # The first Hello may only supply the trajectory.
            _deliver(node, name, replace(hello, body=replace(hello.body, backup=0)))
            run(node, 0.01)
        for flags, sequence in ((packets.INIT | packets.MORE | packets.MASTER, 1), (packets.MASTER, 2)):
            _deliver(node, name, Packet(2, hello.area, DatabaseDescription(0x13, 1500, flags, sequence)))
    assert [neighbor.state for neighbor in node.ospf.neighbors()] == [NeighborState.FULL] * len(
        node.ospf.interfaces
    )
    return node


def _with_valid_checksums(data: bytes) -> Packet:
    """Decode a packet, and correct the checksums of its LSAs so that they reach the decoders."""
    packet = Packet.decode(data, None, ALL_SPF_ROUTERS)
    if isinstance(packet.body, LinkStateUpdate):
        lsas = (Lsa.build(header.key, header.sequence, body, header.age) for header, body in packet.body.lsas)
        return replace(packet, body=LinkStateUpdate(tuple(lsas)))
    return packet


def _live(kind: str, data: bytes) -> None:
    """Each piece is a byte that chooses the device, and a packet."""
    node = adjacent(kind)
    names = list(node.ospf.devices)
    for piece in filter(None, pieces(data)):
        name = names[piece[0] % len(names)]
        try:
            packet = _with_valid_checksums(piece[1:])
        except Malformed:
            node.receive(node.ospf.timers.now, name, "fe80::2", ALL_SPF_ROUTERS, piece[1:])
        else:
            _deliver(node, name, packet)
    run(node, 3.5)
    show(node)
    flooded_plan(node)
    node.handle_timer(START + 4000)
    run(node, 0.1)


def _live_seeds(kind: str) -> list[bytes]:
    sent = [(p.body, bytes([int(name[3:])]) + p.encode(None, "::")) for name, p in conversation(kind)]
    updates = [data for body, data in sent if isinstance(body, LinkStateUpdate)]
    return [joined(updates), joined(updates[:-1]), *dict.fromkeys(data for _, data in sent)]


def _codec(data: bytes) -> None:
    with suppress(Malformed):
        Trailer.decode(data[packets.end_of_lls(data) :])
    with suppress(Malformed):
        packet = Packet.decode(data, None, ALL_SPF_ROUTERS)
        assert Packet.decode(packet.encode(None, ALL_SPF_ROUTERS), None, ALL_SPF_ROUTERS).body == packet.body
        if isinstance(packet.body, DatabaseDescription):
            DescriptionLls.decode(packet.body.lls)
        LlsBlock.decode(packet.lls)
        if isinstance(packet.body, packets.CoordinateDefinition):
            decode_definitions(packet.body.tlvs)
        for lsa in packet.body.lsas if isinstance(packet.body, LinkStateUpdate) else ():
            LsdbEntry.of(lsa, START)


def packet_seeds() -> list[bytes]:
    sent = (packet for kind in _ROUTERS for _, packet in conversation(kind))
    return list(dict.fromkeys(packet.encode("fe80::2", ALL_SPF_ROUTERS) for packet in sent))


TARGETS: dict[str, Target] = {
    "ospf": (_codec, packet_seeds),
    **{f"ospf-{kind}": (partial(_live, kind), partial(_live_seeds, kind)) for kind in _ROUTERS},
}
