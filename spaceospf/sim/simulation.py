"""The event loop, the routers, and the frames between them. A seed decides everything."""

import math
import random
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from heapq import heappop, heappush
from ipaddress import IPv6Address
from itertools import count
from typing import Any

from msgspec import structs

from spaceospf.dtn.actions import ClaAddress, Send
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.formats.pcap import Capture
from spaceospf.model.cache import ResultCache
from spaceospf.model.events import LogEntry
from spaceospf.node.node import Node
from spaceospf.node.show import views
from spaceospf.ospf.wire.packets import ALL_SPF_ROUTERS
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.colonies import without_colonies
from spaceospf.scenario.configs import INTERFACE, MTU, Configs
from spaceospf.scenario.convergence import Convergence
from spaceospf.scenario.model import RouterSpec, Scenario
from spaceospf.scenario.report import SINCE_CONVERGENCE, CounterTotals, Probes, query_report, report
from spaceospf.scenario.surface import position
from spaceospf.scenario.traffic import BundleStream
from spaceospf.sim import applications
from spaceospf.sim.fault_injection import FrameImpairment
from spaceospf.sim.flows import Flows
from spaceospf.sim.frames import ospf_frame, udp_frame
from spaceospf.sim.sim_node import SimNode
from spaceospf.sim.surface import Surface

_BOOT_SPREAD_S = 0.05
_LOOK_AGAIN_S = 300.0


class _Status(dict[str, Any]):
    """`views.status`, of which each part is read when first asked for. Most checks fail on the first."""

    def __init__(self, node: Node) -> None:
        self._node = node

    def __missing__(self, name: str) -> Any:
        self[name] = views.STATUS[name](self._node)
        return self[name]


