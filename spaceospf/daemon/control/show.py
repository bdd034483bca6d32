"""The `show` requests whose result is not one of the node's tables: paths, and the data for the web page."""

import asyncio
from typing import get_args

from spaceospf.daemon.control.server import Request
from spaceospf.model.errors import InputError, suggest
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show import views
from spaceospf.node.show.paths import flooded_plan, intermittent_paths
from spaceospf.node.show.web import live_status, network_view, stored_bundles
from spaceospf.routing.intermittent.pls import Metric


async def show_computed(node: Node, config: RouterConfig, request: Request) -> object:
    """Answer one such request. The node is read on the event loop, and slow calculations run in a thread."""
    what = str(request.get("what"))
    if what == "paths":
        plan, metric = flooded_plan(node), request.get("metric", "latency")
        if metric not in get_args(Metric):
            raise InputError(f'"{metric}" is not a metric; {suggest(str(metric), get_args(Metric))}')
        return await asyncio.to_thread(intermittent_paths, plan, config.routing.algorithm, metric)
    if what == "scene":
        return await asyncio.to_thread(network_view(node).fields)
    if what == "pulse":
        return live_status(node)
    if what == "stored":
        return stored_bundles(node)
    raise InputError(f'"{what}" cannot be shown; {suggest(what, [*views.VIEWS, "paths"])}')
