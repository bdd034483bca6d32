"""Actions that test Hello validation, database exchange and flooding, and not a single neighbor event."""

from collections.abc import Callable
from typing import Any

from scapy.packet import Packet

from spaceospf.conformance.layers import Acknowledgment, Description, Update
from spaceospf.conformance.layers.lsas import DO_NOT_AGE, MAX_AGE, UnknownLsa, read_lsa
from spaceospf.conformance.suite import steps
from spaceospf.conformance.suite.profiles import (
    MIN_LS_ARRIVAL_S,
    MIN_LS_INTERVAL_S,
    RETRANSMIT_S,
    SLACK_S,
    Profile,
)
from spaceospf.conformance.suite.steps import acknowledges, carries, deliver, fetch
from spaceospf.conformance.suite.tester import (
    ALL_D_ROUTERS,
    INIT,
    INITIAL_FLAGS,
    LIFETIME_S,
    MASTER,
    Failure,
    ReceivedPacket,
    Tester,
    is_initial_description,
    key_of,
    random_id,
)

Action = Callable[[Tester], object]


def hello_with_fields(**fields: Any) -> Action:
    """Return an action that sends a Hello with these field values.

    The Hello lists the router, so the router would leave Init if it accepted it.
    """
    return lambda tester: tester.send(tester.plain_hello(True, **fields))


def hello_with_header(**header: Any) -> Action:
    return lambda tester: tester.send(tester.plain_hello(True), **header)


def claim_larger_mtu(tester: Tester) -> None:
    tester.send_description(INITIAL_FLAGS, mtu=tester.mtu + 100)


def serve_as_slave(tester: Tester) -> None:
    tester.sequence = tester.expect(
        "a repeated initial Database Description", Description, is_initial_description, RETRANSMIT_S
    ).body.ddseq
    tester.send_description(0)
    following = tester.expect(
        "the master's next Database Description", Description, lambda d: not is_initial_description(d)
    ).body
    if (int(following.dbdescr) & (INIT | MASTER), following.ddseq) != (MASTER, (tester.sequence + 1) % 2**32):
        raise Failure(
            f"after {tester.sequence} the router sent {following.ddseq}, with flags {following.dbdescr}"
        )


def repeat_description(tester: Tester) -> None:
    tester.send_description(INITIAL_FLAGS)
    tester.expect("a repeat of the slave's last Database Description", Description, steps.answers(tester))


def send_duplicate(tester: Tester) -> None:
    deliver(tester, lsa := tester.new_lsa())
    tester.mark()
    tester.flood(lsa)
    tester.expect("an acknowledgment of the duplicate", Acknowledgment, acknowledges(lsa))


def send_older(tester: Tester) -> None:
    older = tester.new_lsa()
    newer = older.copy()
    newer.seq += 1
    deliver(tester, newer)
    tester.pause(MIN_LS_ARRIVAL_S + SLACK_S / 2)
    tester.flood(older)
    tester.expect("the newer instance", Update, carries(key_of(older), lambda lsa: lsa.seq == newer.seq))
    if any(tester.received(Acknowledgment, acknowledges(older))):
        raise Failure("the router acknowledged the older instance")


def send_corrupt(tester: Tester) -> None:
    corrupt, valid = tester.new_lsa(), tester.new_lsa()
    corrupt.chksum = read_lsa(bytes(corrupt)).chksum ^ 0x0101
    tester.flood(corrupt, valid)
    tester.expect("an acknowledgment of the valid LSA", Acknowledgment, acknowledges(valid), RETRANSMIT_S)
    if tester.wait(Acknowledgment, acknowledges(corrupt)):
        raise Failure("the router acknowledged an LSA with a wrong checksum")


def flush_unknown(tester: Tester) -> None:
    lsa = tester.new_lsa()
    lsa.age = MAX_AGE
    deliver(tester, lsa)


def unknown_type(kind: int) -> Action:
    def action(tester: Tester) -> None:
        lsa = UnknownLsa(
            type=kind, age=MAX_AGE - LIFETIME_S, id=random_id(), adrouter=tester.id, body=b"opaque!!"
        )
        deliver(tester, lsa)
        if bytes(fetch(tester, key_of(lsa)))[2:] != bytes(lsa)[2:]:
            raise Failure("the router changed the LSA")

    return action


def is_flushed(lsa: Packet) -> bool:
    return bool(lsa.age & ~DO_NOT_AGE == MAX_AGE)


def provoke_flush(tester: Tester) -> tuple[Packet, ReceivedPacket]:
    """Send an LSA with the router's own ID as its Advertising Router (RFC 2328 13.4).

    Return that LSA, and the update in which the router flushes it.
    """
    tester.flood(stale := tester.new_lsa(tester.router.router_id))
    flush = carries(key_of(stale), is_flushed)
    return stale, tester.expect(
        "a flush of the LSA with the router's own ID", Update, flush, MIN_LS_INTERVAL_S
    )


def withhold_acknowledgment(tester: Tester) -> None:
    tester.acknowledges = False
    stale, _ = provoke_flush(tester)
    flush = carries(key_of(stale), is_flushed)
    tester.mark()
    first = tester.expect("a retransmission", Update, flush, RETRANSMIT_S)
    # A router may use one timer for its whole retransmission list. The first retransmission can then come early,
    # so the interval is measured between the first and the second.
    tester.mark()
    again = tester.expect("a second retransmission", Update, flush, RETRANSMIT_S)
    if again.time - first.time < RETRANSMIT_S - SLACK_S:
        raise Failure(f"the router retransmitted after {again.time - first.time:.1f} s, not {RETRANSMIT_S} s")
    if tester.profile is Profile.BROADCAST and again.destination != tester.identity.address:
        raise Failure(f"the router retransmitted to {again.destination}, and not to the neighbor")
    tester.acknowledge(*again.body.lsalist)
    tester.mark()
    if tester.wait(Update, flush, RETRANSMIT_S):
        raise Failure("the router retransmitted an LSA that had been acknowledged")


def send_stale_router_lsa(tester: Tester) -> None:
    stale = fetch(tester, tester.router_lsa_key).copy()
    stale.seq, stale.chksum = stale.seq + 16, None
    tester.pause(MIN_LS_ARRIVAL_S + SLACK_S / 2)
    tester.flood(stale)
    is_reoriginated = carries(
        tester.router_lsa_key, lambda lsa: lsa.seq == stale.seq + 1 and not is_flushed(lsa)
    )
    tester.expect("an instance with the next sequence number", Update, is_reoriginated, MIN_LS_INTERVAL_S)


def flood_to_designated(tester: Tester) -> None:
    if (destination := provoke_flush(tester)[1].destination) != ALL_D_ROUTERS:
        raise Failure(f"the router is neither DR nor BDR, but flooded to {destination}")