class Simulation:
    def __init__(
        self,
        scenario: Scenario,
        seed: int = 0,
        capture: Capture | None = None,
        on_log: Callable[[RouterSpec, LogEntry], None] | None = None,
        *,
        share_results: bool = True,
    ) -> None:
        if scenario.dtn and scenario.dtn.protocol == "tcp":  # There is no kernel here to speak it.
            scenario = replace(scenario, dtn=structs.replace(scenario.dtn, protocol="ltp"))
        scenario = without_colonies(scenario)
        self._seed, self._ranges = seed, scenario.ranges()
        self.scenario, self.now = scenario, scenario.start
        self.converged_at: float | None = None
        self.shortfalls = ["the run ended before the routers had started"]
        self._capture, self._on_log = capture, on_log
        self._random, self.loss = random.Random(seed), scenario.loss
        self.channel_model, self._configs = ChannelModel(scenario), Configs(scenario)
        self._convergence = Convergence(scenario, self.channel_model)
        self.probes = [Probes() for _ in scenario.flows]
        self.streams = BundleStream.all_of(scenario, self.probes)
        self._flows = Flows(self, self._at, self._random)
        self.weather: FrameImpairment | None = None
        self.mishaps: Counter[str] = Counter()
        self._cache = ResultCache() if share_results else None
        self._tally = CounterTotals()
        self._queue: list[tuple[float, int, Callable[..., None], tuple[Any, ...]]] = []
        self._serial = count()

        self.stations = {
            name: SimNode(member, member.link_local, offset_s=scenario.clock_offset_s(member))
            for name, member in scenario.members.items()
        }
        by_number = {station.member.number: station for station in self.stations.values()}
        for number, station in by_number.items():
            lanes = self.channel_model.lanes[number].items()
            station.lanes = {by_number[far].link_local: (lane, by_number[far]) for far, lane in lanes}
            station.in_earshot = [way for way in station.lanes.values() if way[0].carries_multicast]
            self._at(self.now + self._random.random() * _BOOT_SPREAD_S, self._follow_scenario, station)
        self.motes = {name: SimNode(mote.member, "") for name, mote in scenario.motes.items()}
        self._surface = Surface(self, self._at, seed)
        for station in self.motes.values():
            self._at(self.now, self._follow_scenario, station)
        for time, member in scenario.mishaps():
            self._at(time, self._follow_scenario, self.station(member.name))
        self._at(self.now + 2 * _BOOT_SPREAD_S, self._check_convergence)

    def station(self, name: str) -> SimNode:
        """A router's, a rover's or a sensor's."""
        return self.stations.get(name) or self.motes[name]

    def prefixes_of(self, member: RouterSpec) -> tuple[str, str]:
        """Those that a route to it may have: its own, and its part of its area's ranges or else nothing."""
        ranges = self._ranges.get(member.range_area or 0, ())
        return f"{member.address}/128", next((str(r) for r in ranges if IPv6Address(member.address) in r), "")

    def path(self, source: SimNode, goal: SimNode) -> list[SimNode]:
        """The routers that the tables lead to now, up to the goal, a dead end, or the first to come twice."""
        (own, whole), path = self.prefixes_of(goal.member), [source]
        while path[-1] is not goal and path[-1] not in path[:-1]:
            if not (way := path[-1].table.get(own) or path[-1].table.get(whole)):
                break
            path.append(way[1])
        return path

    def step_clock(self, station: SimNode, step_s: float) -> None:
        station.offset_s, station.wake_at = station.offset_s + step_s, math.inf
        if node := station.node:
            node.retime(self.now + station.offset_s, step_s)
            self.serve(station, node)

    def look_for_shortfalls(self, may_split: bool = False) -> list[str]:
        statuses = {s.member.number: _Status(s.node) for s in self.stations.values() if s.node}
        return self._convergence.shortfalls(statuses, self.now, may_split)

    def run_until(self, time: float) -> None:
        queue = self._queue
        while queue and queue[0][0] <= time:
            self.now, _, action, arguments = heappop(queue)
            action(*arguments)
        self.now = max(self.now, time)

    def finish(self) -> dict[str, Any]:
        """Run to the scenario's end, let the last probes land, and report."""
        self.run_until(self.scenario.end)
        last_chance = self.scenario.end + self.scenario.landing_s if self.streams else 0.0
        while (
            any(stream.in_flight for stream in self.streams)
            and self._queue
            and self._queue[0][0] < last_chance
        ):
            self.run_until(self._queue[0][0])
        for station in (*self.stations.values(), *self.motes.values()):
            if station.node:
                self._tally.add(station.member.number, views.counted(station.node))
        while self._flows.probes_in_flight:
            self.run_until(self._queue[0][0])
        result = report(self.scenario, self.channel_model, self.converged_at, self.probes, self._tally)
        return result | query_report(self.scenario, self._surface.answers, self._tally)

    def serve(self, station: SimNode, node: Node) -> None:
        """Carry out what a node asks for after it was called."""
        if agent := node.dtn:
            self._serve_agent(station, agent)
        if node.diffusion and node.diffusion.has_datagrams:
            self._surface.transmit(station.member, node.diffusion)
        for _, destination, data in node.datagrams():
            self._transmit(station, destination, data)
        for prefix, hop in node.route_changes().items():
            if hop is None:
                del station.table[prefix]
            else:
                station.table[prefix] = station.lanes[hop.address]
        if node.log.entries:
            for entry in node.log_entries():
                if self._on_log:
                    self._on_log(station.member, entry)
        if (wake_at := node.next_timer()) < station.wake_at:
            station.wake_at = wake_at
            due = max(self.now, wake_at - station.offset_s)
            station.alarms += 1
            heappush(self._queue, (due, next(self._serial), self._wake, (station, station.alarms)))

    def call(self, station: SimNode, action: Callable[[BundleProtocolAgent], None]) -> None:
        """Do something on a router's bundle agent, if the router is alive."""
        if (node := station.node) and node.dtn:
            node.set_time(self.now + station.offset_s)
            action(node.dtn)
            self.serve(station, node)

    def _serve_agent(self, station: SimNode, agent: BundleProtocolAgent) -> None:
        while batch := agent.next_batch():
            agent.batch_written(station.disk.write(batch))
        for order in agent.take_actions():
            assert isinstance(order, Send)
            protocol, place, data = order
            lane, receiver = station.lanes[place.host]
            if self._capture:
                self._capture.write(
                    self.now, udp_frame(station.member, receiver.member, place.port, data), True
                )
            # A datagram that is larger than the MTU is lost with any of its fragments.
            survives = (1 - self.loss) ** math.ceil(len(data) / (MTU - 48))
            if (arrival := lane.arrival(self.now)) is not None and (
                survives == 1 or self._random.random() < survives
            ):
                source = ClaAddress(station.link_local, place.port, INTERFACE)
                hear = partial(
                    BundleProtocolAgent.receive_datagram, protocol=protocol, source=source, data=data
                )
                copies = (
                    self.weather.spoil(data, arrival, self._random, self.mishaps) if self.weather else None
                )
                # UDP's checksum drops one that is corrupted.
                for time in [arrival] if copies is None else [time for time, copy in copies if copy == data]:
                    self._at(time, self.call, receiver, hear)

    def _at(self, time: float, action: Callable[..., None], *arguments: object) -> None:
        heappush(self._queue, (time, next(self._serial), action, arguments))

    def _follow_scenario(self, station: SimNode) -> None:
        """Start, kill or steer a router, whichever the scenario now calls for."""
        member, node, now = station.member, station.node, self.now + station.offset_s
        if not self.scenario.is_alive(member, self.now):
            if node:
                self._tally.add(member.number, node.log.counters)
            station.node, station.wake_at, station.table = None, math.inf, {}
            return
        if node is None:
            config, seed = (
                self._configs.for_member(member, self.now),
                hash((self._seed, member.number, self.now)),
            )
            station.node = node = Node(config, now, cache=self._cache, store=station.disk, seed=seed)
            for stream in self.streams:
                if stream.flow.destination.number == member.number and node.dtn:
                    applications.listen(stream, node.dtn, partial(self._soon, station, node))
            if node.config.interface:
                node.interface_up(now, INTERFACE, station.link_local, MTU)
        elif member.name in self.motes:
            node.move(now, position(member, self.now))
        elif (trajectory := member.trajectory(self.now)) and any(
            since == self.now for since, _ in member.course
        ):
            node.set_trajectory(now, trajectory)
        self.serve(station, node)

    def _soon(self, station: SimNode, node: Node, action: Callable[[], None]) -> None:
        self._at(self.now, self.call, station, lambda _: action() if station.node is node else None)

    def _wake(self, station: SimNode, alarm: int) -> None:
        if station.node and station.alarms == alarm and station.wake_at < math.inf:
            wake_at, station.wake_at = station.wake_at, math.inf
            station.node.handle_timer(max(self.now + station.offset_s, wake_at))
            self.serve(station, station.node)

    def _transmit(self, station: SimNode, destination: str, data: bytes) -> None:
        now, loss = self.now, self.loss
        is_multicast = destination == ALL_SPF_ROUTERS
        if self._capture:
            far = None if is_multicast else station.lanes[destination][1].member
            self._capture.write(now, ospf_frame(station.member, far, destination, data))
        if now >= station.in_view_until:
            rises = [way[0].down_until(now) for way in station.in_earshot]
            station.in_view = [
                way for way, rise in zip(station.in_earshot, rises, strict=True) if rise <= now
            ]
            station.in_view_until = min([now + _LOOK_AGAIN_S, *(rise for rise in rises if rise > now)])
        for lane, receiver in station.in_view if is_multicast else (station.lanes[destination],):
            arrival = lane.arrival(now)
            if arrival is None or (loss and self._random.random() < loss):
                continue
            if self.weather:
                for time, spoilt in self.weather.spoil(data, arrival, self._random, self.mishaps):
                    self._at(time, self._deliver, receiver, station.link_local, destination, spoilt)
            else:
                packet = (receiver, station.link_local, destination, data)
                heappush(self._queue, (arrival, next(self._serial), self._deliver, packet))

    def _deliver(self, station: SimNode, source: str, destination: str, data: bytes) -> None:
        node = station.node
        if node and node.receive(self.now + station.offset_s, INTERFACE, source, destination, data):
            self.serve(station, node)

    def _check_convergence(self) -> None:
        self.shortfalls = self.look_for_shortfalls()
        if self.shortfalls:
            self._at(self.now + max(0.1, (self.now - self.scenario.start) / 20), self._check_convergence)
        elif self.now < self.scenario.end:
            self.converged_at = self.now
            for station in self.stations.values():
                if station.node:
                    self._tally.subtract(station.member.number, station.node.log.counters, SINCE_CONVERGENCE)
            self._surface.begin_queries()
            self._flows.begin()
