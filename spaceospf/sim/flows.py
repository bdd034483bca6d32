"""The scenario's traffic: IP probes, which are forwarded hop by hop, bundles and queries."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

from spaceospf.scenario.model import QuerySpec
from spaceospf.scenario.proximity import send_query
from spaceospf.scenario.report import Probes
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim import applications
from spaceospf.sim.links import IPV6_HEADER_BYTES, DropCause
from spaceospf.sim.network import SimNetwork
from spaceospf.sim.sim_node import SimNode

_HOP_LIMIT = 64


class _IpFlow(NamedTuple):
    """A router forwards the flow by its route to the host, or else to the area's range. These are prefix numbers."""

    destination: SimNode
    host_prefix: int
    range_prefix: int
    probes: Probes
    size: int


class TrafficGenerator:
    """Sends the flows and queries of a scenario. `answers` collects the answers to each query."""

    def __init__(
        self, network: SimNetwork, probes: Sequence[Probes], streams: Sequence[BundleStream]
    ) -> None:
        self._network, self._events, self._scenario = network, network.events, network.scenario
        self._probes, self._streams = probes, streams
        self._probe_events = network.events
        self.probes_in_flight = 0
        self.answers: list[list[dict[str, Any]]] = [[] for _ in network.scenario.queries]

    def start(self) -> None:
        network, events, now = self._network, self._events, self._events.now
        if network.fast_paths and not (network.loss or network.limited_links):
            self._probe_events = network.probe_events
        for query, answers in zip(self._scenario.queries, self.answers, strict=True):
            events.schedule(max(now, query.at), self._send_query, query, answers)
        for stream in self._streams:
            events.schedule(max(now, stream.flow.at), self._send_bundle, stream)
        for flow, probes in zip(self._scenario.flows, self._probes, strict=True):
            if flow.kind == "ip":
                source, destination = (network.routers[end.name] for end in (flow.source, flow.destination))
                prefixes = network.prefixes_of(destination.spec, flow.ipv4)
                host, covering = (network.prefix_numbers[prefix] for prefix in prefixes)
                ip_flow = _IpFlow(destination, host, covering, probes, flow.size)
                first = now + network.random.random() / flow.per_second
                self._probe_events.schedule(first, self._send_probe, source, ip_flow, flow.per_second)

    def _send_query(self, query: QuerySpec, answers: list[dict[str, Any]]) -> None:
        source = self._network.find(query.source.name)
        if (node := source.node) and node.queries:
            node.set_time(self._network.node_time(source))
            send_query(node.queries, query.text, answers)
            self._network.flush_outputs(source, node)

    def _send_bundle(self, stream: BundleStream) -> None:
        network, now = self._network, self._events.now
        if now < self._scenario.end and stream.has_more:
            network.call_agent(network.routers[stream.flow.source.name], partial(applications.send, stream))
            self._events.schedule(now + 1 / stream.flow.per_second, self._send_bundle, stream)

    def _send_probe(self, source: SimNode, flow: _IpFlow, per_second: float) -> None:
        now, times = self._probe_events.now, flow.probes.times
        if now < self._scenario.end:
            self.probes_in_flight += 1
            self._forward(source, flow, flow.probes.sent(now), _HOP_LIMIT)
            self._probe_events.schedule(
                times[0] + len(times) / per_second, self._send_probe, source, flow, per_second
            )

    def _forward(self, router: SimNode, flow: _IpFlow, number: int, hop_limit: int) -> None:
        """Forward a probe, using the FIBs of this instant, for as many hops as they are known not to change."""
        network, events = self._network, self._probe_events
        now, loss, links, until = events.now, network.loss, network.limited_links, network.probes_until
        destination, host, covering = flow.destination, flow.host_prefix, flow.range_prefix
        while router is not destination:
            fib = router.table.by_number
            hop = (host < len(fib) and fib[host]) or (covering < len(fib) and fib[covering])
            if not (hop and hop_limit):
                break
            hop_limit -= 1
            if links and (limited := links.get(router.spec.number, hop[1].spec.number)):
                on_sent = partial(self._propagate, hop[1], flow, number, hop_limit)
                limited.send(
                    flow.size - IPV6_HEADER_BYTES, False, on_sent, partial(self._dropped, flow, number)
                )
                return
            link, router = hop
            if (arrival := link.arrival(now)) is None or (loss and network.random.random() < loss):
                break
            if arrival > until:
                events.schedule(arrival, self._forward, router, flow, number, hop_limit)
                return
            now = arrival
        else:
            flow.probes.arrived(number, now)
        self.probes_in_flight -= 1

    def _propagate(
        self, receiver: SimNode, flow: _IpFlow, number: int, hop_limit: int, arrival: float
    ) -> None:
        if (loss := self._network.loss) and self._network.random.random() < loss:
            self.probes_in_flight -= 1
        else:
            self._events.schedule(arrival, self._forward, receiver, flow, number, hop_limit)

    def _dropped(self, flow: _IpFlow, number: int, cause: DropCause) -> None:
        self.probes_in_flight -= 1
        applications.record_drop(flow.probes, number, cause)
