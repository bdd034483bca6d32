"""The way to each state, and the events of RFC 2328 10.2. The tester is master unless a step says otherwise."""

import time

from scapy.packet import Packet

from spaceospf.conformance.layers import Acknowledgment, Description, Hello, Request, Update
from spaceospf.conformance.suite.profiles import BYSTANDERS, DEAD_S, HELLO_S, RETRANSMIT_S, SLACK_S
from spaceospf.conformance.suite.tester import (
    INIT,
    MASTER,
    MORE,
    OPENING,
    ROUTER_LSA,
    Failure,
    Heard,
    Key,
    Test,
    Tester,
    fresh_id,
    is_opening,
    key_of,
)

MAX_DESCRIPTIONS = 1000
_FLAP_S = 1.2  # Linux may take a second to report a lost carrier.


def carries(key: Key, test: Test = lambda _: True) -> Test:
    return lambda update: any(key_of(lsa) == key and test(lsa) for lsa in update.lsalist)


def acknowledges(lsa: Packet) -> Test:
    return lambda packet: any((key_of(h), h.seq) == (key_of(lsa), lsa.seq) for h in packet.lsaheaders)


def answers(tester: Tester) -> Test:
    """A slave's reply to the tester's last Database Description."""
    return lambda reply: reply.ddseq == tester.sequence and not int(reply.dbdescr) & (INIT | MASTER)


def fetch(tester: Tester, key: Key) -> Packet:
    tester.mark()
    tester.request(key)
    update = tester.expect("the LSA that was requested", Update, carries(key)).body
    found: Packet = next(lsa for lsa in update.lsalist if key_of(lsa) == key)
    return found


def deliver(tester: Tester, lsa: Packet) -> None:
    tester.flood(lsa)
    tester.expect("an acknowledgment of the new LSA", Acknowledgment, acknowledges(lsa), RETRANSMIT_S)


def await_absence(tester: Tester, within_s: float) -> Heard:
    return tester.expect("a Hello without the tester", Hello, lambda h: not tester.is_listed(h), within_s)


def expect_dropped_by(tester: Tester, deadline: float, other_cause: str) -> None:
    """After `deadline` a Hello would leave the tester out anyway."""
    tester.is_silent = True
    if await_absence(tester, deadline - time.monotonic()).time >= deadline:
        raise Failure(f"its Hellos left the tester out only once {other_cause} had passed")


def be_forgotten(tester: Tester) -> None:
    await_absence(tester, DEAD_S + HELLO_S)


def be_heard(tester: Tester) -> None:
    """Leads to Init from any state but Sleeping. On a point-to-point link an earlier tester must time out."""
    tester.greet(lists_router=False)
    tester.mark()
    tester.expect("a Hello that lists the tester", Hello, tester.is_listed, DEAD_S + 2 * HELLO_S)


def list_router(tester: Tester) -> None:
    tester.greet(lists_router=True)


def unlist_router(tester: Tester) -> None:
    tester.greet(lists_router=False)


def await_opening(tester: Tester) -> Packet:
    return tester.expect("an opening Database Description", Description, is_opening, RETRANSMIT_S).body


def begin_exchange(tester: Tester) -> None:
    list_router(tester)
    await_opening(tester)


def negotiate(tester: Tester) -> None:
    tester.describe(OPENING)
    tester.expect("the slave's first Database Description", Description, answers(tester))


def finish_describing(tester: Tester) -> None:
    """Describes one LSA that the router lacks, and holds it back."""
    tester.promised = lsa = tester.new_lsa()
    for number in range(MAX_DESCRIPTIONS):
        tester.sequence += 1
        tester.describe(MASTER, *([] if number else [lsa]))
        reply = tester.expect("the slave's next Database Description", Description, answers(tester)).body
        if not int(reply.dbdescr) & MORE:
            break
    else:
        raise Failure(f"its database had no end after {MAX_DESCRIPTIONS} descriptions")
    tester.expect(
        "a request for the LSA that was described",
        Request,
        lambda packet: key_of(lsa) in map(key_of, packet.requests),
        RETRANSMIT_S,
    )


def finish_loading(tester: Tester) -> None:
    assert tester.promised is not None
    deliver(tester, tester.promised)
    tester.mark()  # Requests up to here were fair.


def skip_sequence(tester: Tester) -> None:
    tester.describe(MASTER | MORE, ddseq=tester.sequence + 7)


def request_unknown(tester: Tester) -> None:
    tester.request((ROUTER_LSA, fresh_id(), tester.id))


def fall_silent(tester: Tester) -> None:
    tester.greet()
    tester.is_silent = True
    silent_s = await_absence(tester, DEAD_S + HELLO_S).time - tester.greeted_at
    if silent_s < DEAD_S - SLACK_S / 2:
        raise Failure(f"it gave up after {silent_s:.1f} s of silence, and the dead interval is {DEAD_S} s")


def flap(tester: Tester) -> None:
    tester.wire.flap(_FLAP_S)
    tester.mark()


def cut_link(tester: Tester) -> None:
    tester.greet()
    tester.is_silent = True
    flap(tester)
    expect_dropped_by(tester, tester.greeted_at + DEAD_S, "the dead interval")


def elect_bystanders(tester: Tester) -> None:
    tester.bystanders_hold_office = True
    tester.greet_as_bystanders()
    offices = [each.router_id for each in BYSTANDERS]
    tester.expect(
        "a Hello that elects the bystanders", Hello, lambda h: [h.router, h.backup] == offices, HELLO_S
    )
    tester.mark()


def depose_bystanders(tester: Tester) -> None:
    """That leaves the tester as the only eligible router."""
    tester.bystanders_hold_office = False
    tester.greet_as_bystanders()
