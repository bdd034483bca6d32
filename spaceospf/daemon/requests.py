"""What each request on the control socket does."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

from spaceospf.daemon.applications import COMMANDS
from spaceospf.daemon.control import Caller, Handler
from spaceospf.daemon.queries import QUERY_COMMANDS
from spaceospf.model.errors import InputError, suggest
from spaceospf.node import orders, views
from spaceospf.node.paths import flooded_plan, intermittent_paths
from spaceospf.node.scene import pulse_of, scene_of
from spaceospf.routing.pls import Metric

if TYPE_CHECKING:
    from spaceospf.daemon.daemon import Daemon

Request = dict[str, Any]


def handlers(daemon: "Daemon") -> dict[str, Handler]:
    """By command."""
    table = {
        "show": _show,
        "trajectory": _trajectory,
        "outage": _outage,
        **dict.fromkeys(COMMANDS, _bundles),
        **dict.fromkeys(QUERY_COMMANDS, _queries),
    }
    return {command: partial(handler, daemon) for command, handler in table.items()}


def plain(action: Callable[[], object]) -> Handler:
    """For a command that takes nothing."""

    async def handle(request: Request, caller: Caller) -> object:
        return action()

    return handle


async def _show(daemon: "Daemon", request: Request, caller: Caller) -> object:
    node, what = daemon.node, str(request.get("what"))
    node.handle_timer(daemon.clock.now())
    daemon.serve()
    if what == "paths":
        plan, metric = flooded_plan(node.ospf), request.get("metric", "latency")
        if metric not in get_args(Metric):
            raise InputError(f'"{metric}" is not a metric; {suggest(str(metric), get_args(Metric))}')
        return await asyncio.to_thread(intermittent_paths, plan, daemon.config.routing.algorithm, metric)
    if what == "scene":
        return await asyncio.to_thread(scene_of(node).fields)
    if what == "pulse":
        return pulse_of(node)
    if what not in views.VIEWS:
        raise InputError(f'"{what}" cannot be shown; {suggest(what, [*views.VIEWS, "paths"])}')
    try:
        return views.VIEWS[what](node)
    finally:
        daemon.serve()


async def _trajectory(daemon: "Daemon", request: Request, caller: Caller) -> object:
    outcome = orders.set_trajectory(daemon.node, daemon.clock.now(), request.get("table"))
    daemon.given_trajectory = request["table"]
    daemon.serve()
    return outcome


async def _outage(daemon: "Daemon", request: Request, caller: Caller) -> object:
    outcome = orders.plan_outage(daemon.node, daemon.clock.now(), request.get("table"))
    daemon.serve()
    return outcome


async def _bundles(daemon: "Daemon", request: Request, caller: Caller) -> object:
    if daemon.applications is None:
        raise InputError("this router has no bundle agent; add a [dtn] table to its configuration")
    return await daemon.applications.handle(request, caller)


async def _queries(daemon: "Daemon", request: Request, caller: Caller) -> object:
    if daemon.queries is None:
        raise InputError("this router takes no queries; add a [diffusion] table to its configuration")
    return await daemon.queries.handle(request, caller)
