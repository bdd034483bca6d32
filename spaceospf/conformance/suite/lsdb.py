"""Steps that follow and change the router's LSDB. They begin when the tester is Full, and so knows every LSA."""

import time
from collections.abc import Callable

from scapy.contrib.ospf import OSPFv3_LSA_Hdr
from scapy.packet import Packet

from spaceospf.conformance.layers import Update
from spaceospf.conformance.layers.lsas import DO_NOT_AGE, MAX_AGE, UnknownLsa
from spaceospf.conformance.layers.tlvs import ValidityTlv
from spaceospf.conformance.suite import steps
from spaceospf.conformance.suite.checks import is_flushed
from spaceospf.conformance.suite.profiles import MIN_LS_INTERVAL_S, RETRANSMIT_S, SLACK_S
from spaceospf.conformance.suite.tester import Failure, Key, Tester

_LSAS_PER_UPDATE = 30
_MAX_QUIET_WAITS = 10


def current(tester: Tester, key: Key) -> Packet | None:
    """Return the router's instance of an LSA, or None if it has none or has flushed it."""
    held = tester.lsdb.get(key)
    if held is None or is_flushed(held):
        return None
    return steps.fetch(tester, key) if isinstance(held, OSPFv3_LSA_Hdr) else held


def await_lsa(
    tester: Tester,
    what: str,
    key: Key,
    predicate: Callable[[Packet | None], object],
    within_s: float = MIN_LS_INTERVAL_S,
) -> None:
    """Wait until `predicate` holds for the current instance of an LSA. It may hold already."""
    deadline = time.monotonic() + within_s + SLACK_S
    while not predicate(current(tester, key)):
        if time.monotonic() > deadline:
            raise Failure(f"waited {within_s + SLACK_S:g} s for {what}")
        tester.pause(SLACK_S / 10)


def await_quiet(tester: Tester) -> None:
    """Wait until the router has originated whatever the new adjacency causes."""
    for _ in range(_MAX_QUIET_WAITS):
        tester.mark()
        if not tester.wait(Update, within_s=RETRANSMIT_S):
            return
    raise Failure("the router goes on flooding while nothing changes")


def deliver_all(tester: Tester, lsas: list[Packet]) -> None:
    for first in range(0, len(lsas), _LSAS_PER_UPDATE):
        *others, last = lsas[first : first + _LSAS_PER_UPDATE]
        if others:
            tester.flood(*others)
        steps.deliver(tester, last)


def flushed(lsa: Packet) -> Packet:
    """Return a newer instance at MaxAge. Only the header of `lsa` is needed."""
    return UnknownLsa(
        age=DO_NOT_AGE | MAX_AGE,
        type=lsa.type,
        id=lsa.id,
        adrouter=lsa.adrouter,
        seq=lsa.seq + 1,
        body=bytes(ValidityTlv()),
    )


def flush_leftovers(tester: Tester) -> None:
    """Flush the LSAs of earlier cases, which might otherwise expire during this one."""
    others = (lsa for lsa in tester.lsdb.values() if lsa.adrouter != tester.router.router_id)
    deliver_all(tester, [flushed(lsa) for lsa in others if not is_flushed(lsa)])
