"""Delays and drops frames as the physical network would. It never says that it dropped one."""

import os
import random
import select
import socket
import struct
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from heapq import heappop, heappush

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.dtn.config import PORTS
from spaceospf.formats.pcap import Capture
from spaceospf.lab.network import port_name
from spaceospf.ospf.wire.packets import PROTOCOL
from spaceospf.scenario.channel_model import ChannelModel, LinkDirection
from spaceospf.scenario.model import Scenario

_ETHERTYPE_IPV6 = 0x86DD
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_VNET_HDR = 263, 6, 15
# veth leaves checksums and segmentation to the receiver. This header carries that promise across the channel.
_VNET = 10
_NEXT_HEADER, _PAYLOAD, _FRAGMENT = _VNET + 20, _VNET + 54, 44

_Send = Callable[[bytes], object]
_Ways = dict[bytes, tuple[LinkDirection, bool, _Send]]
"""From one port, by the far end's MAC address: the lane, whether multicast takes it, and how to deliver."""


class Channel:
    """Answers each message from the supervisor with its statistics. A message may carry a new clock."""

    def __init__(
        self,
        scenario: Scenario,
        clock: Clock,
        supervisor: SyncClient,
        capture: Capture | None,
        veth_per_link: bool,
    ) -> None:
        self._clock, self._supervisor, self._capture, self._loss = clock, supervisor, capture, scenario.loss
        self._next_clock: Clock | None = None
        self._in_flight: list[tuple[float, int, _Send, bytes]] = []
        self._frames = self._overflowed = 0
        self._worst_lag_s = 0.0
        self._ospf: Counter[str] = Counter()
        self._ports: dict[int, tuple[socket.socket, _Ways | None]] = {}
        self._links: dict[str, _Ways] = {}

        members = {member.number: member for member in scenario.members.values()}
        lanes = ChannelModel(scenario).lanes
        for lane in (lane for own in lanes.values() for lane in own.values()):
            lane.arrival(clock.now())
        if veth_per_link:
            # One socket serves them all, since opening or closing one takes the kernel milliseconds.
            shared = _open_port(None)
            self._ports[shared.fileno()] = (shared, None)
            for here, there in ((members[a], members[b]) for a in lanes for b in lanes[a]):
                send = partial(_send_on, shared, port_name(there, here))
                self._links[port_name(here, there)] = {
                    there.mac: (lanes[here.number][there.number], True, send)
                }
        else:
            sockets = {number: _open_port(port_name(member)) for number, member in members.items()}
            for number, port in sockets.items():
                ways: _Ways = {
                    members[far].mac: (lane, lane.carries_multicast, sockets[far].send)
                    for far, lane in lanes[number].items()
                }
                self._ports[port.fileno()] = (port, ways)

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
                _, _, send, frame = heappop(in_flight)
                try:
                    send(frame)
                except OSError:
                    continue  # Someone has set that router's interface down.

    def _take(self, port: socket.socket, ways: _Ways | None) -> None:
        try:
            if ways is None:
                frame, (device, *_) = port.recvfrom(66000)
                ways = self._links[device]
                if _is_bundle(frame) is False:  # Stock routers cannot be asked what they have sent.
                    size, is_hello = len(frame) - _PAYLOAD, frame[_PAYLOAD : _PAYLOAD + 2] == b"\3\1"
                    self._ospf.update(packets=1, bytes=size, hello_bytes=size * is_hello)
            else:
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
        for lane, carries_multicast, far in (
            ways.values() if mac[0] & 1 else (ways[mac],) if mac in ways else ()
        ):
            arrival = lane.arrival(now) if carries_multicast or not mac[0] & 1 else None
            if arrival is not None and not (self._loss and random.random() < self._loss):
                self._frames += 1
                heappush(self._in_flight, (self._clock.to_monotonic(arrival), self._frames, far, frame))

    def _answer(self) -> None:
        if clock := self._supervisor.receive():
            self._next_clock = Clock(*clock)
        for port, _ in self._ports.values():
            self._overflowed += struct.unpack("II", port.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))[1]
        self._supervisor.send(
            {
                "frames": self._frames,
                "overflowed": self._overflowed,
                "worst_lag": round(self._worst_lag_s, 4),
                "ospf": self._ospf,
            }
        )


def _send_on(port: socket.socket, device: str, frame: bytes) -> None:
    port.sendto(frame, (device, _ETHERTYPE_IPV6))


def _open_port(name: str | None) -> socket.socket:
    """None listens on every device."""
    protocol = 0 if name else socket.htons(_ETHERTYPE_IPV6)
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    if name:
        port.bind((name, _ETHERTYPE_IPV6))
    return port


def _is_bundle(frame: bytes) -> bool | None:
    """True for a convergence layer's frame, False for OSPF's, and None for any other."""
    protocol, start = int.from_bytes(frame[_NEXT_HEADER : _NEXT_HEADER + 1]), _PAYLOAD
    if protocol == _FRAGMENT:  # Only the first fragment has ports, so all of UDP's are taken.
        return {PROTOCOL: False, socket.IPPROTO_UDP: True}.get(int.from_bytes(frame[start : start + 1]))
    if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        ports = {int.from_bytes(frame[at : at + 2]) for at in (start, start + 2)}
        return True if ports & set(PORTS.values()) else None
    return False if protocol == PROTOCOL else None
