"""The best route, and the ten best, on plans of 7,000 to 10,000 contacts, beside aiodtnsim.

Each side indexes a plan once, which is timed apart, and then answers the same questions from scratch.
"Best route" is `spaceospf.best_route`. "Forwarder's route" is what the daemon runs for a bundle when it has no
route cached: the search, the two searches that break ties, and the check of queues and volume. The daemon's
index is out of date just after the plan has changed, so that case is timed too.
"""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from itertools import islice
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple
from unittest.mock import patch

import spaceospf
from spaceospf import Contact, ContactPlan, Route
from spaceospf.model.passes import join_passes
from spaceospf.routing.cgr.candidates import BundleRequirements, Candidate
from spaceospf.routing.cgr.indexed_search import IndexedContactGraph
from spaceospf.routing.cgr.route_lists import cgr_routes
from spaceospf.routing.cgr.route_table import RouteTable
from spaceospf.routing.cgr.search import ANY, OWLT_MARGIN, by_pair
from tools.benchmark.figures import Figure, Missing, seconds

HDTN_PLAN = Path(__file__).parents[3] / "shared/data/plans/50nodes.json"

_DAY_S = 86400
_MAX_ROUTES = 10
_FORWARDERS = 5
_BUNDLE = BundleRequirements(size=1000, min_size=1000)


class Question(NamedTuple):
    source: str
    goal: str
    at: float


class _TheirContact(NamedTuple):
    tx_node: str
    rx_node: str
    start_time: float
    end_time: float
    bit_rate: float
    delay: float


class Aiodtnsim:
    """aiodtnsim's two searches, called as its own nodes call them. Each returns arrival times."""

    def __init__(self, plan: ContactPlan) -> None:
        try:
            from aiodtnsim.simulation.cgr import sabr_nodegraph_node_yen, tvdijkstra
        except ImportError:
            raise Missing("aiodtnsim is not installed; `pip install aiodtnsim`") from None
        self._search, self._yen = tvdijkstra.tvdijkstra, sabr_nodegraph_node_yen
        self._plan, self._now = plan, 0.0
        self.index()

    def index(self) -> None:
        edges, vertices = defaultdict(list), {node: list[str]() for node in self._plan.nodes}
        for c in sorted(self._plan.contacts, key=lambda c: c.start):
            edges[c.source, c.destination].append(
                _TheirContact(c.source, c.destination, c.start, c.end, c.rate, c.delay)
            )
        for near, far in edges:
            vertices[near].append(far)
        self._graph = SimpleNamespace(vertices=vertices, edges=dict(edges))

    def best(self, questions: list[Question]) -> list[list[float]]:
        found = []
        for source, goal, at in questions:
            result = self._search(self._graph, source, goal, at, set(), set())
            found.append(list(result.get_path(goal)[3])[-1:])
        return found

    def ten_best(self, questions: list[Question]) -> None:
        """Timed, but not used as a reference: it ignores the arrival at the spur node, so it takes ended contacts."""
        generate = self._yen.NGSABRNodeYen.route_generator_factory
        node, known = SimpleNamespace(max_routes_yen=_MAX_ROUTES), SimpleNamespace(ptvg=self._graph)
        # It reads the time from its simulator's event loop.
        loop = SimpleNamespace(time=lambda: self._now)
        with patch.object(self._yen, "asyncio", SimpleNamespace(get_running_loop=lambda: loop)):
            for source, goal, self._now in questions:
                list(islice(generate(node, known, source, goal, ()), _MAX_ROUTES))

    def plain_yen(self, question: Question) -> list[float]:
        """The reference for the ten best routes: the textbook Yen's algorithm over aiodtnsim's search."""
        source, goal, at = question
        found = list[tuple[_TheirContact, ...]]()
        potential = list[tuple[float, tuple[_TheirContact, ...]]]()

        def branch(root: tuple[_TheirContact, ...], spur: str, ready: float) -> None:
            taken = {path[len(root)] for path in found if path[: len(root)] == root}
            result = self._search(self._graph, spur, goal, ready, {hop.tx_node for hop in root}, taken)
            entry = (result.metrics[goal].eat, (*root, *result.get_path(goal)[2]))
            if result.is_reachable(goal) and entry not in potential:
                heappush(potential, entry)

        arrivals = list[float]()
        branch((), source, at)
        while potential and len(found) < _MAX_ROUTES:
            arrival, path = heappop(potential)
            arrivals.append(arrival)
            found.append(path)
            ready = at
            for index, hop in enumerate(path):
                branch(path[:index], hop.tx_node, ready)
                ready = max(ready, hop.start_time) + hop.delay
        return arrivals


