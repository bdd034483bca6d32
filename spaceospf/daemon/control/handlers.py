"""What each request on the control socket does."""

import asyncio
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, get_args

from spaceospf.daemon.control.bundle_api import COMMANDS
from spaceospf.daemon.control.query_api import QUERY_COMMANDS
from spaceospf.daemon.control.server import ClientConnection, Handler
from spaceospf.model.errors import InputError, suggest
from spaceospf.node import commands
from spaceospf.node.show import views
from spaceospf.node.show.paths import flooded_plan, intermittent_paths
from spaceospf.node.show.web import live_status, network_view
from spaceospf.routing.intermittent.pls import Metric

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

    async def handle(request: Request, caller: ClientConnection) -> object:
        return action()

    return handle


async def _show(daemon: "Daemon", request: Request, caller: ClientConnection) -> object:
    node, what = daemon.node, str(request.get("what"))
    node.handle_timer(daemon.clock.now())
    daemon.serve()
    if what == "paths":
        plan, metric = flooded_plan(node), request.get("metric", "latency")
        if metric not in get_args(Metric):
            raise InputError(f'"{metric}" is not a metric; {suggest(str(metric), get_args(Metric))}')
        return await asyncio.to_thread(intermittent_paths, plan, daemon.config.routing.algorithm, metric)
    if what == "scene":
        return await asyncio.to_thread(network_view(node).fields)
    if what == "pulse":
        return live_status(node)
    if what not in views.VIEWS:
        raise InputError(f'"{what}" cannot be shown; {suggest(what, [*views.VIEWS, "paths"])}')
    try:
        return views.VIEWS[what](node)
    finally:
        daemon.serve()


async def _trajectory(daemon: "Daemon", request: Request, caller: ClientConnection) -> object:
    outcome = commands.set_trajectory(daemon.node, daemon.clock.now(), request.get("table"))
    daemon.given_trajectory = request["table"]
    daemon.serve()
    return outcome


async def _outage(daemon: "Daemon", request: Request, caller: ClientConnection) -> object:
    outcome = commands.plan_outage(daemon.node, daemon.clock.now(), request.get("table"))
    daemon.serve()
    return outcome


async def _bundles(daemon: "Daemon", request: Request, caller: ClientConnection) -> object:
    if daemon.applications is None:
        raise InputError("this router has no bundle agent; add a [dtn] table to its configuration")
    return await daemon.applications.handle(request, caller)


async def _queries(daemon: "Daemon", request: Request, caller: ClientConnection) -> object:
    if daemon.queries is None:
        raise InputError("this router takes no queries; add a [diffusion] table to its configuration")
    return await daemon.queries.handle(request, caller)
