"""Which state the router holds the tester in, told from its packets. Finding out may change that state."""

import time

from scapy.packet import Packet

from spaceospf.conformance.layers import Description, Hello, Lls, Request, Update
from spaceospf.conformance.layers.tlvs import LlsSleeping
from spaceospf.conformance.suite import steps
from spaceospf.conformance.suite.profiles import HELLO_S, MIN_LS_INTERVAL_S, RETRANSMIT_S, Profile, State
from spaceospf.conformance.suite.tester import MASTER, MORE, Failure, Tester, is_opening

_IN_FLIGHT_S = 0.3


def names(hello: Packet, tlv: type[Packet], router_id: str) -> bool:
    return Lls in hello and any(isinstance(t, tlv) and router_id in t.routers for t in hello[Lls].tlvs)


def observe(tester: Tester) -> State:
    """Call it after an event, with the mark set before that."""
    hello = tester.expect("a Hello", Hello, within_s=HELLO_S, after=time.monotonic() + _IN_FLIGHT_S).body
    if not tester.is_listed(hello):
        return State.DOWN
    if names(hello, LlsSleeping, tester.id):
        return State.SLEEPING
    descriptions = list(tester.heard(Description))
    if descriptions and is_opening(descriptions[-1].body):
        return State.EXSTART
    asked_at = time.monotonic()
    tester.request(tester.root_key)  # RFC 2328 10.7: it is ignored below Exchange.
    if tester.wait(Update, steps.carries(tester.root_key), after=asked_at):
        return _how_far_adjacent(tester)
    if tester.wait(Description, is_opening, tester.marked_at + RETRANSMIT_S - time.monotonic()):
        return State.EXSTART
    return State.TWO_WAY if tester.profile is Profile.BROADCAST and _is_electable(tester) else State.INIT


def _how_far_adjacent(tester: Tester) -> State:
    is_requesting = tester.wait(Request, within_s=RETRANSMIT_S) is not None
    if not is_requesting and _is_advertised(tester):
        return State.FULL
    tester.mark()
    tester.sequence += 1
    tester.describe(MASTER | MORE)  # RFC 2328 10.6: only in Exchange is the next in sequence taken.
    if tester.wait(Description, steps.answers(tester)):
        return State.EXCHANGE
    if is_requesting:
        return State.LOADING
    if tester.profile.is_space:
        return State.FULL
    raise Failure(
        "the exchange is over and it requests nothing, but its Router-LSA has no link to the tester"
    )


def _is_advertised(tester: Tester) -> bool:
    """Each case has its own interface ID, so an earlier case's link does not count."""
    if tester.profile.is_space:
        return False

    def has_link(lsa: Packet) -> bool:
        return any(
            (link.neighbor, link.neighintid) == (tester.id, tester.interface_id) for link in lsa.linklist
        )

    tester.request(tester.root_key)
    within_s = tester.marked_at + MIN_LS_INTERVAL_S + HELLO_S - time.monotonic()
    return tester.wait(Update, steps.carries(tester.root_key, has_link), within_s) is not None


def _is_electable(tester: Tester) -> bool:
    """RFC 2328 9.4: only a two-way neighbor stands. The tester keeps silent, as its Hello might make it one."""
    tester.is_silent = True
    tester.mark()
    steps.depose_bystanders(tester)
    return tester.wait(Hello, lambda hello: hello.router == tester.id, HELLO_S) is not None
