"""The IP traffic generator. It sends each IP flow's probes as UDP through the kernels, and counts the arrivals."""

import contextlib
import math
import selectors
import socket
import struct
import time
from dataclasses import dataclass

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import linux
from spaceospf.scenario.model import Flow, Scenario
from spaceospf.scenario.report import Probes

MAX_PER_REAL_SECOND = {"ip": 2000, "bundle": 100}
"""The probe rates that the lab can carry easily, over paths of about ten hops."""

_NUMBER = struct.Struct("!Q")


@dataclass(slots=True)
class _Stream:
    sender: socket.socket
    receiver: socket.socket
    address: tuple[str, int]
    spacing_s: float
    due: float
    probes: Probes


def rate_divisor(scenario: Scenario, speed: float, kind: str) -> float:
    """Return the number by which the rates of one kind of flow must be divided to stay within the limit."""
    rates = (min(flow.per_second * speed, flow.count) for flow in scenario.flows if flow.kind == kind)
    return max(1.0, sum(rates) / MAX_PER_REAL_SECOND[kind])


def answer_supervisor(supervisor: SyncClient, probes: list[Probes]) -> bool:
    """Answer one request from the supervisor, and return whether the generator should continue.

    The answer to "progress" is the number of probes sent and delivered. The answer to "finish" is their times.
    """
    if should_continue := supervisor.receive() == "progress":
        supervisor.send([sum(len(each.times) for each in probes), sum(each.arrivals for each in probes)])
    else:
        supervisor.send(
            [(bytes(each.times), bytes(each.delays), each.refused, each.promises) for each in probes]
        )
    return bool(should_continue)


class IpTraffic:
    def __init__(
        self, scenario: Scenario, clock: Clock, namespaces: dict[int, int], supervisor: SyncClient
    ) -> None:
        self._clock, self._end, self._supervisor = clock, scenario.end, supervisor
        self._selector = selectors.DefaultSelector()
        self._selector.register(supervisor.socket, selectors.EVENT_READ)
        divisor, self._probes = rate_divisor(scenario, clock.speed, "ip"), [Probes() for _ in scenario.flows]
        self._streams = [
            self._open(flow, namespaces, divisor / flow.per_second, probes)
            for flow, probes in zip(scenario.flows, self._probes, strict=True)
            if flow.kind == "ip"
        ]

    def run(self) -> None:
        while True:
            due = min((stream.due for stream in self._streams), default=math.inf)
            wait_s = self._clock.to_monotonic(due) - time.monotonic() if due < self._end else None
            for key, _ in self._selector.select(wait_s):
                if key.data:
                    self._collect(key.data)
                elif not answer_supervisor(self._supervisor, self._probes):
                    return
            for stream in self._streams:
                while stream.due < self._end and stream.due <= (now := self._clock.now()):
                    stream.due += stream.spacing_s
                    # Without a route the kernel refuses the probe, and it is lost like any other.
                    with contextlib.suppress(OSError):
                        stream.sender.sendto(_NUMBER.pack(stream.probes.sent(now)), stream.address)

    def _open(self, flow: Flow, namespaces: dict[int, int], spacing_s: float, probes: Probes) -> _Stream:
        ends = []
        for router in flow.ends:
            with linux.inside(namespaces[router.number]):
                end = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
            # In real time, a hop limit of 64 lets a probe survive the loop that a router causes when it is almost
            # a second late. A fast clock shortens that time, so the limit grows with the speed.
            end.setsockopt(
                socket.IPPROTO_IPV6,
                socket.IPV6_UNICAST_HOPS,
                min(255, round(64 * max(1.0, self._clock.speed))),
            )
            end.bind((router.address, 0))
            ends.append(end)
        stream = _Stream(ends[0], ends[1], ends[1].getsockname()[:2], spacing_s, self._clock.instant, probes)
        self._selector.register(stream.receiver, selectors.EVENT_READ, stream)
        return stream

    def _collect(self, stream: _Stream) -> None:
        with contextlib.suppress(OSError, struct.error, IndexError):
            while True:
                stream.probes.arrived(_NUMBER.unpack(stream.receiver.recv(64))[0], self._clock.now())
