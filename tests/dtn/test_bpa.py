"""Node 1 receives bundles over UDP from an unknown node, delivers its own, and relays the rest to node 2."""

import itertools

import cbor2
import pytest

from spaceospf.dtn.storage.backend import Unreadable
from spaceospf.dtn.wire.admin import decode_record
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.errors import InputError
from tests.dtn.forge import CREATED_MS, NONE, block, forge, ipn
from tests.dtn.net import Net, peer
from tests.dtn.test_wire import samples

HERE, BEYOND = ipn(1, 1), ipn(2, 1)
RECEPTION, FORWARDING, DELIVERY, DELETION = 1 << 14, 1 << 16, 1 << 17, 1 << 18


def relay(number=1, net=None, **keys):
    net = net or Net()
    net.add(number, "gale", peer=[peer(2, "udp", default=True)], **{"status_reports": True, **keys})
    return net


def fed(*bundles, **keys):
    """Pass bundles to node 1. Return the network, the delivered payloads and the relayed bundles."""
    net = relay(**keys)
    inbox = net.listen(1, "ipn:1.1")
    for step, data in enumerate(bundles, 1):
        net.inject(1, data)
        net.run_to(step)
    return net, inbox, net.bundles(1, 2)


def values(bundle):
    return {each.type: cbor2.loads(each.data) for each in bundle.extensions}


def reports(relayed):
    found = [decode_record(each.payload.data) for each in relayed if each.primary.flags & 2]
    return [(*report.statuses, report.reason) for report in found]


@pytest.mark.parametrize("to", [NONE, ipn(0, 1), ipn(0, 0), ipn(0xFFFFFFFF, 1)])
def test_a_bundle_for_an_unusable_endpoint_is_deleted_and_the_next_is_served(to):
    net, inbox, relayed = fed(forge(to), forge(HERE, b"next", sequence=1))
    assert (inbox, relayed, net.show(1)) == ([b"next"], [], [])
    assert net.counter(1, "dropped_bundle_destination_unavailable") == 1


@pytest.mark.parametrize("to", ["dtn:none", "ipn:0.1"])
def test_an_application_cannot_send_to_the_null_endpoint(to):
    with pytest.raises(InputError, match="null endpoint"):
        relay().send(1, to)


def test_creation_time_zero_lives_by_its_age_block():
    young, old = (
        forge(HERE, b"%d" % age, block(7, 2, age), created=0, sequence=age) for age in (3_599_000, 3_600_001)
    )
    assert fed(young, old)[1] == [b"3599000"]


def test_creation_time_zero_with_no_age_block_is_given_one_and_still_expires():
    net, _, (relayed,) = fed(forge(BEYOND, created=0), forge(ipn(1, 2), created=0, sequence=1, lifetime=5000))
    assert values(relayed)[7] == 0
    assert len(net.show(1)) == 1
    net.run_to(6.1)
    assert net.show(1) == []


def test_age_grows_by_the_wait_and_the_light_time():
    net = Net()
    net.add(1, peer=[peer(2, "udp", delay=3, rate_bps=8000, datagram=9000)])
    for sequence in range(2):
        net.inject(1, forge(BEYOND, bytes(2000), block(7, 2, 100), created=0, sequence=sequence))
    net.run_to(10)
    first, second = net.bundles(1, 2)
    assert values(first)[7] == 3100
    assert values(second)[7] == 3100 + len(first.encode())


@pytest.mark.parametrize("crc_type", [1, 2])
def test_a_bad_payload_crc_is_reported_and_does_not_block_the_valid_copy(crc_type):
    valid = forge(HERE, flags=DELETION, report_to=BEYOND, crc_type=crc_type)
    _, inbox, relayed = fed(valid.replace(b"hello", b"jello"), valid)
    assert (inbox, reports(relayed)) == ([b"hello"], [("deletion", 8)])


@pytest.mark.parametrize("kind", [6, 7, 10, 240, 241])
def test_one_block_that_does_not_decode_is_treated_by_its_flags(kind):
    kept, fatal = (
        forge(HERE, b"%d" % flags, block(kind, 2, b"\xff\x00", flags), sequence=flags) for flags in (0, 4)
    )
    _, inbox, (relayed,) = fed(
        kept, fatal, forge(BEYOND, b"on", block(kind, 2, b"\xff\x00", 0x10), sequence=9)
    )
    assert inbox == [b"0"]
    assert values(relayed) == {6: ipn(1, 0), 10: [255, 1]}