def generated_plan(nodes: int, contacts: int) -> ContactPlan:
    """Generate a day of 2 to 10 minute passes between random pairs. Delays are constant, as aiodtnsim needs."""
    chance = random.Random(0)
    passes: dict[tuple[int, int], list[tuple[int, int]]] = defaultdict(list)
    made = list[Contact]()
    while len(made) < contacts:
        a, b = sorted(chance.sample(range(1, nodes + 1), 2))
        end = (start := chance.randrange(_DAY_S)) + chance.randint(120, 600)
        if all(end < begins or ends < start for begins, ends in passes[a, b]):
            passes[a, b].append((start, end))
            made += (Contact(str(x), str(y), start, end, 1 + (a + b) % 4, 1e6) for x, y in ((a, b), (b, a)))
    return ContactPlan(tuple(made))


def sparse_plan(nodes: int, contacts: int, seed: int = 0) -> ContactPlan:
    """Generate a day of one-way contacts of 1 to 5 minutes between random pairs. Most routes wait for hours."""
    chance, made = random.Random(seed), list[Contact]()
    for _ in range(contacts):
        a, b = chance.sample(range(1, nodes + 1), 2)
        end = (start := chance.randrange(_DAY_S)) + chance.randint(60, 300)
        made.append(Contact(str(a), str(b), start, end, 1 + (a + b) % 4, 1e6))
    return ContactPlan(tuple(made))


class Forwarder:
    """The route table of one node, as the daemon uses it, but with no route kept from one bundle to the next."""

    def __init__(self, plan: ContactPlan, node: str) -> None:
        self._table = RouteTable(node)
        self._links = {pair: tuple(contacts) for pair, contacts in by_pair(plan.contacts).items()}
        self._table.update(self._links, {}, 0.0)

    def choose(self, questions: list[Question], after_change: bool = False) -> list[Candidate | None]:
        found, (pair, contacts) = [], next(iter(self._links.items()))
        for _, goal, at in questions:
            if after_change:
                self._table.graph.set_link(*pair, join_passes(contacts))
            self._table.forget_routes()
            found.append(self._table.choose(goal, _BUNDLE, at, lambda *_: 0.0, ()))
        return found


def run(quick: bool) -> Iterator[Figure]:
    yield from _compare("generated", generated_plan(*((20, 1000) if quick else (100, 10_000))), quick)
    yield from _compare("sparse", sparse_plan(*((20, 800) if quick else (100, 8000))), quick)
    if HDTN_PLAN.exists():
        yield from _compare("HDTN's 50nodes", spaceospf.load_plan(HDTN_PLAN), quick)


