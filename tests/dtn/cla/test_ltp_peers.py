"""LTP against engines that use parts of RFC 5326 that our own engine does not."""

import pytest

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.wire import ltp
from spaceospf.dtn.wire.ltp import Data, Report, Signal
from spaceospf.model.contact import Contact
from tests.dtn.forge import forge, ipn
from tests.dtn.net import Net, both_ways, noise, peer

PAYLOAD = noise(3000)
BLOCK = forge(ipn(2, 1), PAYLOAD, lifetime=10**9)
END = len(BLOCK)


class OtherEngine:
    """Engine 7, which sends node 2 the segments that a test chooses."""

    def __init__(self, contacts=(), **keys):
        self.net = Net(contacts)
        self.net.add(2, **keys)
        self.inbox, self.session = self.net.listen(2, "ipn:2.1"), (7, 1)

    def send(self, *segments, wait=0.001):
        """Send segments or raw datagrams, and return the segments that node 2 sends during the wait."""
        for each in segments:
            data = each if isinstance(each, bytes) else ltp.encode(self.session, each)
            source = ClaAddress("fd00::7", 1113)
            self.net.call(2, lambda agent, s=source, data=data: agent.receive_datagram("ltp", s, data))
        self.net.run_to(self.net.now - self.net.start + wait)
        sent, self.net.datagrams = self.net.datagrams, []
        self.decoded = [ltp.decode(data) for *_, data in sent]
        return [segment for _, segment in self.decoded]

    @property
    def timeouts(self):
        return self.net.counter(2, "dropped_ltp_green_incomplete")


def part(kind, start, end, *serials, block=BLOCK):
    return Data(kind, start, block[start:end], *serials)


def ack(report):
    return Signal(ltp.REPORT_ACK, report.serial)


def test_every_segment_of_a_long_block_may_be_a_checkpoint(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.ltp.receiver._EXTRA_MEMORY_BYTES", 0)
    engine, block = OtherEngine(largest_bundle=60_000), forge(ipn(2, 1), noise(50_000))
    for serial, start in enumerate(range(0, len(block), 10), 1):
        kind = ltp.CHECKPOINT if start + 10 < len(block) else ltp.END_OF_RED_BLOCK
        (report,) = engine.send(part(kind, start, start + 10, serial, block=block))
        assert report.checkpoint == serial and report.claims == ((report.lower, report.upper),)
        engine.send(ack(report))
    assert engine.inbox == [noise(50_000)] and engine.send(wait=900) == []


def test_a_primary_report_starts_where_the_last_one_ended_and_a_late_checkpoint_is_answered():
    engine = OtherEngine()
    reports = engine.send(part(1, 100, 200, 1), part(1, 300, 400, 3), part(1, 200, 300, 2))
    assert [report[1:] for report in reports] == [
        (1, 0, 200, ((100, 200),)),
        (3, 200, 400, ((300, 400),)),
        (2, 200, 300, ((200, 300),)),
    ]
    assert engine.send(part(1, 100, 200, 1)) == reports[:1]
    (secondary,) = engine.send(ack(reports[0]), part(1, 0, 100, 4, reports[0].serial))
    assert secondary[1:] == (4, 0, 200, ((0, 200),))


def test_a_block_that_a_late_segment_completes_is_stored_and_reported_at_once():
    engine = OtherEngine()
    (first,) = engine.send(part(ltp.END_OF_RED_BLOCK, 1000, END, 5))
    engine.net.stuck_disks.add(2)
    assert engine.send(ack(first), part(ltp.RED, 0, 1000)) == []
    engine.net.stuck_disks.clear()
    engine.net.call(2, lambda _: None)
    assert [report[1:] for report in engine.send()] == [(0, 0, END, ((0, END),))]
    assert engine.inbox == [PAYLOAD]
    (last,) = engine.send(part(ltp.CHECKPOINT, 0, 1000, 6, first.serial))
    assert last[1:] == (6, 0, END, ((0, END),))


def test_a_block_of_several_bundles_may_be_longer_than_the_largest_bundle():
    engine = OtherEngine(largest_bundle=4000)
    engine.send(Data(ltp.END_OF_RED_BLOCK, 0, BLOCK + forge(ipn(2, 1), noise(3001), sequence=1), 1))
    assert engine.inbox == [PAYLOAD, noise(3001)]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 1, 0), (1, 0, 2)])
@pytest.mark.parametrize("red_length", [50, END, END + 50])
def test_bundles_may_continue_from_the_red_part_into_the_green_part(red_length, order):
    engine, block = OtherEngine(), BLOCK + forge(ipn(2, 1), noise(500), sequence=1)
    segments = [
        part(ltp.END_OF_RED, 0, red_length, 1, block=block),
        part(ltp.GREEN, red_length, END + 200, block=block),
        part(ltp.END_OF_GREEN_BLOCK, END + 200, len(block), block=block),
    ]
    (report,) = engine.send(*(segments[index] for index in order))
    assert report.claims == ((0, red_length),) and engine.inbox == [PAYLOAD, noise(500)]
    assert engine.send(ack(report), wait=900) == [] and not engine.timeouts


