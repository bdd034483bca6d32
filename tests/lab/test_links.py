"""The channel's links, without sockets: against worked examples, and the compiled ones against the Python ones."""

import json
import math
import random

import pytest
from scapy.layers.inet import UDP
from scapy.layers.inet6 import ICMPv6EchoRequest, ICMPv6ND_NS, IPv6, IPv6ExtHdrFragment

from spaceospf.lab.frames import ETHERNET, IPV6, Probe, probe_in
from spaceospf.lab.links import Links, LinkSetup, Wiring
from spaceospf.orbit.tracking import Track
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.transmitter import LinkStats
from tests.support import RING, missing, scenario, write

MULTICAST = b"\x33\x33\0\0\0\5"


@pytest.fixture
def lab_name():
    """These tests start no lab, so they need none of its set-up."""


def compiled(setup):
    try:
        from spaceospf.lab.compiled_loop import compiled_links
    except ImportError:
        missing("the channel's compiled loop is not built")
    return compiled_links(setup)


both = pytest.mark.parametrize("make", [Links, compiled], ids=["python", "compiled"])


def mac(number):
    return b"\2\0" + number.to_bytes(4)


def frame(to, packet):
    return bytes(ETHERNET) + to + bytes(6) + b"\x86\xdd" + bytes(packet)


def data(to, size, label=0, protocol=6):
    return frame(to, bytes(6) + bytes([protocol]) + bytes(33) + label.to_bytes(size - 40))


def probe(to, number, size, time):
    return frame(to, bytes(6) + b"\x11" + bytes(41) + Probe(0, number, size, time).pack())


def set_up(network, drops, loss=0.0):
    """Each router's port has the router's number."""
    model = ChannelModel(network)
    wirings = [
        Wiring(a, b, a, b, mac(b), direction.carries_multicast)
        for a, directions in model.link_directions.items()
        for b, direction in directions.items()
    ]
    return LinkSetup(
        model, network.start, wirings, loss, random.Random(1).random, lambda *drop: drops.append(drop)
    )


def planned(folder, contacts, queue="3000B"):
    keys = ("from", "to", "start", "end", "delay", "rate", "error_rate")
    write(
        folder,
        json.dumps({"contacts": [dict(zip(keys, row, strict=False)) for row in contacts]}),
        "plan.json",
    )
    return scenario(folder, f'plan = "plan.json"\nchannel.queue = "{queue}"')


@pytest.fixture
def pair(tmp_path):
    """A full frame takes 10 ms to send and 100 ms to arrive, and the queue holds two."""
    return planned(tmp_path, [("a", "b", 0, 10, 0.1, 1.2e6), ("b", "a", 0, 10, 0.1, 1.2e6)])


@both
def test_a_cut_drops_the_frames_in_flight_in_one_direction_and_they_still_count(pair, make):
    links = make(set_up(pair, []))
    links.offer(1.0, 1, data(mac(2), 1500, label=1))
    links.offer(1.0, 2, data(mac(1), 100, label=2))
    links.drop_in_flight(0)
    links.offer(1.05, 1, probe(mac(2), 3, 700, 1.05))
    assert [(port, probe_in(each) is not None) for _, port, each in links.take_due(2)] == [
        (1, False),
        (2, True),
    ]
    assert [links.carried(0), links.carried(1)] == [(2, 2200), (1, 100)]
    with pytest.raises(IndexError):
        links.carried(2)


@both
def test_frames_leave_in_turn_and_a_full_queue_drops_the_last(pair, make):
    links = make(set_up(pair, drops := []))
    for number in range(4):
        links.offer(1.0, 1, probe(mac(2), number, 1500, 1.0))
    links.offer(1.0, 2, probe(mac(1), 9, 1500, 1.0))
    arrived = [(time, port, probe_in(each).time) for time, port, each in links.take_due(2)]
    expected = [(1.11, 2, 1.11), (1.11, 1, 1.11), (1.12, 2, 1.12), (1.13, 2, 1.13)]
    assert arrived == [pytest.approx(each, abs=1e-6) for each in expected]
    assert drops == [(0, 3, False)]
    assert LinkStats(*links.stats()[0]) == LinkStats(4500, pytest.approx(0.03), dropped_queue_full=1)


@both
@pytest.mark.parametrize(
    ("packet", "place"),
    [
        (IPv6(nh=89) / b"\3\1", 1),
        (IPv6() / IPv6ExtHdrFragment(nh=89, offset=181) / b"more", 1),
        (IPv6() / ICMPv6ND_NS(), 1),
        (IPv6() / ICMPv6EchoRequest(), None),
        (IPv6() / IPv6ExtHdrFragment(nh=17) / b"more", None),
    ],
    ids=["OSPF", "a fragment of OSPF", "Neighbor Discovery", "ping", "a fragment of UDP"],
)
def test_only_routing_packets_pass_a_full_queue(pair, make, packet, place):
    links, last = make(set_up(pair, [])), frame(mac(2), packet)
    for each in (*[data(mac(2), 1500)] * 3, last):
        links.offer(1.0, 1, each)
    arrived = [each for _, _, each in links.take_due(2)]
    assert (arrived.index(last) if last in arrived else None) == place


