"""Prometheus metrics over HTTP. docs/operation.md lists them."""

import asyncio
import contextlib
from collections.abc import Iterator

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import dotted, split_endpoint
from spaceospf.node.node import Node
from spaceospf.node.show import views

_WAIT_S = 5.0


class _NodeCollector(Collector):
    """It is called on the server's thread, and reads the node on the loop's."""

    def __init__(self, node: Node) -> None:
        self._node, self._loop = node, asyncio.get_running_loop()

    def collect(self) -> list[Metric]:
        return asyncio.run_coroutine_threadsafe(self._read(), self._loop).result(_WAIT_S)

    async def _read(self) -> list[Metric]:
        node, router = self._node, self._node.ospf
        metrics: list[Metric] = []
        for name, value in sorted((views.counted(node) | {"routes": len(node.routes)}).items()):
            family = CounterMetricFamily if name in node.log.counters else GaugeMetricFamily
            metrics.append(family(f"spaceospf_{name}", name.replace("_", " "), value))
        place = ["interface", "area"]
        up = GaugeMetricFamily("spaceospf_interface_up", "1 if the interface is up", labels=place)
        states = GaugeMetricFamily(
            "spaceospf_neighbor_state", "1 for its state", labels=[*place, "router_id", "state"]
        )
        offsets = GaugeMetricFamily(
            "spaceospf_neighbor_clock_offset_seconds",
            "how far its clock is ahead",
            labels=[*place, "router_id"],
        )
        lsas = GaugeMetricFamily("spaceospf_lsas", "LSAs in the area's database", labels=["area"])
        for area in router.areas.values():
            lsas.add_metric([dotted(area.id)], len(area.database.entries))
        for interface in router.interfaces:
            labels = [interface.name, dotted(interface.area.id)]
            up.add_metric(labels, interface.address is not None)
            for neighbor in interface.neighbors.values():
                states.add_metric([*labels, dotted(neighbor.id), str(neighbor.state)], 1)
                if neighbor.clock_offset_s is not None:
                    offsets.add_metric([*labels, dotted(neighbor.id)], neighbor.clock_offset_s)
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
