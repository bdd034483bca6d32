"""What earlier releases stored. Every later one must read it whole, so no folder in fixtures/ is ever made again."""

import shutil
from contextlib import closing

import pytest
from scapy.layers.inet import UDP
from scapy.utils import rdpcap

from spaceospf.conformance.decode import describe
from spaceospf.conformance.decode_files import read_frames
from spaceospf.conformance.decode_frames import OspfExtractor
from spaceospf.daemon import state
from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.dtn.storage.backend import Batch
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.node.commands import set_trajectory
from spaceospf.node.show import views
from spaceospf.ospf.state.lsdb import LsdbEntry
from spaceospf.ospf.wire.packets import LinkStateUpdate, Packet
from tests.dtn.net import Net, peer
from tests.fixtures.make import LARGE, WHOLE, agent_in, config_in, inject, router
from tests.ospf.pump import START, Pump
from tests.support import ROOT

RELEASES = [path.parent for path in sorted(ROOT.glob("tests/fixtures/*/state"))]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def copy(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "copy")


async def test_every_stored_bundle_is_there_and_a_delivered_one_is_remembered(copy):
    async with agent_in(copy) as (daemon, client):
        held = {row["to"]: row["priority"] for row in views.bundles(daemon.node)}
        assert {"ipn:1.1", "ipn:1.2", "ipn:8.1", "ipn:9.1"} <= set(held) and "ipn:1.3" not in held
        assert held["ipn:8.1"] == "expedited"
        assert (await client.receive("ipn:1.1")).payload == b"for us"
        inject(daemon, (copy / "second-fragment.bundle").read_bytes())
        assert (await client.receive("ipn:1.2")).payload == WHOLE
        inject(daemon, (copy / "delivered.bundle").read_bytes())
        assert daemon.node.log.counters["bundles_duplicate"] == 1


@pytest.mark.parametrize("copy", RELEASES[1:], ids=lambda path: path.name, indirect=True)
async def test_the_payloads_in_files_are_whole(copy):
    async with agent_in(copy) as (_, client):
        assert {to: (await client.receive(to)).payload for to in LARGE} == LARGE


def test_the_waiting_bundles_go_on_whole_and_the_one_in_custody_until_it_is_taken(copy):
    net = Net(start=START + 120)
    with closing(SqliteStore(copy / "state")) as store:
        net.disks[1].write(Batch(puts=[store.read(number) for number, _ in store.numbers()]))
    net.add(1, peer=[peer(8, "udp"), peer(9, "udp")])
    net.run_to(30)
    assert [bundle.payload.data for bundle in net.bundles(1, 8)] == [b"waiting"]
    again = [bundle.payload.data for bundle in net.bundles(1, 9)]
    assert len(again) > 1 and set(again) == {b"in custody"}


def test_the_sequence_number_goes_on_rising_with_the_clock_behind(copy):
    assert state.first_sequence(config_in(copy, router(1)), START - 9999) > (int(START) + 1) << 32


def test_a_restart_is_taken_up(copy):
    legacy = state.take_restart_file(config_in(copy, router(1)))
    assert legacy.handover.neighbors == [("eth0", 0x01030000, 2)]
    assert {each.router_id for each in legacy.handover.crypto_sequences if each.device == "eth0"} == {2}
    pump = Pump([router(1), router(2)], [(1, 2)])
    pump.now = START + 12
    pump.boot(2)
    pump.boot(1, legacy.handover)
    set_trajectory(pump.nodes[1], pump.now, legacy.trajectory)
    pump.run_until(20)
    assert "the restart is over: every neighbor is Full again" in pump.log
    assert pump.neighbor(1, 2).link.outages == ((START + 600, START + 660),)
    assert pump.nodes[1].ospf.coordinates.trajectory.semi_major_axis_km == 8000


def test_both_codecs_read_every_ospf_packet(copy):
    frames = list(read_frames(copy / "ospf.pcap"))
    found = list(OspfExtractor().find(iter(frames)))
    assert len(found) == len(frames) and not any(describe(each)["problems"] for each in found)
    bodies = [Packet.decode(each.data, None, "::").body for each in found]
    assert {body.TYPE for body in bodies} == {1, 2, 3, 4, 5}
    lsas = [lsa for body in bodies if isinstance(body, LinkStateUpdate) for lsa in body.lsas]
    assert lsas and all(lsa.checksum_holds and LsdbEntry.of(lsa, START).content for lsa in lsas)


def test_the_captured_segments_make_up_their_bundle(copy):
    segments = [ltp.decode(bytes(frame[UDP].payload))[1] for frame in rdpcap(str(copy / "bundles.pcap"))]
    data = b"".join(segment.data for segment in segments if isinstance(segment, ltp.Data))
    assert len(Bundle.decode(data).payload.data) == 3000
    assert any(isinstance(segment, ltp.Report) for segment in segments)
