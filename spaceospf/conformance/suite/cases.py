"""The cases. Each brings the router to a state, acts, and names the state that must follow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from spaceospf.conformance.suite import checks, space, steps
from spaceospf.conformance.suite.checks import Act
from spaceospf.conformance.suite.profiles import DEAD_S, HELLO_S, LOW_TESTER, TESTER, Identity, Profile, State
from spaceospf.model.errors import InputError, suggest

DOWN, INIT, TWO_WAY, EXSTART, EXCHANGE, LOADING, FULL, SLEEPING = State
ADJACENT = (EXCHANGE, LOADING, FULL)
_MACHINE, _SLEEP = "RFC 2328 10.3", "Space OSPF II.C.1"


@dataclass(frozen=True, slots=True)
class Case:
    """`event` is None where no transition is due, and `end` where `act` does all the judging.

    `way` replaces the profile's usual way to `start`.
    """

    name: str
    clause: str
    start: State
    act: Act
    end: State | None = None
    event: str | None = None
    way: tuple[Act, ...] | None = None
    identity: Identity = TESTER


def ways(profile: Profile) -> dict[State, tuple[Act, ...]]:
    init: tuple[Act, ...] = (space.arrive,) if profile.is_space else (steps.be_heard,)
    if profile is Profile.DIRECTED:
        return {INIT: init, FULL: (*init, space.await_push)}
    eligible = (*init, steps.depose_bystanders) if profile is Profile.BROADCAST else init
    found = {DOWN: (steps.be_forgotten,), INIT: init, EXSTART: (*eligible, steps.begin_exchange)}
    found[TWO_WAY] = (*init, steps.elect_bystanders, steps.list_router)
    found[EXCHANGE] = (*found[EXSTART], steps.negotiate)
    found[LOADING] = (*found[EXCHANGE], steps.finish_describing)
    found[FULL] = (*found[LOADING], steps.finish_loading)
    found[SLEEPING] = (*found[FULL], space.fall_asleep)
    return found


def _moves(
    starts: Sequence[State],
    event: str,
    act: Act,
    end: State,
    clause: str = _MACHINE,
    way: tuple[Act, ...] | None = None,
) -> Iterator[Case]:
    for start in starts:
        name = f"{start}-{event.split()[0].rstrip('?')}".lower()
        yield Case(name, clause, start, act, end, event, way)


def _ignored(name: str, clause: str, act: Act) -> Case:
    return Case(name, clause, INIT, act, INIT)


_POINT_TO_POINT = (
    *_moves([DOWN], "HelloReceived", steps.unlist_router, INIT),
    *_moves([INIT], "2-WayReceived", steps.list_router, EXSTART),
    *_moves([EXSTART], "NegotiationDone", steps.negotiate, EXCHANGE),
    *_moves([EXCHANGE], "ExchangeDone", steps.finish_describing, LOADING),
    *_moves([LOADING], "LoadingDone", steps.finish_loading, FULL),
    *_moves(ADJACENT, "SeqNumberMismatch", steps.skip_sequence, EXSTART, "RFC 2328 10.6"),
    *_moves(ADJACENT, "BadLSReq", steps.request_unknown, EXSTART, "RFC 2328 10.7"),
    *_moves([EXSTART, *ADJACENT], "1-WayReceived", steps.unlist_router, INIT),
    *_moves([INIT, EXSTART, *ADJACENT], "InactivityTimer", steps.fall_silent, DOWN),
    *_moves([INIT, EXSTART, *ADJACENT], "KillNbr", steps.cut_link, DOWN),
    _ignored("hello-interval", "RFC 2328 10.5", checks.hello_with(hellointerval=HELLO_S + 1)),
    _ignored("hello-dead-interval", "RFC 2328 10.5", checks.hello_with(deadinterval=DEAD_S + 1)),
    _ignored("hello-e-bit", "RFC 2328 10.5", checks.hello_with(options="V6+R")),
    _ignored("hello-area", "RFC 5340 4.2.2", checks.hello_under(area="0.0.0.9")),
    _ignored("hello-instance", "RFC 5340 4.2.2", checks.hello_under(instance=9)),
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
    Case("lsa-own-stale", "RFC 2328 13.4", FULL, checks.return_stale_root),
    Case("router-as-master", "RFC 2328 10.6", EXSTART, checks.serve_as_slave, identity=LOW_TESTER),
)

_BROADCAST = (
    *_moves(
        [INIT],
        "2-WayReceived with no adjacency wanted",
        steps.list_router,
        TWO_WAY,
        "RFC 2328 10.4",
        (steps.be_heard, steps.elect_bystanders),
    ),
    *_moves([TWO_WAY], "AdjOK?", steps.depose_bystanders, EXSTART),
    *_moves([EXSTART, *ADJACENT], "AdjOK?", steps.elect_bystanders, TWO_WAY),
    *_moves([TWO_WAY], "1-WayReceived", steps.unlist_router, INIT),
    *_moves([TWO_WAY], "InactivityTimer", steps.fall_silent, DOWN),
    *_moves([TWO_WAY], "KillNbr", steps.cut_link, DOWN),
    Case("lsa-retransmission", "RFC 2328 13.6", FULL, checks.withhold_acknowledgment),
    Case("lsa-to-alldrouters", "RFC 2328 13.3 (5)", FULL, checks.flood_to_designated),
)

_FULL_IN_SPACE = ways(Profile.SPACE)[FULL]
_SPACE = (
    *_moves([FULL], "LinkSet", space.set_link, SLEEPING, _SLEEP),
    *_moves([INIT, EXSTART, EXCHANGE, LOADING], "LinkSet", space.set_link_early, DOWN, _SLEEP),
    *_moves(
        [SLEEPING], "Woke", space.wake_and_catch_up, FULL, _SLEEP, (*_FULL_IN_SPACE, space.sleep_owed_one)
    ),
    *_moves(
        [SLEEPING],
        "WokePastThreshold",
        space.wake,
        EXSTART,
        _SLEEP,
        (*_FULL_IN_SPACE, space.sleep_owed_too_many),
    ),
    *_moves([SLEEPING], "NextViewUnknown", space.leave_for_good, DOWN, _SLEEP),
    *_moves([SLEEPING], "WakeTimeout", space.rise_unheard, DOWN, "Space OSPF II.F.2"),
    *_moves([SLEEPING], "KillNbr", space.cut_sleeping_link, DOWN),
    _ignored("hello-plain", "Space OSPF II.D", checks.hello_with()),
    Case("hello-out-of-view", "Space OSPF II.D.1", INIT, space.greet_out_of_view, DOWN),
    Case("hello-poll", "docs/protocol.md, Scheduled links", FULL, space.poll),
    Case("coordinate-request", "Space OSPF II.E", FULL, space.ask_coordinates),
)

_DIRECTED = (
    # ExStart lasts no time here, so the case sets out from Init.
    *_moves([EXSTART], "Pushed", space.await_push, FULL, "docs/areas.md, Directed links", (space.arrive,)),
    Case("new-epoch", "docs/wire.md, A space Hello", FULL, space.lose_database, FULL),
)

CASES = {
    Profile.POINT_TO_POINT: _POINT_TO_POINT,
    Profile.BROADCAST: _BROADCAST,
    Profile.SPACE: _SPACE,
    Profile.DIRECTED: _DIRECTED,
}


def select(profile: Profile, patterns: Sequence[str]) -> list[Case]:
    """Those that match a shell pattern, or all if there is none."""
    names = [case.name for case in CASES[profile]]
    for pattern in patterns:
        if not any(fnmatchcase(name, pattern) for name in names):
            raise InputError(f'--case: {profile} has no "{pattern}"; {suggest(pattern, names)}')
    return [case for case in CASES[profile] if any(fnmatchcase(case.name, p) for p in patterns or ["*"])]