@both
def test_probes_that_the_lab_delivers_late_and_together_do_not_queue(pair, make):
    links = make(set_up(pair, drops := []))
    for number in range(10):
        links.offer(2.0, 1, probe(mac(2), number, 1500, 1 + number / 50))
    times = [probe_in(each).time for _, _, each in links.take_due(3)]
    assert times == pytest.approx([1.11 + number / 50 for number in range(10)], abs=1e-6) and not drops


@both
def test_a_late_probes_delay_counts_only_the_frames_that_were_due_before_it(pair, make):
    links = make(set_up(pair, []))
    for number, time in enumerate((1.0, 1.5, 1.2, 1.004)):
        links.offer(2.0, 1, probe(mac(2), number, 1500, time))
    times = [probe_in(each).time for _, _, each in links.take_due(3)]
    assert times == pytest.approx([1.11, 1.61, 1.31, 1.12], abs=1e-6)


@both
def test_frames_that_wait_when_the_link_sets_are_dropped(pair, make):
    links = make(set_up(pair, []))
    for time in (9.985, 9.985, 9.985, 10.5):
        links.offer(time, 1, data(mac(2), 1500))
    assert len(links.take_due(20)) == 1 and LinkStats(*links.stats()[0]).dropped_link_down == 2


@both
def test_a_probes_checksum_is_still_right_after_a_link(pair, make):
    links = make(set_up(pair, []))
    for number in range(50):
        links.offer(number / 7, 1, frame(mac(2), IPv6() / UDP() / Probe(0, number, 56, number / 7).pack()))
    arrived = links.take_due(20)
    for _, _, each in arrived:
        packet = IPv6(each[IPV6:])
        del packet[UDP].chksum
        assert bytes(packet) == each[IPV6:]
    assert len(arrived) == 50 and probe_in(arrived[0][2]).time == pytest.approx(
        0.1 + 56 * 8 / 1.2e6, abs=1e-6
    )


def random_traffic(setup, links, seconds, on_step=lambda time: None):
    """Return the arrival time of each frame and the time that it carries, by its label and its port."""
    draw, now, arrived = random.Random(2), 0.0, []
    for label in range(20000):
        now += draw.choice([0, 0, 0, draw.expovariate(5000 / seconds)])
        on_step(now)
        if label % 10 == 0:
            wiring = draw.choice(setup.wirings)
        size, to = draw.choice([56, 600, 1500]), draw.choice([wiring.mac] * 8 + [MULTICAST, mac(999)])
        kinds = (
            data(to, size, label),
            data(to, size, label, 89),
            probe(to, label, size, now - draw.random() / 20),
        )
        links.offer(now, wiring.in_port, draw.choice(kinds))
        if draw.random() < 0.3:
            arrived += links.take_due(now)
    result = {}
    for time, port, each in arrived + links.take_due(math.inf):
        carried = probe_in(each)
        result[carried.number if carried else int.from_bytes(each[-8:]), port] = (
            time,
            carried.time if carried else 0,
        )
    return result


def assert_same(network, seconds, loss=0.0, on_step=lambda setup, links, time: None):
    outcomes = []
    for make in (Links, compiled):
        links = make(setup := set_up(network, drops := [], loss))
        arrived = random_traffic(
            setup, links, seconds, lambda time, s=setup, each=links: on_step(s, each, time)
        )
        outcomes.append((arrived, drops, links.stats(), links.frames))
    (expected, *expected_counts), (actual, *counts) = outcomes
    assert actual.keys() == expected.keys() and counts == expected_counts and len(expected) > 1000
    assert max(abs(a - b) for key in expected for a, b in zip(actual[key], expected[key], strict=True)) < 1e-6
    return expected, expected_counts[1]


@pytest.mark.parametrize("loss", [0, 0.1])
def test_the_compiled_links_match_the_reference_as_contacts_change(tmp_path, loss):
    draw = random.Random(3)
    contacts = [
        (
            a,
            b,
            start,
            start + draw.choice([3, 5]),
            draw.random(),
            draw.choice([3e4, 1e6, 1e8, 1e18]),
            draw.choice([0, 0.2]),
        )
        for a, b in ("ab", "ba", "ac", "ca", "bc", "cb")
        for start in range(0, 60, 5)
    ]
    _, stats = assert_same(planned(tmp_path, contacts, "6000B"), 60, loss)
    assert all(map(any, zip(*stats, strict=True))), "each kind of drop must have occurred"


def test_the_compiled_links_match_the_reference_on_orbits_as_antennas_move(tmp_path):
    network = scenario(tmp_path, RING.replace("[[site]]", "[[site]]\nantennas = 1\nrate_bps = 1e6"))
    station, pointed_at = network.router("quito").number, {}

    def point(setup, links, time):
        if pointed_at.get(links, -math.inf) < time - 100:
            pointed_at[links], now = time, network.start + time
            satellites = sorted(setup.model.link_directions[station])
            track = Track(now, now + 500, satellites[int(time // 100) % len(satellites)], now, 0)
            setup.model.point_antennas(station, now, [track])
            getattr(links, "forget_geometry", lambda: None)()

    arrived, _ = assert_same(network, 8000, on_step=point)
    assert any(port == station for _, port in arrived)
