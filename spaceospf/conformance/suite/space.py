"""Steps and actions for Space OSPF.

The router is a ground station at the North Pole. The tester moves in and out of its view by changing the orbit that
it announces in its Hellos.
"""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from spaceospf.conformance.layers import CoordinateDefinition, CoordinateRequest, Description, Hello, Update
from spaceospf.conformance.layers.tlvs import DefinitionTlv, LlsCoordinates, LlsPolled, LlsSleeping
from spaceospf.conformance.suite import checks, lsdb, steps
from spaceospf.conformance.suite.observe import lists_in_tlv
from spaceospf.conformance.suite.profiles import DEAD_S, GUARD_S, HELLO_S, LSAS_THRESHOLD, SETTLE_S, Identity
from spaceospf.conformance.suite.tester import Failure, Tester, key_of

_RADIUS_KM = 8400
_SITE_METHOD = 2
# Each orbit is an inclination and a true anomaly, in degrees.
OVERHEAD = (90, 90)
BEHIND_THE_EARTH = (90, 270)
"""The tester is out of view, and rises in less than an hour."""
EQUATORIAL = (0, 0)
"""The tester is never in view."""


def move(tester: Tester, orbit: tuple[int, int], lists_router: bool = False) -> None:
    now, (inclination, anomaly) = time.time(), orbit
    elements = [now, _RADIUS_KM, 0, inclination, 0, 0, anomaly]
    tester.coordinates = LlsCoordinates(issued=int(now * 1000), parameters=elements)
    tester.send_hello(lists_router)


def reach_init(tester: Tester) -> None:
    """Bring the router to Init from any state, including Sleeping."""
    move(tester, EQUATORIAL)
    move(tester, OVERHEAD)
    steps.reach_init(tester)


@contextmanager
def another_satellite(tester: Tester, identity: Identity) -> Iterator[Tester]:
    """Give the router one more Full neighbor, which leaves for good afterward."""
    other = tester.add_neighbor(identity)
    try:
        reach_init(other)
        steps.reach_full_from_init(other)
        yield other
    finally:
        move(other, EQUATORIAL)
        other.is_silent = True


def lose_visibility(tester: Tester) -> None:
    move(tester, BEHIND_THE_EARTH, tester.lists_router)
    tester.is_silent = True


def lose_visibility_before_full(tester: Tester) -> None:
    """Move out of view before the adjacency is Full. The router must drop the tester and not let it sleep."""
    lose_visibility(tester)
    steps.expect_dropped_by(tester, tester.hello_sent_at + DEAD_S - HELLO_S, "most of the dead interval")


def reach_sleeping(tester: Tester) -> None:
    lose_visibility(tester)
    tester.expect(
        "a Hello that lists the tester as Sleeping",
        Hello,
        lambda h: lists_in_tlv(h, LlsSleeping, tester.id),
        HELLO_S,
    )


def wake(tester: Tester) -> None:
    tester.acknowledges = True
    move(tester, OVERHEAD, lists_router=True)


def sleep_with_one_pending_lsa(tester: Tester) -> None:
    lsdb.await_quiet(tester)  # A router that derives links changes its SR-LSA to list a new neighbor.
    tester.acknowledges = False
    tester.pending_lsa, _ = checks.provoke_flush(tester)
    reach_sleeping(tester)


def wake_and_catch_up(tester: Tester) -> None:
    assert tester.pending_lsa is not None
    wake(tester)
    tester.expect(
        "the LSA that the tester missed while Sleeping", Update, steps.carries(key_of(tester.pending_lsa))
    )
    tester.pause(HELLO_S)
    if any(tester.received(Update, steps.carries(tester.router_lsa_key))):
        raise Failure("the router sent an LSA that had not changed while the tester was Sleeping")


def sleep_with_too_many_pending_lsas(tester: Tester) -> None:
    tester.acknowledges = False
    stale = [tester.new_lsa(tester.router.router_id) for _ in range(LSAS_THRESHOLD + 1)]
    tester.flood(*stale)
    for lsa in stale:
        tester.expect(
            "a flush of each LSA with the router's own ID",
            Update,
            steps.carries(key_of(lsa), checks.is_flushed),
        )
    reach_sleeping(tester)


def lose_visibility_permanently(tester: Tester) -> None:
    lost_at = tester.hello_sent_at
    move(tester, EQUATORIAL)
    steps.expect_dropped_by(tester, lost_at + GUARD_S, "the guard time")


def cut_sleeping_link(tester: Tester) -> None:
    steps.flap(tester)
    steps.expect_dropped_by(tester, tester.hello_sent_at + GUARD_S, "the guard time")


def regain_visibility_silently(tester: Tester) -> None:
    move(tester, OVERHEAD)
    tester.is_silent = True
    tester.expect(
        "a Hello that polls the tester", Hello, lambda hello: lists_in_tlv(hello, LlsPolled, tester.id)
    )
    waited_s = steps.await_absence(tester, SETTLE_S / 2 + HELLO_S).time - tester.hello_sent_at
    if waited_s < SETTLE_S / 2:
        raise Failure(
            f"the router dropped the tester {waited_s:.1f} s after it rose, in under half the settling time"
        )


def send_hello_out_of_view(tester: Tester) -> None:
    lose_visibility_before_full(tester)
    tester.mark()
    tester.send_hello(lists_router=True)


def poll(tester: Tester) -> None:
    """Poll the router several times. Its periodic Hellos alone would take one hello interval for each poll."""
    began, polls = time.monotonic(), 5
    for _ in range(polls):
        tester.mark()
        tester.send(tester.hello(LlsPolled(routers=[tester.router.router_id])))
        tester.expect("an answer to the poll", Hello)
    if (taken_s := time.monotonic() - began) > polls * HELLO_S / 2:
        raise Failure(f"{polls} polls took {taken_s:.1f} s to answer")


def request_coordinates(tester: Tester) -> None:
    router_id = tester.router.router_id
    tester.send(CoordinateRequest(routers=[router_id, "203.0.113.1"]))
    answer = tester.expect("a Coordinate Definition", CoordinateDefinition).body
    defined = [(t.router, t.method, t.parameters[:1]) for t in answer.tlvs if isinstance(t, DefinitionTlv)]
    if defined != [(router_id, _SITE_METHOD, [90])]:
        raise Failure(f"the router should define only itself, as a site at latitude 90, but gave {defined}")


def await_push(tester: Tester) -> None:
    tester.send_hello(lists_router=True)
    push = tester.expect(
        "the router to push its LSDB without a request", Update, steps.carries(tester.router_lsa_key)
    )
    if push.destination != tester.identity.address:
        raise Failure(f"the router sent to {push.destination} on a directed link")
    tester.pause(HELLO_S / 2)
    if any(tester.received(Description)):
        raise Failure("the router began a database exchange on a directed link")


def lose_database(tester: Tester) -> None:
    """Announce a new epoch, as a neighbor does after it loses its LSDB. The router must push its own again."""
    tester.epoch_ms += 1000
    await_push(tester)
