"""The driver of the simulated nodes, and the transmission of frames between them."""

import math
import random
from bisect import bisect
from collections import Counter
from collections.abc import Callable, Container, Sequence
from functools import partial
from heapq import heappush
from ipaddress import ip_address

from msgspec import structs

from spaceospf.diffusion.core import Diffusion
from spaceospf.dtn.actions import ClaAddress, Send
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.formats.pcap import Capture
from spaceospf.model.cache import ResultCache
from spaceospf.model.events import LogEntry
from spaceospf.model.ids import host_prefix
from spaceospf.model.size import Size
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.orbit.tracking import Track
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.configs import INTERFACE, MTU, Configs
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.proximity import position
from spaceospf.scenario.report import CounterTotals
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim import applications
from spaceospf.sim.event_queue import EventQueue
from spaceospf.sim.fault_injection import FrameImpairment
from spaceospf.sim.fib import Fib, PrefixNumbers
from spaceospf.sim.frames import ospf_frame, udp_frame
from spaceospf.sim.links import UDP_HEADER_BYTES, LimitedLinks
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.static_plan import StaticPlan

BOOT_SPREAD_S = 0.05
"""Each router starts at a random time within this interval."""

_ACTIVE_HOPS_REFRESH_S = 300.0
_PROXIMITY_DELAY_S = 0.002


