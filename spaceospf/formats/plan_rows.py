"""Builds a contact plan from the contacts that a CSV or JSON file lists."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.model.time import format_instant

log = logging.getLogger(__name__)

# As POSIX time, this is September 2001. As an offset it is 31 years, and no plan waits that long for its first
# contact.
_MIN_POSIX_TIME_S = 1e9


def plan_from_rows(
    path: Path,
    contacts: Sequence[Contact],
    start: float | None,
    line_of: Callable[[int], int],
    dated: bool = False,
) -> ContactPlan:
    """Build a plan, without the contacts that have no duration.

    `line_of` returns the line of the contact with a given index. If `dated` is true, times are seconds since
    1970, and the earliest becomes the start of the plan.
    """
    first = min((contact.start for contact in contacts), default=0.0)
    if not dated and start is None and first >= _MIN_POSIX_TIME_S:
        log.warning(
            "%s: times are read as seconds since 1970, so it starts at %s", path, format_instant(first)
        )
        dated = True
    if dated:
        contacts, start = [replace(c, start=c.start - first, end=c.end - first) for c in contacts], first
    plan = ContactPlan(tuple(contacts), start)
    # HDTN's own sample plans contain such contacts, so they cause a warning and not an error.
    if empty := [index for index, contact in enumerate(contacts) if contact.end <= contact.start]:
        message = "%s: left out %d contacts that do not end after they start, the first on line %d"
        log.warning(message, path, len(empty), line_of(empty[0]))
        left_out = tuple(dict.fromkeys((contacts[i].source, contacts[i].destination) for i in empty))
        return replace(plan, contacts=tuple(c for c in contacts if c.start < c.end), left_out=left_out)
    return plan
