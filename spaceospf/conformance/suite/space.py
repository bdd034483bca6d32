"""Space OSPF's events. The router stands at the North Pole, and the tester moves by the orbit in its Hellos."""

import time

from spaceospf.conformance.layers import CoordinateDefinition, CoordinateRequest, Description, Hello, Update
from spaceospf.conformance.layers.tlvs import DefinitionTlv, LlsCoordinates, LlsPolled, LlsSleeping
from spaceospf.conformance.suite import checks, steps
from spaceospf.conformance.suite.observe import names
from spaceospf.conformance.suite.profiles import DEAD_S, GUARD_S, HELLO_S, LSAS_THRESHOLD, SETTLE_S
from spaceospf.conformance.suite.tester import Failure, Tester, key_of

_RADIUS_KM = 8400
_SITE_METHOD = 2
# An inclination and a true anomaly.
OVERHEAD = (90, 90)
BEHIND_THE_EARTH = (90, 270)
"""It rises in under an hour."""
EQUATORIAL = (0, 0)
"""It never rises."""


def move(tester: Tester, orbit: tuple[int, int], lists_router: bool = False) -> None:
    now, (inclination, anomaly) = time.time(), orbit
    elements = [now, _RADIUS_KM, 0, inclination, 0, 0, anomaly]
    tester.coordinates = LlsCoordinates(issued=int(now * 1000), parameters=elements)
    tester.greet(lists_router)


def arrive(tester: Tester) -> None:
    """Leads to Init, also from Sleeping."""
    move(tester, EQUATORIAL)
    move(tester, OVERHEAD)
    steps.be_heard(tester)


def set_link(tester: Tester) -> None:
    move(tester, BEHIND_THE_EARTH, tester.lists_router)
    tester.is_silent = True


def set_link_early(tester: Tester) -> None:
    """Before the neighbor is Full."""
    set_link(tester)
    steps.expect_dropped_by(tester, tester.greeted_at + DEAD_S - HELLO_S, "most of the dead interval")


def fall_asleep(tester: Tester) -> None:
    set_link(tester)
    tester.expect("a Hello that lists a sleeper", Hello, lambda h: names(h, LlsSleeping, tester.id), HELLO_S)


def wake(tester: Tester) -> None:
    tester.acknowledges = True
    move(tester, OVERHEAD, lists_router=True)


def sleep_owed_one(tester: Tester) -> None:
    tester.acknowledges = False
    tester.promised, _ = checks.provoke_flush(tester)
    fall_asleep(tester)


def wake_and_catch_up(tester: Tester) -> None:
    assert tester.promised is not None
    wake(tester)
    tester.expect("the LSA that the sleeper missed", Update, steps.carries(key_of(tester.promised)))
    tester.pause(HELLO_S)
    if any(tester.heard(Update, steps.carries(tester.root_key))):
        raise Failure("it sent an LSA that had not changed during the sleep")


def sleep_owed_too_many(tester: Tester) -> None:
    tester.acknowledges = False
    stale = [tester.new_lsa(tester.router.router_id) for _ in range(LSAS_THRESHOLD + 1)]
    tester.flood(*stale)
    for lsa in stale:
        tester.expect(
            "a flush of each LSA in its name", Update, steps.carries(key_of(lsa), checks.is_flushed)
        )
    fall_asleep(tester)


def leave_for_good(tester: Tester) -> None:
    set_at = tester.greeted_at
    move(tester, EQUATORIAL)
    steps.expect_dropped_by(tester, set_at + GUARD_S, "the guard time")


def cut_sleeping_link(tester: Tester) -> None:
    steps.flap(tester)
    steps.expect_dropped_by(tester, tester.greeted_at + GUARD_S, "the guard time")


def rise_unheard(tester: Tester) -> None:
    move(tester, OVERHEAD)
    tester.is_silent = True
    tester.expect("a Hello that polls the tester", Hello, lambda hello: names(hello, LlsPolled, tester.id))
    waited_s = steps.await_absence(tester, SETTLE_S / 2 + HELLO_S).time - tester.greeted_at
    if waited_s < SETTLE_S / 2:
        raise Failure(f"it gave up {waited_s:.1f} s after the rise, before half of the settling time")


def greet_out_of_view(tester: Tester) -> None:
    set_link_early(tester)
    tester.mark()
    tester.greet(lists_router=True)


def poll(tester: Tester) -> None:
    """Unasked, it would take as many hello intervals as there are polls."""
    began, polls = time.monotonic(), 5
    for _ in range(polls):
        tester.mark()
        tester.send(tester.hello(LlsPolled(routers=[tester.router.router_id])))
        tester.expect("an answer to the poll", Hello)
    if (taken_s := time.monotonic() - began) > polls * HELLO_S / 2:
        raise Failure(f"{polls} polls took {taken_s:.1f} s to answer")


def ask_coordinates(tester: Tester) -> None:
    router_id = tester.router.router_id
    tester.send(CoordinateRequest(routers=[router_id, "203.0.113.1"]))
    answer = tester.expect("a Coordinate Definition", CoordinateDefinition).body
    defined = [(t.router, t.method, t.parameters[:1]) for t in answer.tlvs if isinstance(t, DefinitionTlv)]
    if defined != [(router_id, _SITE_METHOD, [90])]:
        raise Failure(f"it should define itself alone, as a site at latitude 90, and gave {defined}")


def await_push(tester: Tester) -> None:
    tester.greet(lists_router=True)
    push = tester.expect("its database, unasked", Update, steps.carries(tester.root_key))
    if push.destination != tester.identity.address:
        raise Failure(f"it sent to {push.destination} on a directed link")
    tester.pause(HELLO_S / 2)
    if any(tester.heard(Description)):
        raise Failure("it began a database exchange on a directed link")


def lose_database(tester: Tester) -> None:
    tester.epoch_ms += 1000
    await_push(tester)