@pytest.mark.parametrize("created", [0, CREATED_MS])
@pytest.mark.parametrize("kind", [7, 10, 240, 241, 242])
def test_a_block_that_does_not_decode_is_relayed_unchanged_without_the_discard_flag(kind, created):
    kept = block(kind, 2, b"\xff\x00", crc_type=1)
    (relayed,) = fed(forge(BEYOND, b"x", kept, created=created))[2]
    assert [each.encoded for each in relayed.extensions if each.type == kind] == [kept]


def test_a_second_custody_block_is_relayed_and_a_previous_node_block_is_always_replaced():
    second = block(241, 3, b"\xff")
    relayed = fed(forge(BEYOND, b"x", block(241, 2, NONE), second, block(6, 4, b"\xff")))[2][0]
    assert second in relayed.encode()
    assert [cbor2.loads(each.data) for each in relayed.extensions if each.type == 6] == [ipn(1, 0)]


def test_a_bundle_whose_hop_count_does_not_decode_is_not_taken_for_a_duplicate_when_it_comes_back():
    data = forge(BEYOND, b"x", block(10, 2, b"\xff"))
    assert len(fed(data, data)[2]) == 2


@pytest.mark.parametrize("to", [HERE, BEYOND])
def test_a_repeat_gets_its_reception_reports(to):
    data = forge(to, b"x", block(200, 2, b"", 0x02), flags=RECEPTION, report_to=BEYOND)
    net, _, relayed = fed(data, data)
    assert reports(relayed) == [("reception", 0), ("reception", 11)] * 2
    assert net.counter(1, "bundles_duplicate") == 1


def test_the_reception_of_a_malformed_bundle_is_reported_before_its_deletion():
    data = forge(HERE, flags=RECEPTION | DELETION, report_to=BEYOND).replace(b"hello", b"jello")
    assert reports(fed(data)[2]) == [("reception", 0), ("deletion", 8)]


def test_unknown_blocks_are_kept_discarded_reported_or_fatal_by_their_flags():
    kept, discarded = block(200, 2, b"kept", 0x02, crc_type=1), block(201, 3, b"gone", 0x10)
    fatal = forge(BEYOND, b"", block(202, 2, b"", 0x14), sequence=1, flags=DELETION, report_to=BEYOND)
    _, _, relayed = fed(forge(BEYOND, b"x", kept, discarded, report_to=BEYOND), fatal)
    (passed,) = [each.encode() for each in relayed if not each.primary.flags & 2]
    assert kept in passed and b"gone" not in passed
    assert reports(relayed) == [("reception", 11), ("deletion", 11)]


def test_a_relay_names_itself_counts_a_hop_and_leaves_the_primary_block_alone():
    data = forge(ipn(0, 2, 1), b"x", block(6, 2, ipn(8, 0)), block(10, 3, [5, 2]), flags=1 << 40)
    (relayed,) = fed(data)[2]
    assert data[1:].startswith(relayed.primary.encoded)
    assert values(relayed) == {6: ipn(1, 0), 10: [5, 3]}


def test_a_bundle_at_its_hop_limit_is_delivered_but_not_forwarded():
    spent = block(10, 2, [3, 3])
    _, inbox, relayed = fed(
        forge(HERE, b"in", spent), forge(BEYOND, b"", spent, sequence=1, flags=DELETION, report_to=BEYOND)
    )
    assert (inbox, reports(relayed), len(relayed)) == ([b"in"], [("deletion", 9)], 1)


@pytest.mark.parametrize("index", range(5))
def test_real_bundles_are_relayed_with_security_and_private_blocks_intact(index):
    data, net = samples()[index], relay(7)
    net.inject(7, data)
    net.run_to(9)
    before, (after,) = Bundle.decode(data), net.bundles(7, 2)
    assert (after.primary.encoded, after.payload.encoded) == (before.primary.encoded, before.payload.encoded)
    # The age block of A.3 is under an integrity block, and so must not change.
    untouched = [each for each in before.extensions if index or each.type == 193]
    assert untouched and all(each in after.extensions for each in untouched)


