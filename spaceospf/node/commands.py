"""What an operator tells a running router: a new trajectory, or a planned outage."""

from spaceospf.formats.toml import Table, convert
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.ids import dotted
from spaceospf.model.time import LAST_INSTANT, Duration, Instant, format_duration, format_instant
from spaceospf.node.node import Node
from spaceospf.ospf.config import TrajectoryConfig
from spaceospf.ospf.space.scheduled_link import ScheduledLink

MAX_OUTAGES = 16


class Outage(Table, frozen=True, kw_only=True):
    """Of the links to `neighbor`, on `interface`, or else all. With no `start` or `after`, it is as soon as can be."""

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
        raise InputError("this router has no space interface, and so no use for a trajectory")
    node.set_trajectory(now, config.resolve())
    return "the trajectory has been taken, and links are predicted anew"


def plan_outage(node: Node, now: float, table: object) -> str:
    order, router = convert("outage", table, Outage, in_seconds=True), node.ospf
    node.set_time(now)
    links = _links(node, order)
    count = f"{len(links)} link{'s' * (len(links) != 1)}"
    if order.cancel:
        router.plan_outage(links, None)
        return f"the outages of {count} are called off"
    earliest = now + router.notice_s
    start = order.start or (earliest if order.after is None else now + order.after)
    if not start >= earliest:
        raise InputError(f"the others need {format_duration(router.notice_s)} of notice; start it later")
    if not (order.length and start < start + order.length <= LAST_INSTANT):
        raise InputError('an outage needs a length, such as "10min", and must end before 2200')
    if any(sum(end > now for _, end in link.outages) >= MAX_OUTAGES for link in links):
        raise InputError(
            f"a link can have {MAX_OUTAGES} outages planned; cancel them, or wait for one to pass"
        )
    start = round(start, 3)
    router.plan_outage(links, (start, start + order.length))
    router.log.info(
        outcome := f"{count} will be out from {format_instant(start)} for {format_duration(order.length)}"
    )
    return outcome


def _links(node: Node, order: Outage) -> list[ScheduledLink]:
    links = node.ospf.links()
    if order.interface is not None:
        names = {link.neighbor.interface.name for link in links}
        links = [link for link in links if link.neighbor.interface.name == order.interface]
        if not links:
            raise InputError(
                f'"{order.interface}" has no space link; {suggest(order.interface, sorted(names))}'
            )
    if order.neighbor is not None:
        names = {str(link.neighbor) for link in links}
        links = [link for link in links if order.neighbor in (str(link.neighbor), dotted(link.neighbor.id))]
        if not links:
            raise InputError(
                f'"{order.neighbor}" is not a space neighbor; {suggest(order.neighbor, sorted(names))}'
            )
    if not links:
        raise InputError("this router has no space link")
    return links
