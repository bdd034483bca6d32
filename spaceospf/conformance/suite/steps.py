"""Steps that bring the router to each neighbor state, and that cause the events of RFC 2328 10.2.

The tester is the master of the database exchange, unless a step states otherwise.
"""

import time

from scapy.packet import Packet

from spaceospf.conformance.layers import Acknowledgment, Description, Hello, Request, Update
from spaceospf.conformance.suite.profiles import BYSTANDERS, DEAD_S, HELLO_S, RETRANSMIT_S, SLACK_S
from spaceospf.conformance.suite.tester import (
    INIT,
    INITIAL_FLAGS,
    MASTER,
    MORE,
    ROUTER_LSA,
    Failure,
    Key,
    Predicate,
    ReceivedPacket,
    Tester,
    is_initial_description,
    key_of,
    random_id,
)

MAX_DESCRIPTIONS = 1000
_FLAP_S = 1.2  # Linux may take a second to report a lost carrier.


def carries(key: Key, predicate: Predicate = lambda _: True) -> Predicate:
    """Match a Link State Update that has an LSA with this key for which `predicate` is true."""
    return lambda update: any(key_of(lsa) == key and predicate(lsa) for lsa in update.lsalist)


def acknowledges(lsa: Packet) -> Predicate:
    return lambda packet: any((key_of(h), h.seq) == (key_of(lsa), lsa.seq) for h in packet.lsaheaders)


def answers(tester: Tester) -> Predicate:
    """Match the slave's reply to the tester's last Database Description."""
    return lambda reply: reply.ddseq == tester.sequence and not int(reply.dbdescr) & (INIT | MASTER)


def fetch(tester: Tester, key: Key) -> Packet:
    """Request an LSA from the router, and return it."""
    tester.mark()
    tester.request(key)
    update = tester.expect("the LSA that was requested", Update, carries(key)).body
    found: Packet = next(lsa for lsa in update.lsalist if key_of(lsa) == key)
    return found


def deliver(tester: Tester, lsa: Packet) -> None:
    """Flood an LSA, and wait for its acknowledgment."""
    tester.flood(lsa)
    tester.expect("an acknowledgment of the new LSA", Acknowledgment, acknowledges(lsa), RETRANSMIT_S)


def await_absence(tester: Tester, within_s: float) -> ReceivedPacket:
    return tester.expect("a Hello without the tester", Hello, lambda h: not tester.is_listed(h), within_s)


def expect_dropped_by(tester: Tester, deadline: float, other_cause: str) -> None:
    """Require a Hello that omits the tester before `deadline`. After it, `other_cause` would have the same effect."""
    tester.is_silent = True
    if await_absence(tester, deadline - time.monotonic()).time >= deadline:
        raise Failure(f"the router's Hellos listed the tester until {other_cause} had passed")


def reach_down(tester: Tester) -> None:
    await_absence(tester, DEAD_S + HELLO_S)


def reach_init(tester: Tester) -> None:
    """Bring the router to Init from any state except Sleeping.

    On a point-to-point link, the tester of an earlier case may have to time out first.
    """
    tester.send_hello(lists_router=False)
    tester.mark()
    tester.expect("a Hello that lists the tester", Hello, tester.is_listed, DEAD_S + 2 * HELLO_S)


def list_router(tester: Tester) -> None:
    tester.send_hello(lists_router=True)


def unlist_router(tester: Tester) -> None:
    tester.send_hello(lists_router=False)


def await_initial_description(tester: Tester) -> Packet:
    return tester.expect(
        "an initial Database Description", Description, is_initial_description, RETRANSMIT_S
    ).body


def begin_exchange(tester: Tester) -> None:
    list_router(tester)
    await_initial_description(tester)


def negotiate(tester: Tester) -> None:
    tester.send_description(INITIAL_FLAGS)
    tester.expect("the slave's first Database Description", Description, answers(tester))


def finish_exchange(tester: Tester) -> None:
    """Finish the exchange. The tester describes one LSA that the router lacks, but does not send it yet."""
    tester.pending_lsa = lsa = tester.new_lsa()
    for number in range(MAX_DESCRIPTIONS):
        tester.sequence += 1
        tester.send_description(MASTER, *([] if number else [lsa]))
        reply = tester.expect("the slave's next Database Description", Description, answers(tester)).body
        if not int(reply.dbdescr) & MORE:
            break
    else:
        raise Failure(f"the router still set the M bit after {MAX_DESCRIPTIONS} Database Descriptions")
    expect_request(tester, lsa)


def expect_request(tester: Tester, lsa: Packet) -> None:
    tester.expect(
        "a request for the LSA that was described",
        Request,
        lambda packet: key_of(lsa) in map(key_of, packet.requests),
        RETRANSMIT_S,
    )


def finish_loading(tester: Tester) -> None:
    assert tester.pending_lsa is not None
    deliver(tester, tester.pending_lsa)
    tester.mark()  # The requests before this point were legitimate.


def reach_full_from_init(tester: Tester) -> None:
    for step in (begin_exchange, negotiate, finish_exchange, finish_loading):
        tester.mark()
        step(tester)


def skip_sequence(tester: Tester) -> None:
    tester.send_description(MASTER | MORE, ddseq=tester.sequence + 7)


def request_unknown(tester: Tester) -> None:
    tester.request((ROUTER_LSA, random_id(), tester.id))


def stop_hellos(tester: Tester) -> None:
    tester.send_hello()
    tester.is_silent = True
    silent_s = await_absence(tester, DEAD_S + HELLO_S).time - tester.hello_sent_at
    if silent_s < DEAD_S - SLACK_S / 2:
        raise Failure(
            f"the router dropped the tester after {silent_s:.1f} s, but the dead interval is {DEAD_S} s"
        )


def flap(tester: Tester) -> None:
    tester.port.flap(_FLAP_S)
    tester.mark()


def cut_link(tester: Tester) -> None:
    tester.send_hello()
    tester.is_silent = True
    flap(tester)
    expect_dropped_by(tester, tester.hello_sent_at + DEAD_S, "the dead interval")


def elect_bystanders(tester: Tester) -> None:
    tester.bystanders_are_designated = True
    tester.send_bystander_hellos()
    designated_ids = [each.router_id for each in BYSTANDERS]
    tester.expect(
        "a Hello that elects the bystanders", Hello, lambda h: [h.router, h.backup] == designated_ids, HELLO_S
    )
    tester.mark()


def resign_bystanders(tester: Tester) -> None:
    """Set the priority of the bystanders to zero, which leaves the tester as the only router eligible to be DR."""
    tester.bystanders_are_designated = False
    tester.send_bystander_hellos()
