"""The table of `show` views, the counters, and the status that drivers use to check convergence."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from spaceospf.model.lazy import LazyModule
from spaceospf.node.node import Node
from spaceospf.node.show.links import Row, antennas, history, interfaces, neighbors, schedule
from spaceospf.node.show.lsdb import areas, database, mismatches, routers
from spaceospf.node.show.routes import routes

if TYPE_CHECKING:
    from spaceospf.dtn import show as dtn_views
else:
    dtn_views = LazyModule("spaceospf.dtn.show")

__all__ = [
    "STATUS",
    "VIEWS",
    "areas",
    "bundles",
    "contacts",
    "counters_and_gauges",
    "database",
    "dtn_views",
    "neighbors",
    "status",
    "transfers",
]


def counters_and_gauges(node: Node) -> dict[str, int]:
    """Return the counters, and the gauges of the bundle storage."""
    gauges = dtn_views.gauges(node.dtn) if node.dtn else {}
    return {**node.log.counters, **gauges, "worst_lag_ms": round(node.worst_lag_s * 1000)}


def counters(node: Node) -> list[Row]:
    return [{"counter": name, "value": value} for name, value in sorted(counters_and_gauges(node).items())]


def bundles(node: Node) -> list[Row]:
    return dtn_views.bundles(node.dtn) if node.dtn else []


def transfers(node: Node) -> list[Row]:
    return dtn_views.transfers(node.dtn) if node.dtn else []


def contacts(node: Node) -> list[Row]:
    return dtn_views.contacts(node.dtn) if node.dtn else []


STATUS: dict[str, Callable[[Node], object]] = {
    "digests": lambda node: {area_id: area.database.digest for area_id, area in node.ospf.areas.items()},
    "busy": lambda node: (
        not node.routes_are_current or any(d.originator.is_waiting for d in node.ospf.databases())
    ),
    "states": lambda node: {
        area_id: {n.id: str(n.state) for n in area.neighbors()} for area_id, area in node.ospf.areas.items()
    },
    "next_hops": lambda node: {hop.origin: hop.neighbor for hop in node.routes.values()},
    "counters": counters_and_gauges,
}
"""The functions that read what a driver needs to decide whether routing has converged."""


def status(node: Node) -> Row:
    return {name: read(node) for name, read in STATUS.items()}


VIEWS: dict[str, Callable[[Node], list[Row]]] = {
    view.__name__: view
    for view in (
        neighbors,
        interfaces,
        schedule,
        antennas,
        history,
        routes,
        database,
        areas,
        routers,
        mismatches,
        counters,
        bundles,
        transfers,
        contacts,
    )
}
"""The function for each `show` command, by name."""