def _compare(name: str, plan: ContactPlan, quick: bool) -> Iterator[Figure]:
    chance, last = random.Random(1), max(contact.start for contact in plan.contacts)
    questions = [
        Question(*chance.sample(plan.nodes, 2), at=chance.randrange(int(last / 2)))  # type: ignore[misc]
        for _ in range(10 if quick else 200)
    ]
    few, repeats = questions[: max(1, len(questions) // 25)], 1 if quick else 3
    theirs, graph = Aiodtnsim(plan), IndexedContactGraph(plan.contacts)
    name = f"{name}, {len(plan.contacts):,} contacts"

    def best() -> list[list[Route]]:
        return [list(filter(None, [spaceospf.best_route(plan, *question)])) for question in questions]

    def ten_best() -> list[list[Route]]:
        return [cgr_routes(graph, source, at, goal, _MAX_ROUTES, ANY, "yen") for source, goal, at in few]

    def figure(work: str, count: int, sides: tuple[Callable[[], object], ...], **target: Any) -> Figure:
        samples = [[seconds(side) * 1e3 / count for side in sides] for _ in range(repeats)]
        ours, peer = zip(*samples, strict=True)
        return Figure(f"{work}: {name}", "ms", ours, "aiodtnsim", peer, **target)

    check(questions, best(), theirs.best(questions))
    check(few, ten_best(), [theirs.plain_yen(question) for question in few])
    yield figure("Best route", len(questions), (best, partial(theirs.best, questions)), at_most=0.1)
    yield figure("Ten best routes", len(few), (ten_best, partial(theirs.ten_best, few)), at_most=0.2)

    # A forwarder routes only from its own node, so a few of them share the questions.
    sources = list(dict.fromkeys(question.source for question in questions))[:_FORWARDERS]
    own = {
        Forwarder(plan, source): [
            each._replace(source=source) for each in questions[place :: len(sources)] if each.goal != source
        ]
        for place, source in enumerate(sources)
    }
    asked = [question for each in own.values() for question in each]

    def forward(after_change: bool) -> list[Candidate | None]:
        return [found for forwarder, each in own.items() for found in forwarder.choose(each, after_change)]

    for work, after_change in (("Forwarder's route", False), ("The same after a change of plan", True)):
        check_candidates(asked, forward(after_change), theirs.best(asked))
        yield figure(work, len(asked), (partial(forward, after_change), partial(theirs.best, asked)))

    def first_answer() -> None:
        spaceospf.best_route(copies.pop(), *questions[0])

    def their_first_answer() -> None:
        theirs.index()
        theirs.best(questions[:1])

    copies = [replace(plan) for _ in range(repeats)]
    yield figure("Index and first route", 1, (first_answer, their_first_answer))


def check_candidates(
    questions: list[Question], ours: list[Candidate | None], theirs: list[list[float]]
) -> None:
    """Check that the forwarder's routes arrive when aiodtnsim's do, but for the bundle's size and the margin."""
    for question, found, arrivals in zip(questions, ours, theirs, strict=True):
        hops = found.hops if found else ()
        allowed_s = sum(2 * _BUNDLE.size * 8 / hop.rate + hop.delay * OWLT_MARGIN for hop in hops)
        arrival = Route.along(question.goal, hops, question.at).arrival
        if bool(found) != bool(arrivals) or (found and abs(arrival - arrivals[0]) > allowed_s):
            raise AssertionError(
                f"{question}: the forwarder takes {found}, and aiodtnsim arrives at {arrivals}"
            )


def check(questions: list[Question], ours: list[list[Route]], theirs: list[list[float]]) -> None:
    """Check that our routes are feasible, are distinct, and arrive when aiodtnsim's do."""
    for question, routes, arrivals in zip(questions, ours, theirs, strict=True):
        for route in routes:
            visited, time = [question.source], question.at
            for hop in route.hops:
                if hop.source != visited[-1] or hop.destination in visited or time >= hop.end:
                    raise AssertionError(f"{question}: {hop} cannot be taken")
                visited.append(hop.destination)
                time = max(time, hop.start) + hop.delay
            if visited[-1] != question.goal or not math.isclose(time, route.arrival):
                raise AssertionError(f"{question}: {route} does not arrive as it says")
        found = [route.arrival for route in {route.hops: route for route in routes}.values()]
        if len(found) != len(arrivals) or not all(map(math.isclose, found, arrivals)):
            raise AssertionError(f"{question}: we arrive at {found}, and aiodtnsim at {arrivals}")