class SimNetwork:
    """The nodes of a scenario and the links between them.

    Each event calls one method of a `Node`, and then `flush_outputs`, which turns the node's output into further
    events. `streams` are the bundle flows, whose receiving application starts with its router.
    `probe_events` is the queue of the probes that run behind `events`, until `probes_until`.
    `on_routes` is called after a FIB has changed, with the prefixes whose routes may have changed.
    """

    def __init__(
        self,
        scenario: Scenario,
        events: EventQueue,
        streams: Sequence[BundleStream],
        seed: int,
        capture: Capture | None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None,
        cache: ResultCache | None,
        static_plan: StaticPlan | None = None,
        fast_paths: bool = True,
    ) -> None:
        self.fast_paths, self.prefix_numbers = fast_paths, PrefixNumbers()
        self.probe_events, self.probes_until = EventQueue(events.now), -math.inf
        self.scenario, self.events, self.loss = scenario, events, scenario.loss
        self._streams, self._seed, self._cache = streams, seed, cache
        self._capture, self._on_log, self._static_plan = capture, on_log, static_plan
        self.random, self._proximity_random = random.Random(seed), random.Random(seed)
        self.channel_model, self._configs = ChannelModel(scenario, seed), Configs(scenario)
        self._ranges, self._ipv4_ranges = scenario.ranges(), scenario.ipv4_ranges()
        self.limited_links = (
            LimitedLinks(events, self.channel_model, seed) if self.channel_model.limited else None
        )
        self.impairment: FrameImpairment | None = None
        self.on_routes: Callable[[SimNode, Container[str]], None] | None = None
        self.fault_counts: Counter[str] = Counter()
        self.totals = CounterTotals()

        self.routers = {
            name: SimNode(
                spec, spec.link_local, Fib(self.prefix_numbers), offset_s=scenario.clock_offset_s(spec)
            )
            for name, spec in scenario.routers.items()
        }
        by_number = {router.spec.number: router for router in self.routers.values()}
        for number, router in by_number.items():
            outgoing = self.channel_model.link_directions[number].items()
            router.link_directions = {
                by_number[far].link_local: (link, by_number[far]) for far, link in outgoing
            }
            router.multicast_hops = [
                hop for hop in router.link_directions.values() if hop[0].carries_multicast
            ]
            events.schedule(events.now + self.random.random() * BOOT_SPREAD_S, self._apply_scenario, router)
        self.surface_nodes = {
            name: SimNode(each.spec, "", Fib(self.prefix_numbers))
            for name, each in scenario.surface_nodes.items()
        }
        for sim_node in self.surface_nodes.values():
            events.schedule(events.now, self._apply_scenario, sim_node)
        for time, spec in scenario.node_events():
            events.schedule(time, self._apply_scenario, self.find(spec.name))

    def find(self, name: str) -> SimNode:
        """Return the router, rover or sensor that has this name."""
        return self.routers.get(name) or self.surface_nodes[name]

    def prefixes_of(self, spec: RouterSpec, ipv4: bool = False) -> tuple[str, str]:
        """Return a router's host prefix, and the area range that covers it or "" if there is none."""
        address = spec.ipv4_address if ipv4 else spec.address
        ranges = (self._ipv4_ranges if ipv4 else self._ranges).get(spec.range_area or 0, ())
        return host_prefix(address), next((str(r) for r in ranges if ip_address(address) in r), "")

    def path(self, source: SimNode, destination: SimNode, known: Container[SimNode] = ()) -> list[SimNode]:
        """Follow the current FIBs to the destination, a router without a route, or the first repeated router.

        The path also ends at a router that is in `known`.
        """
        (host, covering), path, seen = self.prefixes_of(destination.spec), [source], {destination}
        while path[-1] not in seen and path[-1] not in known:
            seen.add(path[-1])
            if not (hop := path[-1].table.get(host) or path[-1].table.get(covering)):
                break
            path.append(hop[1])
        return path

    # The fast paths.

    def catch_up(self) -> None:
        """Bring every router and every probe up to date. Call this before looking at them from outside."""
        self.advance_probes()
        for router in self.routers.values():
            if router.repeats:
                self._prepare(router)

    def advance_probes(self) -> None:
        if (heap := self.probe_events.heap) and heap[0][0] <= self.events.now:
            self.probes_until = self.events.now
            self.probe_events.run_until(self.probes_until)

    def _deliver_repeats(self, sim_node: SimNode) -> None:
        """Give a node the repeated Hellos that have arrived."""
        repeats, events = sim_node.repeats, self.events
        repeats.sort()
        if not (repeats and sim_node.node):
            return
        if repeats[-1][0] < events.now:
            sim_node.node.hellos.receive(repeats, sim_node.offset_s)
            repeats.clear()
        elif count := bisect(repeats, (events.now, events.running)):
            sim_node.node.hellos.receive(repeats[:count], sim_node.offset_s)
            del repeats[:count]

    def _prepare(self, sim_node: SimNode) -> None:
        """Get a node ready for a call. It may then need the Hellos that are on their way, so they become events."""
        self._deliver_repeats(sim_node)
        for arrival, serial, neighbor, data in sim_node.repeats:
            packet = (sim_node, neighbor.address, ALL_SPF_ROUTERS, data)
            heappush(self.events.heap, (arrival, serial, self._receive_ospf, packet))
        sim_node.repeats.clear()

    # Input to a node.

    def node_time(self, sim_node: SimNode) -> float:
        """Return the time by a node's clock, for a call to the node that follows at once."""
        if sim_node.repeats:
            self._prepare(sim_node)
        return self.events.now + sim_node.offset_s

    def step_clock(self, sim_node: SimNode, step_s: float) -> None:
        self._prepare(sim_node)
        sim_node.offset_s, sim_node.wake_at = sim_node.offset_s + step_s, math.inf
        if node := sim_node.node:
            node.retime(self.node_time(sim_node), step_s)
            self.flush_outputs(sim_node, node)

    def call_agent(self, sim_node: SimNode, action: Callable[[BundleProtocolAgent], None]) -> None:
        """Apply `action` to a router's bundle protocol agent (BPA), if the router is running."""
        if (node := sim_node.node) and node.dtn:
            node.set_time(self.node_time(sim_node))
            action(node.dtn)
            self.flush_outputs(sim_node, node)

    def _call_soon(self, sim_node: SimNode, node: Node, action: Callable[[], None]) -> None:
        """Run an application's `action` as a separate event, unless the router has restarted by then."""
        self.events.schedule(
            self.events.now, self.call_agent, sim_node, lambda _: action() if sim_node.node is node else None
        )

    def _apply_scenario(self, sim_node: SimNode) -> None:
        """Start, stop or move a node, as the scenario requires at this time."""
        spec, node, now = sim_node.spec, sim_node.node, self.events.now
        node_time = self.node_time(sim_node)
        if not self.scenario.is_alive(spec, now):
            if node:
                self.totals.add(spec.number, node.log.counters)
            self.advance_probes()
            sim_node.node, sim_node.wake_at, sim_node.known_hellos = None, math.inf, {}
            sim_node.table.clear()
            if self.on_routes:
                self.on_routes(sim_node, self.prefix_numbers)
            return
        if node is None:
            config, seed = self._config(sim_node), hash((self._seed, spec.number, now))
            plan = self._static_plan.links if self._static_plan else self._configs.static_plan
            sim_node.node = node = Node(
                config, node_time, cache=self._cache, store=sim_node.disk, plan=plan, seed=seed
            )
            if self.fast_paths:
                sim_node.known_hellos = node.hellos.known
            for stream in self._streams:
                if stream.flow.destination.number == spec.number and node.dtn:
                    applications.listen(stream, node.dtn, partial(self._call_soon, sim_node, node))
            if config.interface:
                node.interface_up(node_time, INTERFACE, sim_node.link_local, MTU)
        elif spec.name in self.surface_nodes:
            node.move(node_time, position(spec, now))
        elif (trajectory := spec.trajectory(now)) and any(since == now for since, _ in spec.trajectories):
            node.set_trajectory(node_time, trajectory)
        self.flush_outputs(sim_node, node)

    def _config(self, sim_node: SimNode) -> RouterConfig:
        config = self._configs.for_node(sim_node.spec, self.events.now)
        if sim_node.quota and config.dtn:
            config = structs.replace(config, dtn=structs.replace(config.dtn, quota=Size(sim_node.quota)))
        if sim_node.needs_tuples:
            config = structs.replace(config, routing=structs.replace(config.routing, derive=False))
        return self._static_plan.configure(sim_node.spec, config) if self._static_plan else config

    def _handle_timer(self, sim_node: SimNode, generation: int) -> None:
        node, wake_at = sim_node.node, sim_node.wake_at
        if not (node and sim_node.timer_generation == generation and wake_at < math.inf):
            return
        sim_node.wake_at, now = math.inf, self.events.now + sim_node.offset_s
        if now < wake_at:
            now = wake_at
        if sim_node.repeats:
            self._deliver_repeats(sim_node)
        if self.fast_paths and (hellos := node.hellos.send(now)):
            for _, destination, data in hellos:
                self._send_ospf(sim_node, destination, data)
            self._schedule_timer(sim_node, node.next_timer())
            return
        if sim_node.repeats:
            self._prepare(sim_node)
        node.handle_timer(now)
        self.flush_outputs(sim_node, node)

    def _receive_ospf(self, sim_node: SimNode, source: str, destination: str, data: bytes) -> None:
        node = sim_node.node
        if node and node.receive(self.node_time(sim_node), INTERFACE, source, destination, data):
            self.flush_outputs(sim_node, node)

    def _receive_diffusion(self, sim_node: SimNode, source: str, data: bytes) -> None:
        if (node := sim_node.node) and node.diffusion:
            node.receive_diffusion(self.node_time(sim_node), source, data)
            self.flush_outputs(sim_node, node)

    # Output from a node.

    def flush_outputs(self, sim_node: SimNode, node: Node) -> None:
        """Send the node's packets, update its FIB, pass on its log and schedule its next timer."""
        if agent := node.dtn:
            self._flush_agent(sim_node, agent)
        if node.diffusion and node.diffusion.has_datagrams:
            self._send_diffusion(sim_node.spec, node.diffusion)
        if sim_node.spec.antennas and (tracks := node.antenna_plan_change()) is not None:
            self._point_antennas(sim_node, node.now, tracks)
        for _, destination, data in node.datagrams():
            self._send_ospf(sim_node, destination, data)
        if changes := node.route_changes():
            self.advance_probes()
            sim_node.table.apply(changes, sim_node.link_directions)
            if self.on_routes:
                self.on_routes(sim_node, changes)
        if node.log.entries:
            for entry in node.log_entries():
                if self._on_log:
                    self._on_log(sim_node.spec, entry)
        if (wake_at := node.next_timer()) < sim_node.wake_at:
            self._schedule_timer(sim_node, wake_at)

    def _schedule_timer(self, sim_node: SimNode, wake_at: float) -> None:
        sim_node.wake_at, events = wake_at, self.events
        if (due := wake_at - sim_node.offset_s) < events.now:
            due = events.now
        sim_node.timer_generation += 1
        timer = (sim_node, sim_node.timer_generation)
        heappush(events.heap, (due, next(events.serial), self._handle_timer, timer))

    def _point_antennas(self, station: SimNode, node_time: float, tracks: list[Track]) -> None:
        self.advance_probes()
        self.channel_model.point_antennas(station.spec.number, node_time, tracks, station.offset_s)
        for sim_node in (station, *(far for _, far in station.link_directions.values())):
            sim_node.active_hops_until = -math.inf

    def _flush_agent(self, sim_node: SimNode, agent: BundleProtocolAgent) -> None:
        """Complete the BPA's disk writes, and send the datagrams of its convergence-layer adapters."""
        while batch := agent.next_batch():
            agent.batch_written(sim_node.disk.write(batch))
        for action in agent.take_actions():
            assert isinstance(action, Send)
            protocol, address, data = action
            (link, receiver), now = sim_node.link_directions[address.host], self.events.now
            if self._capture:
                self._capture.write(now, udp_frame(sim_node.spec, receiver.spec, address.port, data), True)
            if self.limited_links and (
                limited := self.limited_links.get(sim_node.spec.number, receiver.spec.number)
            ):
                on_sent = partial(self._propagate_datagram, sim_node, receiver, action)
                on_dropped = partial(applications.dropped, self._streams, data) if protocol == "udp" else None
                limited.send(UDP_HEADER_BYTES + len(data), False, on_sent, on_dropped)
            elif (arrival := link.arrival(now)) is not None:
                self._propagate_datagram(sim_node, receiver, action, arrival)

    def _propagate_datagram(self, sender: SimNode, receiver: SimNode, action: Send, arrival: float) -> None:
        protocol, address, data = action
        # A datagram that is larger than the MTU is lost if any of its fragments is lost.
        survival = (1 - self.loss) ** math.ceil(len(data) / (MTU - 48))
        if not (survival == 1 or self.random.random() < survival):
            return
        source = ClaAddress(sender.link_local, address.port, INTERFACE)
        receive = partial(BundleProtocolAgent.receive_datagram, protocol=protocol, source=source, data=data)
        arrivals = [arrival]
        if self.impairment:
            copies = self.impairment.apply(data, arrival, self.random, self.fault_counts)
            # The UDP checksum rejects a corrupted copy.
            arrivals = [time for time, copy in copies if copy == data]
        for time in arrivals:
            self.events.schedule(time, self.call_agent, receiver, receive)

    def _send_ospf(self, sender: SimNode, destination: str, data: bytes) -> None:
        events, links = self.events, self.limited_links
        is_ideal = not (self.loss or self.impairment)
        now, is_multicast = events.now, destination == ALL_SPF_ROUTERS
        if self._capture:
            far = None if is_multicast else sender.link_directions[destination][1].spec
            self._capture.write(now, ospf_frame(sender.spec, far, destination, data))
        if now >= sender.active_hops_until:
            _update_active_hops(sender, now)
        source = sender.link_local
        for link, receiver in sender.active_hops if is_multicast else (sender.link_directions[destination],):
            if (arrival := link.arrival(now)) is None:
                continue
            if links and (limited := links.get(sender.spec.number, receiver.spec.number)):
                on_sent = partial(self._propagate_ospf, receiver, source, destination, data)
                limited.send(len(data), True, on_sent)
            elif not is_ideal:
                self._propagate_ospf(receiver, source, destination, data, arrival)
            elif is_multicast and (known := receiver.known_hellos.get(data)) and known.address == source:
                receiver.repeats.append((arrival, next(events.serial), known, data))
            else:
                packet = (receiver, source, destination, data)
                heappush(events.heap, (arrival, next(events.serial), self._receive_ospf, packet))

    def _propagate_ospf(
        self, receiver: SimNode, source: str, destination: str, data: bytes, arrival: float
    ) -> None:
        if self.loss and self.random.random() < self.loss:
            return
        if self.impairment:
            for time, copy in self.impairment.apply(data, arrival, self.random, self.fault_counts):
                self.events.schedule(time, self._receive_ospf, receiver, source, destination, copy)
        else:
            self.events.schedule(arrival, self._receive_ospf, receiver, source, destination, data)

    def _send_diffusion(self, sender: RouterSpec, diffusion: Diffusion) -> None:
        """Send datagrams over the proximity network of a base station, its rovers and its sensors."""
        proximity, now = self._configs.proximity, self.events.now
        for address, data in diffusion.datagrams():
            receiver = proximity.at[address]
            if proximity.are_in_range(sender, receiver, now) and self._proximity_random.random() >= self.loss:
                packet = (self.find(receiver.name), proximity.addresses[sender.name], data)
                self.events.schedule(now + _PROXIMITY_DELAY_S, self._receive_diffusion, *packet)


def _update_active_hops(sender: SimNode, now: float) -> None:
    """Leave out the links that are down, so that each multicast does not have to try them."""
    up_times = [hop[0].down_until(now) for hop in sender.multicast_hops]
    sender.active_hops = [hop for hop, up in zip(sender.multicast_hops, up_times, strict=True) if up <= now]
    sender.active_hops_until = min([now + _ACTIVE_HOPS_REFRESH_S, *(up for up in up_times if up > now)])
