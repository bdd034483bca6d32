"""Actions that test derived links. A router whose SR-LSA has no Derivation TLV skips them."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import IPv4Address

from scapy.packet import Packet

from spaceospf.conformance.layers.lsas import SpaceRouterLsa
from spaceospf.conformance.layers.tlvs import (
    AntennaPlanTlv,
    CoordinatesTlv,
    DerivationTlv,
    FlagsTlv,
    InterfaceTlv,
    NeighborRun,
    NeighborsTlv,
    TuplesTlv,
    UncertaintyTlv,
    ValidityTlv,
)
from spaceospf.conformance.suite import lsdb, space, steps
from spaceospf.conformance.suite.profiles import BYSTANDERS, DEAD_S, HELLO_S, SETTLE_S
from spaceospf.conformance.suite.tester import LIFETIME_S, SR_LSA, Failure, Key, NotSupported, Tester

_OLDER_ROUTER = "198.51.100.250"


def derive_link(tester: Tester) -> None:
    """List the router. It must list the tester too, and have no SR-LSA for their link."""
    with _derived_link(tester):
        lsdb.await_quiet(tester)
        if lsdb.current(tester, _link_key(tester)):
            raise Failure("the router originated an SR-LSA for a derived link that is up")


def fail_and_recover(tester: Tester) -> None:
    """Fall silent and return, while another neighbor watches the exceptions that the router floods."""
    key = _link_key(tester)
    with _derived_link(tester), space.another_satellite(tester, BYSTANDERS[0]) as observer:
        tester.is_silent = True
        lsdb.await_lsa(observer, "an SR-LSA that withdraws the link", key, _is_withdrawn, DEAD_S + HELLO_S)
        returned_at = time.time()
        tester.send_hello(lists_router=False)
        steps.reach_full_from_init(tester)
        lsdb.await_lsa(
            observer,
            "tuples that start when the link recovered",
            key,
            lambda lsa: any(returned_at - SETTLE_S / 2 < start for start, _ in _open_tuples(lsa)),
        )


def add_router_that_needs_tuples(tester: Tester) -> None:
    key = _link_key(tester)
    with _derived_link(tester):
        with _originated(tester, _OLDER_ROUTER):
            lsdb.await_lsa(tester, "tuples for the router that does not derive links", key, _open_tuples)
        lsdb.await_lsa(tester, "a flush of the tuples once that router is gone", key, lambda lsa: lsa is None)


def follow_antenna_plan(tester: Tester) -> None:
    """The router must track the tester while it is overhead, and plan for its next pass once it has moved."""
    _require_derivation(tester)

    def windows(lsa: Packet | None) -> list[tuple[float, float]]:
        return [
            _span(plan, window)
            for plan in _tlvs_of(lsa, AntennaPlanTlv)
            for window in plan.windows
            if window.router == tester.id
        ]

    key = tester.router_lsa_key
    lsdb.await_lsa(tester, "an antenna plan that tracks the tester", key, lambda lsa: _open(windows(lsa)))
    with space.another_satellite(tester, BYSTANDERS[0]) as observer:
        space.lose_visibility(tester)
        lsdb.await_lsa(
            observer,
            "an antenna plan that tracks the tester only in its later passes",
            key,
            lambda lsa: not _open(windows(lsa)) and any(start > time.time() for start, _ in windows(lsa)),
        )


def _require_derivation(tester: Tester) -> None:
    lsdb.await_lsa(tester, "the router's own SR-LSA", tester.router_lsa_key, lambda lsa: lsa is not None)
    if not _tlvs_of(lsdb.current(tester, tester.router_lsa_key), DerivationTlv):
        raise NotSupported("the router does not derive links")


@contextmanager
def _derived_link(tester: Tester) -> Iterator[None]:
    """Originate an SR-LSA that lists the router, and wait until the link is derived."""
    _require_derivation(tester)
    assert tester.coordinates is not None
    router_id = tester.router.router_id
    with _originated(
        tester,
        tester.id,
        CoordinatesTlv(issued=tester.coordinates.issued, parameters=tester.coordinates.parameters),
        UncertaintyTlv(),
        DerivationTlv(),
        InterfaceTlv(start=int(time.time() * 1000), address=tester.identity.address),
        NeighborsTlv(runs=[NeighborRun(first=router_id, last=router_id)]),
    ):
        lsdb.await_lsa(
            tester, "an SR-LSA that lists the tester", tester.router_lsa_key, lambda lsa: _lists(lsa, tester)
        )
        lsdb.await_lsa(
            tester, "a flush of the derived link's SR-LSA", _link_key(tester), lambda lsa: lsa is None
        )
        yield


@contextmanager
def _originated(tester: Tester, router_id: str, *contents: Packet) -> Iterator[None]:
    """Flood the SR-LSA of a router, and flush it afterward."""
    validity = ValidityTlv(until=int((time.time() + LIFETIME_S) * 1000))
    lsa = SpaceRouterLsa(adrouter=router_id, tlvs=[validity, *contents])
    if earlier := tester.lsdb.get((SR_LSA, lsa.id, router_id)):
        lsa.seq = earlier.seq + 1
    steps.deliver(tester, lsa)
    try:
        yield
    finally:
        tester.flood(lsdb.flushed(lsa))


def _link_key(tester: Tester) -> Key:
    return SR_LSA, tester.id, tester.router.router_id


def _tlvs_of(lsa: Packet | None, *layers: type[Packet]) -> list[Packet]:
    return [tlv for tlv in getattr(lsa, "tlvs", ()) if isinstance(tlv, layers)]


def _lists(lsa: Packet | None, tester: Tester) -> bool:
    """Return whether an SR-LSA lists the tester, on an interface that has started and has the router's address."""
    is_up = False
    for tlv in _tlvs_of(lsa, InterfaceTlv, NeighborsTlv):
        if isinstance(tlv, InterfaceTlv):
            is_up = bool(_open([(tlv.start / 1000, tlv.end / 1000)])) and tlv.address == tester.router.address
        elif any(
            IPv4Address(run.first) <= IPv4Address(tester.id) <= IPv4Address(run.last) for run in tlv.runs
        ):
            return is_up
    return False


def _is_withdrawn(lsa: Packet | None) -> bool:
    return any(tlv.flags.Withdrawn for tlv in _tlvs_of(lsa, FlagsTlv))


def _span(tlv: Packet, row: Packet) -> tuple[float, float]:
    return (tlv.base + row.begin_ms) / 1000, (tlv.base + row.begin_ms + row.period_ms) / 1000


def _open(spans: list[tuple[float, float]]) -> list[tuple[float, float]]:
    return [(start, end) for start, end in spans if start <= time.time() < end]


def _open_tuples(lsa: Packet | None) -> list[tuple[float, float]]:
    """Return the start and the end of each tuple that covers the present."""
    spans = [_span(tlv, row) for tlv in _tlvs_of(lsa, TuplesTlv) for row in tlv.tuples]
    return [] if _is_withdrawn(lsa) else _open(spans)