@pytest.mark.parametrize(
    "segments", [(part(ltp.GREEN, 0, 9), part(ltp.RED, 9, 20)), (part(ltp.RED, 9, 20), part(ltp.GREEN, 0, 9))]
)
def test_red_data_after_green_data_is_miscolored(segments):
    assert OtherEngine().send(*segments) == [Signal(ltp.RECEIVER_CANCEL, ltp.MISCOLORED)]


@pytest.mark.parametrize(("kind", "timeout_s"), [(ltp.END_OF_GREEN_BLOCK, 10), (ltp.GREEN, 600)])
def test_an_incomplete_green_block_is_dropped_and_does_not_corrupt_a_later_one(kind, timeout_s):
    engine = OtherEngine()
    assert engine.send(Data(kind, 1000, bytes(500)), wait=timeout_s - 1) == [] and not engine.timeouts
    assert engine.send(wait=2) == [] and engine.timeouts == 1
    engine.send(part(ltp.END_OF_GREEN_BLOCK, 0, END))
    assert engine.inbox == [PAYLOAD]


@pytest.mark.parametrize("peers", [[], [peer(7)]])
def test_the_green_timeout_does_not_run_between_contacts_or_during_the_light_time(peers):
    engine = OtherEngine([Contact("7", "2", t, t + 100, 1200, 1e6) for t in (0, 50_000)], peer=peers)
    engine.send(wait=1299)
    engine.send(part(ltp.GREEN, 0, 1000), wait=49_902)
    engine.send(part(ltp.END_OF_GREEN_BLOCK, 1000, END))
    assert engine.inbox == [PAYLOAD]


def test_a_red_part_waits_for_its_lost_data_without_a_time_limit():
    engine = OtherEngine()
    engine.send(part(ltp.END_OF_GREEN_BLOCK, 2000, END), part(ltp.RED, 0, 1000), wait=86400)
    engine.send(part(ltp.END_OF_RED, 1000, 2000, 1))
    assert engine.inbox == [PAYLOAD]


def test_a_datagram_may_hold_several_segments_with_extensions():
    first = b"\x00\x07\x01\x11" + b"\xc0\x01h" + b"\x01\x00\x09" + BLOCK[:9] + b"\xc1\x02tt"
    engine = OtherEngine()
    engine.send(first + ltp.encode((7, 1), part(ltp.END_OF_RED_BLOCK, 9, END, 1)) + bytes(9))
    assert engine.inbox == [PAYLOAD] and not engine.net.counter(2, "dropped_ltp_malformed")


def test_the_number_of_a_canceled_session_may_be_used_again_once_the_cancellation_is_acknowledged():
    engine, whole = OtherEngine(), part(ltp.END_OF_RED_BLOCK, 0, END, 1)
    canceled = engine.send(Data(ltp.END_OF_RED_BLOCK, 0, b"not a bundle", 1))
    engine.send(wait=900)
    assert engine.send(whole) == canceled
    engine.send(Signal(ltp.RECEIVER_CANCEL_ACK), wait=11)
    engine.send(whole)
    assert engine.inbox == [PAYLOAD]


def test_reports_fit_in_the_peers_datagram_size():
    net = Net(both_ways(1, 2, 0, 9000))
    net.add(1, peer=[peer(2, datagram=256)])
    net.add(2, peer=[peer(1, datagram=256)])
    net.drops = lambda sender, *_: sender == 1 and net.random.random() < 0.3
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(200_000))
    net.run_to(9000)
    assert inbox == [noise(200_000)] and max(len(data) for *_, data in net.datagrams) <= 256


def sending_to_engine_7(size, **options):
    engine = OtherEngine(peer=[peer(7)])
    engine.net.send(2, "ipn:7.1", noise(size), **options)
    length = engine.send(wait=0.5)[-1].end
    engine.session = engine.decoded[0][0]
    return engine, length


def test_a_sender_takes_any_number_of_reports_that_make_progress():
    engine, length = sending_to_engine_7(5000)
    answers = engine.send(*(Report(n + 1, 0, n, n + 1, ((n, n + 1),)) for n in range(length)))
    assert {answer.type for answer in answers} == {ltp.REPORT_ACK} and not engine.net.disks[2].records


def test_a_sender_cancels_a_session_whose_reports_make_no_progress():
    engine, _ = sending_to_engine_7(10)
    answers = engine.send(*(Report(n + 1, 0, 0, 1, ((0, 1),)) for n in range(4098)))
    assert answers[-1] == Signal(ltp.SENDER_CANCEL, ltp.RETRANSMISSION_LIMIT) and engine.net.disks[2].records


def test_a_bundle_that_must_not_be_fragmented_may_exceed_the_senders_window(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.ltp.sender._MAX_BYTES", 2000)
    assert sending_to_engine_7(5000, fragment=False)[1] > 5000


def test_a_report_for_a_closed_session_is_acknowledged_at_the_port_where_the_peer_listens():
    agent = OtherEngine(peer=[peer(7)]).net.nodes[2].dtn
    report = ltp.encode((2, 5), Report(9, 1, 0, 10, ((0, 10),)))
    agent.receive_datagram("ltp", ClaAddress("fd00::7", 40000), report)
    assert agent.take_actions() == [("ltp", ClaAddress("fd00::7", 1113), b"\x09\x02\x05\x00\x09")]
