"""What a case does, and requires, beyond one event of the state machine."""

from collections.abc import Callable
from typing import Any

from scapy.packet import Packet

from spaceospf.conformance.layers import Acknowledgment, Description, Update
from spaceospf.conformance.layers.lsas import DO_NOT_AGE, UnknownLsa, read_lsa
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
    LIFETIME_S,
    MASTER,
    MAX_AGE,
    OPENING,
    Failure,
    Heard,
    Tester,
    fresh_id,
    is_opening,
    key_of,
)

Act = Callable[[Tester], object]


def hello_with(**fields: Any) -> Act:
    """It lists the router, so taking it would lead out of Init."""
    return lambda tester: tester.send(tester.plain_hello(True, **fields))


def hello_under(**header: Any) -> Act:
    return lambda tester: tester.send(tester.plain_hello(True), **header)


def claim_larger_mtu(tester: Tester) -> None:
    tester.describe(OPENING, mtu=tester.mtu + 100)


def serve_as_slave(tester: Tester) -> None:
    tester.sequence = tester.expect("its opening again", Description, is_opening, RETRANSMIT_S).body.ddseq
    tester.describe(0)
    following = tester.expect("the master's next description", Description, lambda d: not is_opening(d)).body
    if (int(following.dbdescr) & (INIT | MASTER), following.ddseq) != (MASTER, (tester.sequence + 1) % 2**32):
        raise Failure(f"after {tester.sequence} it sent {following.ddseq}, with flags {following.dbdescr}")


def repeat_description(tester: Tester) -> None:
    tester.describe(OPENING)
    tester.expect("the slave's last description again", Description, steps.answers(tester))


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
    if any(tester.heard(Acknowledgment, acknowledges(older))):
        raise Failure("it acknowledged the older instance")


def send_corrupt(tester: Tester) -> None:
    corrupt, sound = tester.new_lsa(), tester.new_lsa()
    corrupt.chksum = read_lsa(bytes(corrupt)).chksum ^ 0x0101
    tester.flood(corrupt, sound)
    tester.expect("an acknowledgment of the sound LSA", Acknowledgment, acknowledges(sound), RETRANSMIT_S)
    if tester.wait(Acknowledgment, acknowledges(corrupt)):
        raise Failure("it acknowledged an LSA with a wrong checksum")


def flush_unknown(tester: Tester) -> None:
    lsa = tester.new_lsa()
    lsa.age = MAX_AGE
    deliver(tester, lsa)


def unknown_type(kind: int) -> Act:
    def act(tester: Tester) -> None:
        lsa = UnknownLsa(
            type=kind, age=MAX_AGE - LIFETIME_S, id=fresh_id(), adrouter=tester.id, body=b"opaque!!"
        )
        deliver(tester, lsa)
        if bytes(fetch(tester, key_of(lsa)))[2:] != bytes(lsa)[2:]:
            raise Failure("it changed the LSA")

    return act


def is_flushed(lsa: Packet) -> bool:
    return bool(lsa.age & ~DO_NOT_AGE == MAX_AGE)


def provoke_flush(tester: Tester) -> tuple[Packet, Heard]:
    """Sends an LSA in the router's name. Returns it, and the router's flush of it."""
    tester.flood(stale := tester.new_lsa(tester.router.router_id))
    flush = carries(key_of(stale), is_flushed)
    return stale, tester.expect("a flush of the LSA in its name", Update, flush, MIN_LS_INTERVAL_S)


def withhold_acknowledgment(tester: Tester) -> None:
    tester.acknowledges = False
    stale, _ = provoke_flush(tester)
    flush = carries(key_of(stale), is_flushed)
    tester.mark()
    first = tester.expect("a retransmission", Update, flush, RETRANSMIT_S)
    # A router may keep one timer for the whole list, so only two retransmissions are an interval apart.
    tester.mark()
    again = tester.expect("a second retransmission", Update, flush, RETRANSMIT_S)
    if again.time - first.time < RETRANSMIT_S - SLACK_S:
        raise Failure(f"it retransmitted after {again.time - first.time:.1f} s, not {RETRANSMIT_S} s")
    if tester.profile is Profile.BROADCAST and again.destination != tester.identity.address:
        raise Failure(f"it retransmitted to {again.destination}, and not to the neighbor")
    tester.acknowledge(*again.body.lsalist)
    tester.mark()
    if tester.wait(Update, flush, RETRANSMIT_S):
        raise Failure("it retransmitted an LSA that had been acknowledged")


def return_stale_root(tester: Tester) -> None:
    stale = fetch(tester, tester.root_key).copy()
    stale.seq, stale.chksum = stale.seq + 16, None
    tester.pause(MIN_LS_ARRIVAL_S + SLACK_S / 2)
    tester.flood(stale)
    outbids = carries(tester.root_key, lambda lsa: lsa.seq == stale.seq + 1 and not is_flushed(lsa))
    tester.expect("an instance with the next sequence number", Update, outbids, MIN_LS_INTERVAL_S)


def flood_to_designated(tester: Tester) -> None:
    if (destination := provoke_flush(tester)[1].destination) != ALL_D_ROUTERS:
        raise Failure(f"it is neither designated nor backup, and flooded to {destination}")
