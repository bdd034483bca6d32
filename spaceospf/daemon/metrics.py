"""Serves Prometheus metrics over HTTP.

They are built from the rows of `show`, and listed in docs/reference/operation.md.
"""

import asyncio
import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import split_endpoint
from spaceospf.node.node import Node
from spaceospf.node.show import views

_TIMEOUT_S = 5.0


class _NodeCollector(Collector):
    """Collects the node's metrics. The HTTP server's thread calls it, and it reads the node on the event loop."""

    def __init__(self, node: Node) -> None:
        self._node, self._loop = node, asyncio.get_running_loop()

    def collect(self) -> list[Metric]:
        return asyncio.run_coroutine_threadsafe(self._read(), self._loop).result(_TIMEOUT_S)

    async def _read(self) -> list[Metric]:
        node = self._node
        metrics: list[Metric] = []
        for name, value in sorted((views.counters_and_gauges(node) | {"routes": len(node.routes)}).items()):
            family = CounterMetricFamily if name in node.log.counters else GaugeMetricFamily
            metrics.append(family(f"spaceospf_{name}", name.replace("_", " "), value))
        interface_labels = ["interface", "area"]
        up = GaugeMetricFamily("spaceospf_interface_up", "1 if the interface is up", labels=interface_labels)
        states = GaugeMetricFamily(
            "spaceospf_neighbor_state",
            "1 for the neighbor's current state",
            labels=[*interface_labels, "router_id", "state"],
        )
        offsets = GaugeMetricFamily(
            "spaceospf_neighbor_clock_offset_seconds",
            "how far the neighbor's clock is ahead of ours",
            labels=[*interface_labels, "router_id"],
        )
        lsas = GaugeMetricFamily("spaceospf_lsas", "LSAs in the area's LSDB", labels=["area"])
        for row in views.VIEWS["areas"](node):
            if row["lsas"] is not None:  # It is None for an area that this router is not in.
                lsas.add_metric([row["area"]], row["lsas"])
        for row in views.VIEWS["interfaces"](node):
            up.add_metric([row["name"], row["area"]], row["address"] is not None)
        for row in views.VIEWS["neighbors"](node):
            labels = [row["interface"], row["area"], row["router_id"]]
            states.add_metric([*labels, row["state"]], 1)
            if row["clock_offset"] is not None:
                offsets.add_metric(labels, row["clock_offset"])
        return [*metrics, up, states, offsets, lsas]


@contextlib.contextmanager
def serve_metrics(address: str, node: Node) -> Iterator[None]:
    registry = CollectorRegistry()
    registry.register(_NodeCollector(node))
    ProcessCollector(registry=registry)
    host, port = split_endpoint(address)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise Unavailable(f"metrics: cannot listen on {address}: {error.strerror}; choose another") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