def test_reports_are_sent_as_asked_and_only_if_enabled():
    asks = {"flags": RECEPTION | FORWARDING | DELIVERY | DELETION, "report_to": BEYOND}
    bundles = (
        forge(HERE, **asks),
        forge(BEYOND, sequence=1, **asks),
        forge(ipn(1, 2), sequence=2, lifetime=2500, **asks),
    )
    assert reports(fed(*bundles)[2]) == [
        ("reception", 0),
        ("delivery", 0),
        ("reception", 0),
        ("forwarding", 0),
        ("reception", 0),
        ("deletion", 1),
    ]
    assert reports(fed(*bundles, status_reports=False)[2]) == []


def test_a_duplicate_is_delivered_once_even_after_a_restart():
    net, inbox, _ = fed(forge(HERE), forge(HERE))
    net.boot(1)
    net.inject(1, forge(HERE))
    net.inject(1, forge(HERE, b"hel", extent=(0, 5)))
    net.run_to(5)
    assert (inbox, net.show(1)) == ([b"hello"], [])


def test_two_copies_in_one_commit_are_delivered_once():
    net = relay()
    inbox = net.listen(1, "ipn:1.1")
    net.stuck_disks.add(1)
    for _ in range(2):
        net.inject(1, forge(HERE))
    net.stuck_disks.clear()
    net.call(1, lambda _: None)
    net.run_to(1)
    assert (inbox, net.disks[1].records) == ([b"hello"], {})


def test_a_relay_suppresses_a_duplicate_but_not_a_bundle_that_has_come_back():
    first, back = (forge(BEYOND, b"x", block(10, 2, [9, hops])) for hops in (1, 3))
    assert [values(each)[10][1] for each in fed(first, first, back, back, first)[2]] == [2, 4]


def test_anonymous_bundles_with_one_timestamp_are_told_apart():
    assert fed(*(forge(HERE, payload, source=NONE, flags=4) for payload in (b"a", b"b", b"a")))[1] == [
        b"a",
        b"b",
    ]


@pytest.mark.parametrize("order", list(itertools.permutations([(0, 4), (2, 7), (3, 5), (6, 10)])))
def test_overlapping_fragments_are_reassembled_in_any_order(order):
    whole = b"0123456789"
    net, inbox, _ = fed(*(forge(HERE, whole[start:end], extent=(start, 10)) for start, end in order))
    assert (inbox, net.disks[1].records) == ([whole], {})


def test_fragments_survive_a_restart_and_show_reports_what_is_missing():
    net, inbox, _ = fed(forge(HERE, b"456789", extent=(4, 10)))
    net.boot(1)
    assert [(row["state"], row["why"]) for row in net.show(1)] == [
        ("reassembly", "4 of its 10 bytes have not arrived")
    ]
    net.inject(1, forge(HERE, b"0123", extent=(0, 10)))
    net.run_to(3)
    assert inbox == [b"0123456789"]


def test_a_fragment_of_something_too_large_to_hold_is_refused():
    net, _, _ = fed(forge(HERE, b"x", extent=(0, 2**60)))
    assert (net.show(1), net.counter(1, "dropped_bundle_too_large")) == ([], 1)


def test_a_full_store_refuses_and_keeps_what_it_has():
    net = relay(quota=1000)
    assert [net.send(1, "ipn:1.1", bytes([n]) * 400)[0] is not None for n in range(3)] == [True, True, False]
    inbox = net.listen(1, "ipn:1.1")
    net.run_to(1)
    assert inbox == [bytes([0]) * 400, bytes([1]) * 400]
    assert net.send(1, "ipn:1.1", bytes(400))[0]


def test_a_node_answers_to_its_name_and_echoes():
    net = relay()
    named, local = net.listen(1, "dtn://gale/inbox"), net.listen(1, "ipn:!.5")
    net.inject(1, forge([1, "//gale/inbox"], b"by name"))
    net.send(1, "ipn:1.128", b"ping", source="ipn:!.5")
    net.run_to(1)
    assert (named, local) == ([b"by name"], [b"ping"])


def test_an_echo_is_not_echoed():
    net = relay()
    net.send(1, "ipn:1.128", source="dtn://gale/echo")
    net.run_to(1)
    assert net.counter(1, "bundles_created") == 1


