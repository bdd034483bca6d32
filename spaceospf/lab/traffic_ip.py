"""The IP traffic generator. It sends each IP flow's probes as UDP through the kernels, and counts the arrivals."""

import contextlib
import math
import selectors
import socket
import struct
import time
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from heapq import heapreplace

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import linux
from spaceospf.lab.frames import IPV4_PADDING, Probe
from spaceospf.lab.shared_clock import SharedClock, open_selector, select_until
from spaceospf.scenario.limits import PROBE_BYTES
from spaceospf.scenario.model import Flow, Scenario
from spaceospf.scenario.report import Probes

MAX_PER_REAL_SECOND = {"ip": 2000, "bundle": 100}
"""The probe rates that the lab can carry easily, over paths of about ten hops."""

_MAX_BURST = 256
_ENOUGH_PROBES = 1000
_MAX_LOAD_PER_REAL_SECOND = 10_000
"""The limit if an IP flow has a size or a bit rate. Its purpose is to load the links, so its rate matters."""


@dataclass(slots=True)
class _Stream:
    """The times at which probes are due are counted from the start of the scenario."""

    index: int
    size: int
    sender: socket.socket
    receiver: socket.socket
    address: tuple[str, int]
    padding: bytes
    spacing_s: float
    first_due: float
    probes: Probes

    def due(self, number: int) -> float:
        return self.first_due + number * self.spacing_s


def rate_divisor(scenario: Scenario, clock: Clock, kind: str) -> float:
    """Return the number by which the rates of one kind of flow must be divided to stay within the limit.

    A shared clock can slow down instead, and does so where fewer probes would change the mean delay.
    """
    flows = [flow for flow in scenario.flows if flow.kind == kind]
    rate = sum(min(flow.per_second * clock.speed, flow.count) for flow in flows)
    is_load = kind == "ip" and any(flow.size > PROBE_BYTES for flow in flows)
    divisor = rate / (_MAX_LOAD_PER_REAL_SECOND if is_load else MAX_PER_REAL_SECOND[kind])
    if isinstance(clock, SharedClock):
        fewest = min((flow.per_second * scenario.duration_s for flow in flows), default=0.0)
        divisor = 1.0 if is_load else min(divisor, fewest / _ENOUGH_PROBES)
    return max(1.0, divisor)


def answer_supervisor(supervisor: SyncClient, probes: list[Probes], stop: Callable[[], None]) -> bool:
    """Answer one request from the supervisor, and return whether the generator should continue.

    The answer to "progress" is the number of probes sent and delivered. "stop" has the same answer, and ends the
    sending. The answer to "finish" is the times of the probes.
    """
    if (request := supervisor.receive()) == "stop":
        stop()
    if should_continue := request != "finish":
        supervisor.send([sum(len(each.times) for each in probes), sum(each.arrivals for each in probes)])
    else:
        supervisor.send(
            [(bytes(each.times), bytes(each.delays), each.refused, each.promises) for each in probes]
        )
    return bool(should_continue)


class IpTraffic:
    """The delays in its `Probes` are by the lab's clock.

    After those, it sends the supervisor the modeled delays, and the real time that each probe took.
    """

    def __init__(
        self, scenario: Scenario, clock: Clock, namespaces: dict[int, int], supervisor: SyncClient
    ) -> None:
        self._clock, self._supervisor = clock, supervisor
        self._start, self._duration_s = scenario.start, scenario.duration_s
        self._selector = open_selector(clock)
        self._selector.register(supervisor.socket, selectors.EVENT_READ)
        divisor, self._probes = rate_divisor(scenario, clock, "ip"), [Probes() for _ in scenario.flows]
        self._modeled_delays = [array("d") for _ in scenario.flows]
        self._sent_at = [array("d") for _ in scenario.flows]
        self._real_delays = [array("d") for _ in scenario.flows]
        self._streams = [
            self._open(index, flow, namespaces, divisor / flow.per_second)
            for index, flow in enumerate(scenario.flows)
            if flow.kind == "ip"
        ]

    def run(self) -> None:
        schedule = [(stream.first_due, stream.index, stream) for stream in self._streams]
        while True:
            due = schedule[0][0]
            wake_at = self._start + due if due < self._duration_s else math.inf
            for key, _ in select_until(self._selector, self._clock, wake_at):
                if key.data:
                    self._collect(key.data)
                elif not answer_supervisor(self._supervisor, self._probes, self._stop):
                    for measured in (self._modeled_delays, self._real_delays):
                        self._supervisor.send([bytes(delays) for delays in measured])
                    return
            # Probes that are late still leave in the order in which they were due, so that they queue as they should.
            for _ in range(_MAX_BURST):
                (due, index, stream), now = schedule[0], self._clock.now()
                if due >= self._duration_s or self._start + due > now:
                    break
                number = stream.probes.sent(now)
                self._modeled_delays[index].append(math.nan)
                self._real_delays[index].append(math.nan)
                self._sent_at[index].append(time.monotonic())
                heapreplace(schedule, (stream.due(number + 1), index, stream))
                # Without a route the kernel refuses the probe, and it is lost like any other.
                with contextlib.suppress(OSError):
                    payload = stream.padding + Probe(index, number, stream.size, due).pack()
                    stream.sender.sendto(payload, stream.address)

    def _stop(self) -> None:
        self._duration_s = -math.inf

    def _open(self, index: int, flow: Flow, namespaces: dict[int, int], spacing_s: float) -> _Stream:
        ends = []
        family, hop_limit_option = (
            (socket.AF_INET, (socket.IPPROTO_IP, socket.IP_TTL))
            if flow.ipv4
            else (socket.AF_INET6, (socket.IPPROTO_IPV6, socket.IPV6_UNICAST_HOPS))
        )
        for router in flow.ends:
            with linux.inside(namespaces[router.number]):
                end = socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            # In real time, a hop limit of 64 lets a probe survive the loop that a router causes when it is almost
            # a second late. A fast clock shortens that time, so the limit grows with the speed.
            end.setsockopt(*hop_limit_option, min(255, round(64 * max(1.0, self._clock.speed))))
            end.bind((router.ipv4_address if flow.ipv4 else router.address, 0))
            ends.append(end)
        address, first_due = ends[1].getsockname()[:2], self._clock.instant - self._start
        padding = IPV4_PADDING * flow.ipv4
        stream = _Stream(
            index, flow.size, ends[0], ends[1], address, padding, spacing_s, first_due, self._probes[index]
        )
        self._selector.register(stream.receiver, selectors.EVENT_READ, stream)
        return stream

    def _collect(self, stream: _Stream) -> None:
        with contextlib.suppress(OSError, struct.error, IndexError):
            while True:
                probe = Probe.unpack(stream.receiver.recv(64), len(stream.padding))
                stream.probes.arrived(probe.number, self._clock.now())
                self._modeled_delays[stream.index][probe.number] = probe.time - stream.due(probe.number)
                sent_at = self._sent_at[stream.index][probe.number]
                self._real_delays[stream.index][probe.number] = time.monotonic() - sent_at
