"""The contact plan that `dtn.plan` names: how it is loaded, and what its relative times mean at a reload."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from spaceospf.dtn.config import DATAGRAM_BPS, DtnConfig
from spaceospf.dtn.contact_plan import static_links
from spaceospf.dtn.wire.eid import NodeId
from spaceospf.formats.plans import parse_plan
from spaceospf.formats.text import read_text
from spaceospf.model.contact import UNLIMITED_BPS
from spaceospf.model.errors import error_context
from spaceospf.model.passes import join_passes
from spaceospf.model.time import format_instant
from spaceospf.routing.cgr.route_table import Links


class StaticPlan(NamedTuple):
    """A loaded plan. `origin` is the instant that its relative times count from, if the daemon chose one.

    A link that has an empty tuple of contacts is planned, and is never up.
    """

    links: Links
    origin: float | None = None


def load_static_plan(config: DtnConfig, now: float | None) -> StaticPlan:
    """Load the static contact plan. Raises `InputError`.

    Relative times count from `plan_start`, or else from `now`, which is None if the plan is only being checked.
    """
    if config.plan is None:
        return StaticPlan({})
    with error_context("dtn.plan"):
        plan = parse_plan(Path(config.plan), read_text(Path(config.plan)), config.plan_start or now)
        start = config.plan_start or plan.start or now or 0.0
        links = dict(static_links(plan, start))
    for sender, receiver in plan.left_out:
        links.setdefault((str(NodeId.parse(sender)), str(NodeId.parse(receiver))), ())
    for peer in config.peer:
        # UDP and LTP have no congestion control, so a contact without a limit gets the peer's rate.
        rate = peer.rate_bps or (UNLIMITED_BPS if peer.protocol == "tcp" else DATAGRAM_BPS)
        pair = str(config.node), str(peer.node)
        if contacts := links.get(pair):
            links[pair] = tuple(replace(c, rate=rate) if c.rate >= UNLIMITED_BPS else c for c in contacts)
    return StaticPlan(links, now if start == now else None)


def reload_static_plan(config: DtnConfig, now: float, running: StaticPlan) -> StaticPlan:
    """Load the plan that replaces `running`. Raises `InputError`.

    A file that still has one of the running plan's passes is an edit of that plan, so its relative times keep their
    origin, and the passes that were not edited do not move. Any other file is a new plan, and `+0` is `now`.

    A link that has lost all its contacts stays in the plan, so that its peer does not become a permanent contact.
    """
    if config.plan is None:
        return StaticPlan({})
    plan = load_static_plan(config, running.origin or now)
    if plan.origin not in (None, now) and _passes(plan.links).isdisjoint(_passes(running.links)):
        plan = load_static_plan(config, now)
    return plan._replace(links={**dict.fromkeys(running.links, ()), **plan.links})


def describe_change(old: StaticPlan, new: StaticPlan, now: float) -> str:
    """Tell the operator what a reload has done to the plan, and whether an added pass is already over."""
    before, after = _passes(old.links), _passes(new.links)
    text = (
        f"the contact plan has changed (passes added: {len(after - before)}, removed: {len(before - after)})"
    )
    if new.origin is not None:
        text += f"; its relative times count from {format_instant(new.origin)}"
    if ended := sum(end <= now for _, _, end in after - before):
        text += f"; {ended} of the added passes ended before now, so write later times or dates for them"
    return text


def _passes(links: Links) -> set[tuple[tuple[str, str], float, float]]:
    return {(pair, c.start, c.end) for pair, contacts in links.items() for c in join_passes(contacts)}
