"""Infers from the router's packets which state it holds the tester in. The probes may change that state."""

import time

from scapy.packet import Packet

from spaceospf.conformance.layers import Description, Hello, Lls, Request, Update
from spaceospf.conformance.layers.tlvs import LlsSleeping
from spaceospf.conformance.suite import steps
from spaceospf.conformance.suite.profiles import HELLO_S, MIN_LS_INTERVAL_S, RETRANSMIT_S, Profile, State
from spaceospf.conformance.suite.tester import MASTER, MORE, Failure, Tester, is_initial_description

_IN_FLIGHT_S = 0.3


def lists_in_tlv(hello: Packet, tlv: type[Packet], router_id: str) -> bool:
    """Return whether the LLS block of a Hello has a TLV of the given type that lists `router_id`."""
    return Lls in hello and any(isinstance(t, tlv) and router_id in t.routers for t in hello[Lls].tlvs)


def observe(tester: Tester) -> State:
    """Return the router's neighbor state for the tester. Call `mark` before the event, and this function after it."""
    hello = tester.expect("a Hello", Hello, within_s=HELLO_S, after=time.monotonic() + _IN_FLIGHT_S).body
    if not tester.is_listed(hello):
        return State.DOWN
    if lists_in_tlv(hello, LlsSleeping, tester.id):
        return State.SLEEPING
    descriptions = list(tester.received(Description))
    if descriptions and is_initial_description(descriptions[-1].body):
        return State.EXSTART
    asked_at = time.monotonic()
    tester.request(tester.router_lsa_key)  # RFC 2328 10.7: it is ignored in states below Exchange.
    if tester.wait(Update, steps.carries(tester.router_lsa_key), after=asked_at):
        return _adjacency_state(tester)
    if tester.wait(Description, is_initial_description, tester.marked_at + RETRANSMIT_S - time.monotonic()):
        return State.EXSTART
    return State.TWO_WAY if tester.profile is Profile.BROADCAST and _is_electable(tester) else State.INIT


def _adjacency_state(tester: Tester) -> State:
    """Distinguish between Exchange, Loading and Full."""
    is_requesting = tester.wait(Request, within_s=RETRANSMIT_S) is not None
    if not is_requesting and _is_advertised(tester):
        return State.FULL
    tester.mark()
    tester.sequence += 1
    tester.send_description(MASTER | MORE)  # RFC 2328 10.6: only Exchange accepts the next sequence number.
    if tester.wait(Description, steps.answers(tester)):
        return State.EXCHANGE
    if is_requesting:
        return State.LOADING
    if tester.profile.is_space:
        return State.FULL
    raise Failure(
        "the exchange is over and the router requests nothing, but its Router-LSA has no link to the tester"
    )


def _is_advertised(tester: Tester) -> bool:
    """Return whether the Router-LSA has a link to the tester.

    Each case uses its own interface ID, so a link from an earlier case does not match.
    """
    if tester.profile.is_space:
        return False

    def has_link(lsa: Packet) -> bool:
        return any(
            (link.neighbor, link.neighintid) == (tester.id, tester.interface_id) for link in lsa.linklist
        )

    tester.request(tester.router_lsa_key)
    within_s = tester.marked_at + MIN_LS_INTERVAL_S + HELLO_S - time.monotonic()
    return tester.wait(Update, steps.carries(tester.router_lsa_key, has_link), within_s) is not None


def _is_electable(tester: Tester) -> bool:
    """Return whether the router elects the tester as DR, which shows that it is in 2-Way or above (RFC 2328 9.4).

    The tester sends no Hello meanwhile, because a Hello could itself cause the change to 2-Way.
    """
    tester.is_silent = True
    tester.mark()
    steps.resign_bystanders(tester)
    return tester.wait(Hello, lambda hello: hello.router == tester.id, HELLO_S) is not None
