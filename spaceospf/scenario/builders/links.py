"""The links of a scenario, as its tables ask for them and as its plan gives them."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping

from spaceospf.formats.limits import MAX_LINKS
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError
from spaceospf.model.schedule import Quality, Schedule, Segment
from spaceospf.orbit.rays import LinkRule
from spaceospf.scenario.model import Link, RouterSpec
from spaceospf.scenario.names import some

log = logging.getLogger(__name__)


class Wiring:
    """`pairs` holds each link's two names. Of two tables that ask for one link, the later counts."""

    def __init__(self) -> None:
        self.pairs: dict[frozenset[str], tuple[LinkRule, Quality]] = {}
        self.ways_back: dict[tuple[str, str], Quality] = {}
        self._planned: dict[tuple[str, str], list[Segment]] = defaultdict(list)
        self._count = 0

    def expect(self, count: int) -> None:
        """Before they are connected, so that a refusal is quick. A grid has two for each router, and is not counted."""
        self._count += count
        if self._count > MAX_LINKS:
            raise InputError(f'there would be over {MAX_LINKS:,} links; use "grid" crosslinks or fewer sites')

    def connect(self, pairs: Iterable[tuple[str, str]], rule: LinkRule, quality: Quality) -> None:
        self.pairs.update(dict.fromkeys(map(frozenset, pairs), (rule, quality)))

    def follow(self, plan: ContactPlan, start: float) -> None:
        """Where the plan has contacts for two routers, they take the place of geometry."""
        for c in (c for c in plan.contacts if c.source != c.destination):
            quality = Quality(c.rate, c.error_rate, c.power)
            self._planned[c.source, c.destination].append((start + c.start, start + c.end, c.delay, quality))
        self.connect(self._planned, LinkRule(), Quality(0))

    def links(
        self, name: str, members: Mapping[str, RouterSpec], in_strips: Container[str]
    ) -> tuple[Link, ...]:
        """Those whose ends share an area. The rest get a warning, unless they lead from one strip to the next."""
        links, apart, planned = [], [], self._planned
        for pair, (rule, quality) in self.pairs.items():
            a, b = map(members.__getitem__, pair)
            a, b = (a, b) if a.number < b.number else (b, a)
            forth, back, both = (a.name, b.name), (b.name, a.name), None
            if forth in planned or back in planned:
                both = Schedule.flatten(planned[forth]), Schedule.flatten(planned[back])
            link = Link(
                a, b, rule, (self.ways_back.get(forth, quality), self.ways_back.get(back, quality)), both
            )
            if a.areas == b.areas or link.areas:
                links.append(link)
            elif a.name not in in_strips or b.name not in in_strips:
                apart.append(f"{a.name} to {b.name}")
        if apart:
            log.warning("%s: these links are left out, since their ends share no area: %s", name, some(apart))
        return tuple(links)
