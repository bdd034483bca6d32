"""Actions that test digests, offers and the flooding topology. A router whose DDs have no digest skips them."""

from ipaddress import IPv4Address

from scapy.packet import Packet

from spaceospf.conformance.layers import Description, FloodingReply, FloodingStatus, Offer, Update
from spaceospf.conformance.layers.lsas import digests_of, header_of
from spaceospf.conformance.layers.tlvs import LlsDigests, LlsPart
from spaceospf.conformance.suite import lsdb, space, steps
from spaceospf.conformance.suite.checks import is_flushed
from spaceospf.conformance.suite.profiles import BYSTANDERS, HELLO_S
from spaceospf.conformance.suite.tester import (
    INITIAL_FLAGS,
    MASTER,
    MORE,
    Failure,
    NotSupported,
    Tester,
    key_of,
)

_ORIGINS, _BUCKETS = 40, 7
_OFFER_WAIT_S, _IN_FLIGHT_S = 12, 1


def exchange_equal_lsdbs(tester: Tester) -> None:
    _restart_exchange(tester)
    reply = _describe(tester, INITIAL_FLAGS, LlsDigests(digests=digests_of(tester.lsdb.values())))
    if reply.lsaheaders or int(reply.dbdescr) & MORE:
        raise Failure("the router describes its LSDB, although the digests are equal")
    _describe(tester, MASTER, LlsDigests(digests=digests_of(tester.lsdb.values())))
    tester.mark()


def exchange_unequal_lsdbs(tester: Tester) -> None:
    """Each side has one LSA that the other lacks. The router must describe the buckets of those two, and no more."""
    missing, *_ = shared = [tester.new_lsa(f"198.51.100.{number + 1}") for number in range(_ORIGINS)]
    _restart_exchange(tester, *shared)
    tester.pending_lsa = extra = tester.new_lsa()
    theirs = [lsa for lsa in tester.lsdb.values() if not is_flushed(lsa)]
    ours = [extra, *(lsa for lsa in theirs if key_of(lsa) != key_of(missing))]
    _check_digests(tester, _describe(tester, INITIAL_FLAGS, LlsDigests(digests=digests_of(ours))))
    reply = _describe(tester, MASTER, LlsDigests(digests=digests_of(ours, _BUCKETS)), extra)
    unequal = {_bucket(missing), _bucket(extra)}
    expected = {key_of(lsa) for lsa in theirs if _bucket(lsa) in unequal}
    if (described := set(map(key_of, reply.lsaheaders))) != expected:
        raise Failure(
            f"the router described {len(described)} LSAs, and not the {len(expected)} of the unequal buckets"
        )
    steps.expect_request(tester, extra)
    steps.finish_loading(tester)


def describe_in_parts(tester: Tester) -> None:
    """Send the two parts of a Database Description in reverse order. The router must wait for both."""
    _restart_exchange(tester)
    _describe(tester, INITIAL_FLAGS, LlsDigests(digests=[0]))
    _describe(tester, MASTER | MORE, LlsDigests(digests=[0]))
    first, second = tester.new_lsa(), tester.new_lsa()
    tester.sequence += 1
    tester.send_description(MASTER, second, lls=LlsPart(part=1, parts=2))
    if tester.wait(Description, steps.answers(tester)):
        raise Failure("the router answered a Database Description of which a part was missing")
    tester.send_description(MASTER, first, lls=LlsPart(part=0, parts=2))
    tester.expect("an answer to the two parts", Description, steps.answers(tester))
    for lsa in (first, second):
        steps.expect_request(tester, lsa)


def offer_lsas(tester: Tester) -> None:
    _prepare(tester, held := tester.new_lsa(), outdated := tester.new_lsa())
    newer = outdated.copy()
    newer.seq += 1
    (digest,) = digests_of(tester.lsdb.values())
    offers = [(digest, [], (True, [])), (digest ^ 1, [tester.new_lsa(), held, newer], (False, [0, 2]))]
    for sequence, (stated, lsas, expected) in enumerate(offers):
        tester.mark()
        tester.send(Offer(sequence=sequence, digest=stated, lsaheaders=list(map(header_of, lsas))))
        reply = tester.expect("a Flooding Reply", FloodingReply).body
        if (found := (reply.sequence, reply.flags.Equal, reply.wanted)) != (sequence, *expected):
            raise Failure(
                f"the reply's number, Equal flag and positions are {found}, not {(sequence, *expected)}"
            )


