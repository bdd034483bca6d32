"""LTP (RFC 5326) over links with long delays, loss and interrupted contacts."""

import pytest

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.wire import ltp
from spaceospf.model.contact import Contact
from tests.dtn.forge import forge, ipn
from tests.dtn.net import Net, both_ways, noise

MARS_S = 1200


def segments(net, sender):
    return [(time, ltp.decode(data)[1]) for time, a, _, _, data in net.datagrams if a == sender]


def drop_once(net, *offsets):
    left = set(offsets)

    def drops(sender, _, data):
        offset = getattr(ltp.decode(data)[1], "offset", None)
        is_lost = sender == 1 and offset in left
        left.discard(offset)
        return is_lost

    net.drops = drops


def test_only_what_was_lost_crosses_to_mars_again_and_nothing_is_repeated_early():
    net = Net.planned(both_ways(1, 2, 0, 9000, delay=MARS_S))
    drop_once(net, 1184, 5 * 1184)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(100_000))
    net.run_to(9000)
    assert inbox == [noise(100_000)]
    assert net.times("ipn:2.1") == [pytest.approx(3 * MARS_S, abs=1)]
    assert net.counter(1, "ltp_bytes_retransmitted") == 2 * 1184
    assert [type(segment) for _, segment in segments(net, 2)] == [ltp.Report] * 2


@pytest.mark.parametrize("seed", range(5))
def test_a_block_arrives_through_heavy_loss_in_both_directions(seed):
    net = Net.planned(both_ways(1, 2, 0, 90000, delay=10), seed=seed)
    net.drops = lambda *_: net.random.random() < 0.3
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(1_000_000))
    net.run_to(90000)
    assert inbox == [noise(1_000_000)] and not net.disks[1].records


def test_timers_wait_for_the_return_link_to_open():
    there, back = (
        [Contact("1", "2", t, t + 10, 5, 1e6) for t in (0, 2000)],
        Contact("2", "1", 1000, 1010, 5, 1e6),
    )
    net = Net.planned([*there, back])
    net.send(1, "ipn:2.1")
    net.run_to(500)
    (row,) = net.show(1)
    assert (row["why"], row["until"]) == ("ipn:2.0 has not acknowledged it", pytest.approx(505, abs=0.1))
    net.run_to(3000)
    assert [round(time) for time, *_ in net.datagrams] == [
        0,
        1000,
        2000,
    ]  # Data, report and its acknowledgment.
    assert not net.disks[1].records


def test_a_block_that_lost_a_segment_continues_in_the_next_contact():
    net = Net.planned(both_ways(1, 2, 0, 8, delay=5) + both_ways(1, 2, 100, 120, delay=5))
    drop_once(net, 0)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(100_000))
    net.run_to(50)
    assert net.show(1)[0]["why"] == "the rest of it waits for the next contact with ipn:2.0"
    net.run_to(120)
    assert inbox == [noise(100_000)] and net.counter(1, "bundle_bytes_sent") < 104_000


def test_nothing_is_acknowledged_before_it_is_on_disk():
    net = Net.planned(both_ways(1, 2, 0, 900))
    net.stuck_disks.add(2)
    net.send(1, "ipn:2.1", noise(5000))
    net.run_to(20)
    assert segments(net, 2) == [] and net.disks[1].records
    net.stuck_disks.clear()
    net.call(2, lambda _: None)
    net.run_to(21)
    assert net.disks[2].records and not net.disks[1].records


def test_a_receiver_that_restarts_between_two_reports_gets_the_whole_block_again():
    net = Net.planned(both_ways(1, 2, 0, 900, delay=5))
    drop_once(net, 1184)
    inbox = net.listen(2, "ipn:2.1")
    net.send(1, "ipn:2.1", noise(5000))
    net.run_to(7)
    net.boot(2)
    net.run_to(900)
    assert inbox == [noise(5000)]


def from_unknown_engine(*each):
    net = Net()
    net.add(2)
    inbox = net.listen(2, "ipn:2.1")
    for segment in each:
        data = ltp.encode((7, 1), segment)
        net.call(2, lambda agent, data=data: agent.receive_datagram("ltp", ClaAddress("fd00::7", 1113), data))
    net.run_to(0.5)
    return inbox, [segment for _, segment in segments(net, 2)]