def test_a_damaged_record_is_reported_and_left_and_the_rest_are_served():
    net = relay()
    for payload in (b"first", b"second"):
        net.send(1, "ipn:1.1", payload)
    records = net.disks[1].records
    records[1] = records[1]._replace(data=records[1].data.replace(b"first", b"worst"))
    net.boot(1)
    inbox = net.listen(1, "ipn:1.1")
    net.run_to(1)
    assert (inbox, list(records)) == ([b"second"], [1])
    assert any("record 1 of the store is damaged" in line for line in net.log)


def test_custody_signals_that_have_no_route_do_not_keep_others_from_going(monkeypatch):
    monkeypatch.setattr("spaceospf.dtn.forwarding.forwarder._MAX_SIGNALS", 3)
    net = Net()
    net.add(1, peer=[peer(2, "udp")])
    for sequence, custodian in enumerate([8, 8, 8, 8, 2]):
        net.inject(1, forge(HERE, b"hello", block(241, 2, ipn(custodian, 0)), sequence=sequence))
        net.run_to(sequence + 1)
    assert [decode_record(each.payload.data).subject.sequence for each in net.bundles(1, 2)] == [4]
    assert [row["to"] for row in net.show(1)].count("ipn:8.0") == 2


def test_of_fragments_with_one_id_and_two_totals_only_the_first_complete_adu_is_offered():
    net, taken = relay(), []
    for payload, extent in ((b"abc", (0, 9)), (b"ab", (0, 4)), (b"cd", (2, 4)), (b"abcde", (0, 5))):
        net.inject(1, forge(HERE, payload, extent=extent))
    for _ in range(2):
        net.call(1, lambda agent: agent.take(Eid("1", 1), taken.append))
    assert [each.payload for each in taken] == [b"abcd"] and len(net.disks[1].records) == 2


def test_a_report_names_a_source_of_an_unknown_scheme_as_it_came():
    source = [77, ["far", b"\x01", 5]]
    (report,) = fed(forge(HERE, source=source, flags=DELIVERY, report_to=BEYOND))[2]
    assert cbor2.loads(report.payload.data)[1][2] == source


def test_an_endpoint_of_an_unknown_scheme_has_a_length_limit():
    net, inbox, _ = fed(forge(HERE, source=[77, "x" * 1021]), forge(HERE, source=[77, "x" * 1022]))
    assert (inbox, net.counter(1, "dropped_bundle_malformed")) == ([b"hello"], 1)


def test_a_datagram_over_the_largest_bundle_is_not_relayed():
    net, _, relayed = fed(forge(BEYOND, bytes(1000)), largest_bundle=1000)
    assert (relayed, net.counter(1, "dropped_bundle_too_large")) == ([], 1)


def unreadable(_):
    raise Unreadable("disk I/O error")


def test_a_bundle_is_refused_while_the_store_cannot_be_read_to_check_whether_it_was_delivered():
    net, inbox, _ = fed(forge(HERE))
    bundles, answers = (forge(HERE), forge(HERE, b"new", sequence=1)), []

    def offer():
        for data in bundles:
            net.call(1, lambda agent, data=data: agent.reception.receive(data, "9", answers.append))

    net.disks[1].was_delivered = unreadable
    offer()
    del net.disks[1].was_delivered
    offer()
    net.run_to(5)
    assert (answers, inbox) == (["refused"] * 2 + ["acknowledged"] * 2, [b"hello", b"new"])


def test_a_stored_bundle_whose_delivery_cannot_be_checked_waits_for_the_next_start():
    net = relay()
    net.inject(1, forge(HERE))
    net.disks[1].was_delivered = unreadable
    net.boot(1)
    inbox = net.listen(1, "ipn:1.1")
    net.send(1, "ipn:1.1", b"ours")
    net.run_to(1)
    assert inbox == [b"ours"]
    del net.disks[1].was_delivered
    net.boot(1)
    net.run_to(2)
    assert inbox == [b"ours", b"hello"]


def test_the_id_of_a_ping_is_kept_for_an_hour_however_long_its_lifetime():
    net, _, _ = fed(*[forge(ipn(1, 128), lifetime=10**12)] * 2)
    assert net.counter(1, "bundles_duplicate") == 1
    assert list(net.disks[1]._delivered.values()) == [net.start + 3600]