def miss_withheld_lsa(tester: Tester) -> None:
    """Of three satellites in one shell, a leaf floods to two. It must offer the third what that one has missed."""
    _require_digests(tester)
    with (
        space.another_satellite(tester, BYSTANDERS[0]) as second,
        space.another_satellite(tester, BYSTANDERS[1]) as third,
    ):
        satellites = (tester, second, third)
        for each in satellites:
            each.send(FloodingStatus(sequence=1, flags=0))
            each.expect("a reply to the Flooding Status", FloodingReply, lambda reply: reply.sequence == 1)
        tester.pause(HELLO_S)
        uplinks = [each for each in satellites if not _is_told_leaf(each)]
        if len(uplinks) != 2:
            raise Failure(
                f"the router requests flooding on {len(uplinks)} of its 3 links into one shell, and not on 2"
            )
        (source, other), (spare,) = uplinks, set(satellites).difference(uplinks)
        steps.deliver(source, lsa := source.new_lsa())
        other.expect("the LSA on a link that floods", Update, steps.carries(key_of(lsa)))
        _fetch_offered(spare, lsa)
        steps.deliver(source, lsa := source.new_lsa())
        spare.expect("temporary flooding of the next LSA", Update, steps.carries(key_of(lsa)))


def _is_told_leaf(tester: Tester) -> bool:
    """Return whether the router's last Flooding Status has the Leaf flag, and no request for flooding."""
    flags = [each.body.flags for each in tester.received(FloodingStatus)]
    return bool(flags and flags[-1].Leaf and not flags[-1].FloodingRequest)


def _fetch_offered(tester: Tester, lsa: Packet) -> None:
    key = key_of(lsa)
    offer = tester.expect(
        "an offer of the router's digest", Offer, lambda o: not o.lsaheaders, _OFFER_WAIT_S
    ).body
    tester.send(FloodingReply(sequence=offer.sequence))
    offer = tester.expect(
        "an offer of the withheld LSA", Offer, lambda o: key in map(key_of, o.lsaheaders), _IN_FLIGHT_S
    ).body
    if key in tester.lsdb:
        raise Failure("the router flooded an LSA on a link on which neither end requests flooding")
    tester.send(
        FloodingReply(sequence=offer.sequence, wanted=[list(map(key_of, offer.lsaheaders)).index(key)])
    )
    tester.expect("the LSA that was wanted", Update, steps.carries(key))


def _require_digests(tester: Tester) -> None:
    if not tester.router_has_digests:
        raise NotSupported("the router does not support digests and sparse flooding")


def _prepare(tester: Tester, *lsas: Packet) -> None:
    """Leave the router with its own LSAs and these, and with nothing that is about to change."""
    _require_digests(tester)
    lsdb.flush_leftovers(tester)
    lsdb.deliver_all(tester, list(lsas))
    lsdb.await_quiet(tester)


def _restart_exchange(tester: Tester, *lsas: Packet) -> None:
    _prepare(tester, *lsas)
    steps.skip_sequence(tester)
    _check_digests(tester, steps.await_initial_description(tester))


def _describe(tester: Tester, flags: int, digests: Packet, *lsas: Packet) -> Packet:
    tester.sequence += 1
    tester.send_description(flags, *lsas, lls=digests)
    return tester.expect("the slave's Database Description", Description, steps.answers(tester)).body


def _check_digests(tester: Tester, description: Packet) -> None:
    stated = description[LlsDigests].digests if LlsDigests in description else []
    if not stated or stated != digests_of(tester.lsdb.values(), len(stated)):
        raise Failure("the router's Database Description lacks the digests of the LSAs that it holds")


def _bucket(lsa: Packet) -> int:
    return int(IPv4Address(lsa.adrouter)) % _BUCKETS