def test_a_block_of_several_bundles_is_split():
    block = forge(ipn(2, 1), b"a") + forge(ipn(2, 1), b"b", sequence=1)
    inbox, (report,) = from_unknown_engine(ltp.Data(ltp.END_OF_RED_BLOCK, 0, block, 5))
    assert inbox == [b"a", b"b"] and report[1:] == (5, 0, len(block), ((0, len(block)),))


def test_a_green_block_is_delivered_and_not_answered():
    block = forge(ipn(2, 1))
    assert from_unknown_engine(
        ltp.Data(ltp.END_OF_GREEN_BLOCK, 9, block[9:]), ltp.Data(ltp.GREEN, 0, block[:9])
    ) == ([b"hello"], [])


@pytest.mark.parametrize(
    ("segment", "reason"),
    [
        (ltp.Data(3, 0, b"x", 1, service=2), ltp.UNREACHABLE),
        (ltp.Data(3, 2**50, b"x", 1), ltp.USER_CANCELED),
        (ltp.Data(3, 0, b"not a bundle", 1), ltp.USER_CANCELED),
    ],
)
def test_a_block_that_cannot_be_accepted_is_canceled(segment, reason):
    assert from_unknown_engine(segment) == ([], [ltp.Signal(ltp.RECEIVER_CANCEL, reason)])


@pytest.mark.parametrize("filler", [b"\xff", b"\x9f\xff", b"\x9f\x00\xff"])
def test_filler_in_a_block_is_one_invalid_bundle_and_not_thousands(filler):
    net = Net()
    net.add(1)
    inbox = net.listen(1, "ipn:1.1")
    data = ltp.encode((7, 1), ltp.Data(ltp.END_OF_RED_BLOCK, 0, forge(ipn(1, 1)) + filler * 9000, 1))
    net.call(1, lambda agent: agent.receive_datagram("ltp", ClaAddress("fd00::7", 1113), data))
    net.run_to(1)
    assert inbox == [b"hello"] and net.counter(1, "dropped_bundle_malformed") == 1


def test_one_incoming_block_too_many_cancels_the_least_recently_used():
    net = Net()
    net.add(1)
    for number in range(1, 16384 + 2):
        assert not net.datagrams
        data = ltp.encode((7, number), ltp.Data(0, 0, b"x"))
        net.call(1, lambda agent, data=data: agent.receive_datagram("ltp", ClaAddress("fd00::7", 1113), data))
    net.run_to(0.1)
    assert [ltp.decode(data) for *_, data in net.datagrams] == [
        ((7, 1), ltp.Signal(ltp.RECEIVER_CANCEL, ltp.RETRANSMISSION_LIMIT))
    ]


def test_a_sender_with_all_its_sessions_open_keeps_the_rest_queued(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.cla.ltp.sender._MAX_SESSIONS", 3)
    net = Net.planned(both_ways(1, 2, 0, 9000, delay=10))
    inbox = net.listen(2, "ipn:2.1")
    for _ in range(5):
        net.send(1, "ipn:2.1")
    net.run_to(5)
    assert [row["state"] for row in net.show(1)] == ["sending"] * 3 + ["queued"] * 2
    net.run_to(99)
    assert len(inbox) == 5


def test_late_segments_of_a_closed_session_are_ignored_but_its_number_may_be_used_again_later():
    net = Net()
    net.add(2)
    inbox = net.listen(2, "ipn:2.1")
    for time, payload in ((0, b"first"), (1, b"straggler"), (60, b"after a restart")):
        net.run_to(time)
        data = ltp.encode(
            (7, 1), ltp.Data(ltp.END_OF_GREEN_BLOCK, 0, forge(ipn(2, 1), payload, sequence=time))
        )
        net.call(2, lambda agent, data=data: agent.receive_datagram("ltp", ClaAddress("fd00::7", 1113), data))
    net.run_to(61)
    assert inbox == [b"first", b"after a restart"]
