"""Operator commands for a running router. Each returns a message for the operator, or raises `InputError`."""

from spaceospf.formats.toml import Table, convert
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.ids import dotted
from spaceospf.model.time import LAST_INSTANT, Duration, Instant, format_duration, format_instant
from spaceospf.node.node import Node
from spaceospf.node.trajectory_source import coverage_warning
from spaceospf.orbit.trajectory import States
from spaceospf.ospf.config import TrajectoryConfig
from spaceospf.ospf.space import dormant
from spaceospf.ospf.state.interfaces import ScheduledLink

MAX_OUTAGES = 16


class Outage(Table, frozen=True, kw_only=True):
    """A request to plan or cancel an outage.

    It applies to the links to `neighbor` and on `interface`, or to all links if neither is given. Without
    `start` or `after`, the outage begins as early as possible.
    """

    neighbor: str | None = None
    interface: str | None = None
    start: Instant | None = None
    after: Duration | None = None
    length: Duration | None = None
    cancel: bool = False


def set_trajectory(node: Node, now: float, table: object) -> str:
    config = convert("trajectory", table, TrajectoryConfig, in_seconds=True)
    if config.file or config.oem:
        raise InputError("trajectory: names a file; give its content")
    if not any(interface.is_space for interface in node.config.interface):
        raise InputError("this router has no space interface, so it does not use a trajectory")
    node.set_trajectory(now, trajectory := config.resolve())
    outcome = "the trajectory has been accepted, and the links are predicted again"
    if not isinstance(trajectory, States):
        return outcome
    coverage = coverage_warning(trajectory, now, node.config.routing.max_stability_period)
    return f"{outcome}; {coverage or f'our table of states ends at {format_instant(trajectory.span[1])}'}"


def plan_outage(node: Node, now: float, table: object) -> str:
    outage, ospf = convert("outage", table, Outage, in_seconds=True), node.ospf
    node.set_time(now)
    links = _selected_links(node, outage)
    count = f"{len(links)} link{'s' if len(links) != 1 else ''}"
    if outage.cancel:
        ospf.plan_outage(links, None)
        return f"the outages of {count} are canceled"
    earliest = now + ospf.notice_s
    start = outage.start or (earliest if outage.after is None else now + outage.after)
    if not start >= earliest:
        raise InputError(f"the other routers need {format_duration(ospf.notice_s)} of notice; start it later")
    if not (outage.length and start < start + outage.length <= LAST_INSTANT):
        raise InputError('an outage needs a length, such as "10min", and must end before 2200')
    if any(sum(end > now for _, end in link.outages) >= MAX_OUTAGES for link in links):
        raise InputError(
            f"a link can have {MAX_OUTAGES} outages planned; cancel them, or wait for one to pass"
        )
    start = round(start, 3)
    ospf.plan_outage(links, (start, start + outage.length))
    ospf.log.info(
        outcome := f"{count} will be out from {format_instant(start)} for {format_duration(outage.length)}"
    )
    return outcome


def _selected_links(node: Node, outage: Outage) -> list[ScheduledLink]:
    for interface in node.ospf.interfaces:
        for router, config in list(interface.dormant.items()):
            is_named = outage.neighbor in (None, config.name or node.ospf.name_of(router), dotted(router))
            if is_named and outage.interface in (None, interface.name):
                dormant.activate(node.ospf, interface, router)
    links = node.ospf.links()
    if outage.interface is not None:
        names = {link.neighbor.interface.name for link in links}
        links = [link for link in links if link.neighbor.interface.name == outage.interface]
        if not links:
            raise InputError(
                f'"{outage.interface}" has no space link; {suggest(outage.interface, sorted(names))}'
            )
    if outage.neighbor is not None:
        names = {str(link.neighbor) for link in links}
        links = [link for link in links if outage.neighbor in (str(link.neighbor), dotted(link.neighbor.id))]
        if not links:
            raise InputError(
                f'"{outage.neighbor}" is not a space neighbor; {suggest(outage.neighbor, sorted(names))}'
            )
    if not links:
        raise InputError("this router has no space link")
    return links
