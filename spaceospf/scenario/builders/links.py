"""Builds the links of a scenario from its tables and its contact plan."""

import logging
from collections import defaultdict
from collections.abc import Container, Iterable, Mapping

from spaceospf.formats.limits import MAX_LINKS
from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import InputError
from spaceospf.model.schedule import Quality, Schedule, Segment
from spaceospf.orbit.rays import LinkRule
from spaceospf.scenario.limits import NOT_STATED, StatedLimits
from spaceospf.scenario.model import Link, RouterSpec
from spaceospf.scenario.names import format_names
from spaceospf.scenario.schema import LinkAttributes, LinkTable

log = logging.getLogger(__name__)

Direction = tuple[Quality, StatedLimits]
"""What one direction of a link advertises, and what it enforces."""


class LinkBuilder:
    """Collects links in `pairs`, by the names of their ends. If two tables define a link, the later one applies."""

    def __init__(self) -> None:
        self.pairs: dict[frozenset[str], tuple[LinkRule, Direction]] = {}
        self._reverse: dict[tuple[str, str], Direction] = {}
        self._planned: dict[tuple[str, str], list[Segment]] = defaultdict(list)
        self._count = 0

    def reserve(self, count: int) -> None:
        """Count links against the limit before they are added, so that too large a scenario is rejected quickly.

        Grid crosslinks are not counted, because there are only two for each router.
        """
        self._count += count
        if self._count > MAX_LINKS:
            raise InputError(f'there would be over {MAX_LINKS:,} links; use "grid" crosslinks or fewer sites')

    def connect(self, pairs: Iterable[tuple[str, str]], rule: LinkRule, table: LinkAttributes) -> None:
        self.pairs.update(dict.fromkeys(map(frozenset, pairs), (rule, (table.quality, table.limits))))

    def set_reverse(self, pairs: Iterable[tuple[str, str]], table: LinkTable) -> None:
        """Set the direction from the second of each pair to the first. It has the link's queue by default."""
        back = table.back or table
        direction = back.quality, back.limits._replace(queue=back.queue or table.queue)
        self._reverse.update({(b, a): direction for a, b in pairs})

    def add_plan(self, plan: ContactPlan, start: float) -> None:
        """Add the links of a contact plan. For each pair of routers that it covers, its contacts replace geometry."""
        for c in (c for c in plan.contacts if c.source != c.destination):
            quality = Quality(c.rate, c.error_rate, c.power)
            self._planned[c.source, c.destination].append((start + c.start, start + c.end, c.delay, quality))
        for pair in map(frozenset, self._planned):
            # The contacts have their own rates, but a table that names the same pair still sets the queue.
            limits = self.pairs[pair][1][1] if pair in self.pairs else NOT_STATED
            self.pairs[pair] = LinkRule(), (Quality(0), limits)

    def links(
        self, name: str, routers: Mapping[str, RouterSpec], in_strips: Container[str]
    ) -> tuple[Link, ...]:
        """Return the links whose ends share an area. A warning names the others, except those between two strips."""
        links, no_common_area, planned = [], [], self._planned
        for pair, (rule, direction) in self.pairs.items():
            a, b = map(routers.__getitem__, pair)
            a, b = (a, b) if a.number < b.number else (b, a)
            forward, back, both = (a.name, b.name), (b.name, a.name), None
            if forward in planned or back in planned:
                both = Schedule.flatten(planned[forward]), Schedule.flatten(planned[back])
            out, home = self._reverse.get(forward, direction), self._reverse.get(back, direction)
            link = Link(a, b, rule, (out[0], home[0]), both, (out[1], home[1]))
            if a.areas == b.areas or link.areas:
                links.append(link)
            elif a.name not in in_strips or b.name not in in_strips:
                no_common_area.append(f"{a.name} to {b.name}")
        if no_common_area:
            log.warning(
                "%s: these links are left out, since their ends share no area: %s",
                name,
                format_names(no_common_area),
            )
        return tuple(links)
