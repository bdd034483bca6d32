"""The conformance cases. Each brings the router to a state, performs an action, and checks the next state."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from spaceospf.conformance.suite import checks, derived, flooding, space, steps
from spaceospf.conformance.suite.checks import Action
from spaceospf.conformance.suite.profiles import DEAD_S, HELLO_S, LOW_TESTER, TESTER, Identity, Profile, State
from spaceospf.model.errors import InputError, suggest

DOWN, INIT, TWO_WAY, EXSTART, EXCHANGE, LOADING, FULL, SLEEPING = State
ADJACENT = (EXCHANGE, LOADING, FULL)
_FSM_CLAUSE, _SLEEPING_CLAUSE = "RFC 2328 10.3", "Space OSPF II.C.1"
_DERIVED_CLAUSE, _DIGESTS_CLAUSE = (
    "docs/protocol/protocol.md, Derived links",
    "docs/protocol/flooding.md, Database exchange",
)
_OFFERS_CLAUSE = "docs/protocol/flooding.md, Offers"


@dataclass(frozen=True, slots=True)
class Case:
    """One conformance case.

    `event` is the neighbor event that the action causes, or None if no transition is expected. `end` is the
    expected state, or None if `action` makes all the checks itself. `setup`, if given, replaces the profile's usual
    steps for reaching `start`.
    """

    name: str
    clause: str
    start: State
    action: Action
    end: State | None = None
    event: str | None = None
    setup: tuple[Action, ...] | None = None
    identity: Identity = TESTER


def setup_steps(profile: Profile) -> dict[State, tuple[Action, ...]]:
    """Return the steps that bring the router to each state."""
    init: tuple[Action, ...] = (space.reach_init,) if profile.is_space else (steps.reach_init,)
    if profile is Profile.DIRECTED:
        return {INIT: init, FULL: (*init, space.await_push)}
    eligible = (*init, steps.resign_bystanders) if profile is Profile.BROADCAST else init
    found = {DOWN: (steps.reach_down,), INIT: init, EXSTART: (*eligible, steps.begin_exchange)}
    found[TWO_WAY] = (*init, steps.elect_bystanders, steps.list_router)
    found[EXCHANGE] = (*found[EXSTART], steps.negotiate)
    found[LOADING] = (*found[EXCHANGE], steps.finish_exchange)
    found[FULL] = (*found[LOADING], steps.finish_loading)
    found[SLEEPING] = (*found[FULL], space.reach_sleeping)
    return found


def _transitions(
    starts: Sequence[State],
    event: str,
    action: Action,
    end: State,
    clause: str = _FSM_CLAUSE,
    setup: tuple[Action, ...] | None = None,
) -> Iterator[Case]:
    """Yield one case for each state in `starts`, named after that state and the event."""
    for start in starts:
        name = f"{start}-{event.split()[0].rstrip('?')}".lower()
        yield Case(name, clause, start, action, end, event, setup)


def _ignored(name: str, clause: str, action: Action) -> Case:
    """Return a case whose packet the router must ignore, so that it stays in Init."""
    return Case(name, clause, INIT, action, INIT)


_POINT_TO_POINT = (
    *_transitions([DOWN], "HelloReceived", steps.unlist_router, INIT),
    *_transitions([INIT], "2-WayReceived", steps.list_router, EXSTART),
    *_transitions([EXSTART], "NegotiationDone", steps.negotiate, EXCHANGE),
    *_transitions([EXCHANGE], "ExchangeDone", steps.finish_exchange, LOADING),
    *_transitions([LOADING], "LoadingDone", steps.finish_loading, FULL),
    *_transitions(ADJACENT, "SeqNumberMismatch", steps.skip_sequence, EXSTART, "RFC 2328 10.6"),
    *_transitions(ADJACENT, "BadLSReq", steps.request_unknown, EXSTART, "RFC 2328 10.7"),
    *_transitions([EXSTART, *ADJACENT], "1-WayReceived", steps.unlist_router, INIT),
    *_transitions([INIT, EXSTART, *ADJACENT], "InactivityTimer", steps.stop_hellos, DOWN),
    *_transitions([INIT, EXSTART, *ADJACENT], "KillNbr", steps.cut_link, DOWN),
    _ignored("hello-interval", "RFC 2328 10.5", checks.hello_with_fields(hellointerval=HELLO_S + 1)),
    _ignored("hello-dead-interval", "RFC 2328 10.5", checks.hello_with_fields(deadinterval=DEAD_S + 1)),
    _ignored("hello-e-bit", "RFC 2328 10.5", checks.hello_with_fields(options="V6+R")),
    _ignored("hello-area", "RFC 5340 4.2.2", checks.hello_with_header(area="0.0.0.9")),
    _ignored("hello-instance", "RFC 5340 4.2.2", checks.hello_with_header(instance=9)),
    Case("mtu-mismatch", "RFC 2328 10.6", EXSTART, checks.claim_larger_mtu, EXSTART),
    Case("duplicate-description", "RFC 2328 10.6", EXCHANGE, checks.repeat_description),
    Case("lsa-duplicate", "RFC 2328 13 (7)", FULL, checks.send_duplicate),
    Case("lsa-older", "RFC 2328 13 (8)", FULL, checks.send_older),
    Case("lsa-checksum", "RFC 2328 13 (1)", FULL, checks.send_corrupt),
    Case("lsa-maxage", "RFC 2328 13 (4)", FULL, checks.flush_unknown),
    Case("lsa-unknown-u-set", "RFC 5340 4.5.1", FULL, checks.unknown_type(0xA0FF)),
    Case("lsa-unknown-u-clear", "RFC 5340 4.5.1", FULL, checks.unknown_type(0x20FF)),
    Case("lsa-retransmission", "RFC 2328 13.6", FULL, checks.withhold_acknowledgment),
    Case("lsa-own-unwanted", "RFC 2328 13.4", FULL, checks.provoke_flush),
    Case("lsa-own-stale", "RFC 2328 13.4", FULL, checks.send_stale_router_lsa),
    Case("router-as-master", "RFC 2328 10.6", EXSTART, checks.serve_as_slave, identity=LOW_TESTER),
)

_BROADCAST = (
    *_transitions(
        [INIT],
        "2-WayReceived with no adjacency wanted",
        steps.list_router,
        TWO_WAY,
        "RFC 2328 10.4",
        (steps.reach_init, steps.elect_bystanders),
    ),
    *_transitions([TWO_WAY], "AdjOK?", steps.resign_bystanders, EXSTART),
    *_transitions([EXSTART, *ADJACENT], "AdjOK?", steps.elect_bystanders, TWO_WAY),
    *_transitions([TWO_WAY], "1-WayReceived", steps.unlist_router, INIT),
    *_transitions([TWO_WAY], "InactivityTimer", steps.stop_hellos, DOWN),
    *_transitions([TWO_WAY], "KillNbr", steps.cut_link, DOWN),
    Case("lsa-retransmission", "RFC 2328 13.6", FULL, checks.withhold_acknowledgment),
    Case("lsa-to-alldrouters", "RFC 2328 13.3 (5)", FULL, checks.flood_to_designated),
)

_FULL_IN_SPACE = setup_steps(Profile.SPACE)[FULL]
_SPACE = (
    *_transitions([FULL], "LinkSet", space.lose_visibility, SLEEPING, _SLEEPING_CLAUSE),
    *_transitions(
        [INIT, EXSTART, EXCHANGE, LOADING],
        "LinkSet",
        space.lose_visibility_before_full,
        DOWN,
        _SLEEPING_CLAUSE,
    ),
    *_transitions(
        [SLEEPING],
        "Woke",
        space.wake_and_catch_up,
        FULL,
        _SLEEPING_CLAUSE,
        (*_FULL_IN_SPACE, space.sleep_with_one_pending_lsa),
    ),
    *_transitions(
        [SLEEPING],
        "WokePastThreshold",
        space.wake,
        EXSTART,
        _SLEEPING_CLAUSE,
        (*_FULL_IN_SPACE, space.sleep_with_too_many_pending_lsas),
    ),
    *_transitions([SLEEPING], "NextViewUnknown", space.lose_visibility_permanently, DOWN, _SLEEPING_CLAUSE),
    *_transitions([SLEEPING], "WakeTimeout", space.regain_visibility_silently, DOWN, "Space OSPF II.F.2"),
    *_transitions([SLEEPING], "KillNbr", space.cut_sleeping_link, DOWN),
    _ignored("hello-plain", "Space OSPF II.D", checks.hello_with_fields()),
    Case("hello-out-of-view", "Space OSPF II.D.1", INIT, space.send_hello_out_of_view, DOWN),
    Case("hello-poll", "docs/protocol/protocol.md, Scheduled links", FULL, space.poll),
    Case("coordinate-request", "Space OSPF II.E", FULL, space.request_coordinates),
    Case("derived-listing", _DERIVED_CLAUSE, FULL, derived.derive_link),
    Case("derived-exception", _DERIVED_CLAUSE, FULL, derived.fail_and_recover),
    Case("derived-tuples-needed", _DERIVED_CLAUSE, FULL, derived.add_router_that_needs_tuples),
    Case("digests-equal", _DIGESTS_CLAUSE, FULL, flooding.exchange_equal_lsdbs, FULL),
    Case("digests-unequal", _DIGESTS_CLAUSE, FULL, flooding.exchange_unequal_lsdbs, FULL),
    Case("description-parts", _DIGESTS_CLAUSE, FULL, flooding.describe_in_parts),
    Case("offer-reply", _OFFERS_CLAUSE, FULL, flooding.offer_lsas),
)

_LEAF = (
    Case("antenna-plan", _DERIVED_CLAUSE, FULL, derived.follow_antenna_plan),
    Case("offer-withheld", _OFFERS_CLAUSE, FULL, flooding.miss_withheld_lsa),
)

_DIRECTED = (
    # On a directed link the router leaves ExStart immediately, so the setup stops at Init.
    *_transitions(
        [EXSTART],
        "Pushed",
        space.await_push,
        FULL,
        "docs/protocol/areas.md, Directed links",
        (space.reach_init,),
    ),
    Case("new-epoch", "docs/protocol/wire.md, A space Hello", FULL, space.lose_database, FULL),
)

CASES = {
    Profile.POINT_TO_POINT: _POINT_TO_POINT,
    Profile.BROADCAST: _BROADCAST,
    Profile.SPACE: _SPACE,
    Profile.DIRECTED: _DIRECTED,
    Profile.LEAF: _LEAF,
}


def select(profile: Profile, patterns: Sequence[str]) -> list[Case]:
    """Return the cases whose names match one of the shell-style patterns, or all cases if none is given."""
    names = [case.name for case in CASES[profile]]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in names):
            raise InputError(f'--case: {profile} has no "{pattern}"; {suggest(pattern, names)}')
    return [case for case in CASES[profile] if any(fnmatchcase(case.name, p) for p in patterns or ["*"])]
