"""Delays and drops frames as the physical network would. It never says that it dropped one."""

import os
import random
import select
import socket
import struct
import time
from heapq import heappop, heappush

from spaceospf.daemon.client import Conversation
from spaceospf.daemon.clock import Clock
from spaceospf.dtn.config import PORTS
from spaceospf.formats.pcap import Capture
from spaceospf.lab.network import port_name
from spaceospf.ospf.wire.packets import PROTOCOL
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.truth import Lane, Truth

_ETHERTYPE_IPV6 = 0x86DD
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_VNET_HDR = 263, 6, 15
# veth leaves checksums and segmentation to the receiver. This header carries that promise across the channel.
_VNET = 10
_NEXT_HEADER, _FRAGMENT = _VNET + 20, 44


class Channel:
    """Answers each message from the supervisor with its statistics. A message may carry a new clock."""

    def __init__(
        self, scenario: Scenario, clock: Clock, supervisor: Conversation, capture: Capture | None
    ) -> None:
        self._clock, self._supervisor, self._capture, self._loss = clock, supervisor, capture, scenario.loss
        self._next_clock: Clock | None = None
        self._in_flight: list[tuple[float, int, socket.socket, bytes]] = []
        self._frames = self._overflowed = 0
        self._worst_lag_s = 0.0

        members = {member.number: member for member in scenario.members.values()}
        sockets = {number: _open_port(port_name(member)) for number, member in members.items()}
        self._ports: dict[int, tuple[socket.socket, dict[bytes, tuple[Lane, socket.socket]]]] = {}
        for number, lanes in Truth(scenario).lanes.items():
            for lane in lanes.values():
                lane.arrival(clock.now())
            ways = {members[far].mac: (lane, sockets[far]) for far, lane in lanes.items()}
            self._ports[sockets[number].fileno()] = (sockets[number], ways)

    def run(self) -> None:
        poller, in_flight = select.epoll(), self._in_flight
        for descriptor in (*self._ports, self._supervisor.socket.fileno()):
            poller.register(descriptor, select.EPOLLIN)
        # epoll counts in milliseconds, too coarse for light times. `select` takes only low descriptors.
        waiter = [os.dup2(poller.fileno(), 0)]
        while True:
            ready = poller.poll(0)
            if not ready:
                select.select(
                    waiter, (), (), max(0.0, in_flight[0][0] - time.monotonic()) if in_flight else None
                )
            for descriptor, _ in ready:
                if descriptor in self._ports:
                    self._take(*self._ports[descriptor])
                else:
                    self._answer()
            now = time.monotonic()
            if in_flight and now - in_flight[0][0] > self._worst_lag_s:
                self._worst_lag_s = now - in_flight[0][0]
            while in_flight and in_flight[0][0] <= now:
                _, _, port, frame = heappop(in_flight)
                try:
                    port.send(frame)
                except OSError:
                    continue  # Someone has set that router's interface down.

    def _take(self, port: socket.socket, ways: dict[bytes, tuple[Lane, socket.socket]]) -> None:
        try:
            frame = port.recv(66000)
        except OSError:
            return
        if self._next_clock and time.monotonic() >= self._next_clock.monotonic:
            self._clock, self._next_clock, self._worst_lag_s = self._next_clock, None, 0.0
        now = self._clock.now()
        if self._capture and (is_bundle := _is_bundle(frame)) is not None:
            self._capture.write(now, frame[_VNET:], is_bundle)
            self._capture.flush()
        mac = frame[_VNET : _VNET + 6]
        for lane, far in ways.values() if mac[0] & 1 else (ways[mac],) if mac in ways else ():
            arrival = lane.arrival(now) if lane.carries_multicast or not mac[0] & 1 else None
            if arrival is not None and not (self._loss and random.random() < self._loss):
                self._frames += 1
                heappush(self._in_flight, (self._clock.to_monotonic(arrival), self._frames, far, frame))

    def _answer(self) -> None:
        if clock := self._supervisor.receive():
            self._next_clock = Clock(*clock)
        for port, _ in self._ports.values():
            self._overflowed += struct.unpack("II", port.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
        self._supervisor.send(
            {"frames": self._frames, "overflowed": self._overflowed, "worst_lag": round(self._worst_lag_s, 4)}
        )


def _open_port(name: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    port.bind((name, _ETHERTYPE_IPV6))
    return port


def _is_bundle(frame: bytes) -> bool | None:
    """True for a convergence layer's frame, False for OSPF's, and None for any other."""
    protocol, start = int.from_bytes(frame[_NEXT_HEADER : _NEXT_HEADER + 1]), _VNET + 54
    if protocol == _FRAGMENT:  # Only the first fragment has ports, so all of UDP's are taken.
        return {PROTOCOL: False, socket.IPPROTO_UDP: True}.get(int.from_bytes(frame[start : start + 1]))
    if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        ports = {int.from_bytes(frame[at : at + 2]) for at in (start, start + 2)}
        return True if ports & set(PORTS.values()) else None
    return False if protocol == PROTOCOL else None
