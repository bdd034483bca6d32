"""The channel emulator, which delays and drops frames as the physical links would.

The sender of a dropped frame is never notified.
"""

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
from spaceospf.lab.antennas import PlanReader
from spaceospf.lab.network import port_name
from spaceospf.ospf.wire.packets import PROTOCOL
from spaceospf.scenario.channel_model import ChannelModel, LinkDirection
from spaceospf.scenario.model import Scenario

_PLAN_POLL_S = 0.02
_ETHERTYPE_IPV6 = 0x86DD
_SOL_PACKET, _PACKET_STATISTICS, _PACKET_VNET_HDR = 263, 6, 15
# A veth offloads checksums and segmentation. The virtio-net header, which has this length, carries the offload
# state across the channel.
_VNET = 10
_NEXT_HEADER, _PAYLOAD, _FRAGMENT = _VNET + 20, _VNET + 54, 44

_Send = Callable[[bytes], object]
_Links = dict[bytes, tuple[LinkDirection, bool, _Send]]
"""The links that leave one port, by the MAC address of the far end.

Each value holds the link direction, whether it carries multicast, and the function that delivers a frame.
"""


class Channel:
    """Forwards frames between the routers' veths.

    It answers each message from the supervisor with its statistics. Such a message may also carry a new clock.
    """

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
        self._ports: dict[int, tuple[socket.socket, _Links | None]] = {}
        self._links: dict[str, _Links] = {}

        routers = {router.number: router for router in scenario.routers.values()}
        channel_model = ChannelModel(scenario)
        directions = channel_model.link_directions
        self._antenna_plans, self._plans_read_at = PlanReader(scenario, channel_model, veth_per_link), 0.0
        for direction in (direction for own in directions.values() for direction in own.values()):
            direction.arrival(clock.now())
        if veth_per_link:
            # All veths share one socket, because the kernel needs milliseconds to open or close one.
            shared = _open_port(None)
            self._ports[shared.fileno()] = (shared, None)
            for here, there in ((routers[a], routers[b]) for a in directions for b in directions[a]):
                send = partial(_send_on, shared, port_name(there, here))
                self._links[port_name(here, there)] = {
                    there.mac: (directions[here.number][there.number], True, send)
                }
        else:
            sockets = {number: _open_port(port_name(router)) for number, router in routers.items()}
            for number, port in sockets.items():
                links: _Links = {
                    routers[far].mac: (direction, direction.carries_multicast, sockets[far].send)
                    for far, direction in directions[number].items()
                }
                self._ports[port.fileno()] = (port, links)

    def run(self) -> None:
        poller, in_flight = select.epoll(), self._in_flight
        for descriptor in (*self._ports, self._supervisor.socket.fileno()):
            poller.register(descriptor, select.EPOLLIN)
        # epoll's timeout is in milliseconds, which is too coarse for light times. So `select` does the waiting,
        # on a copy of the epoll descriptor, because it accepts only low descriptor numbers.
        waiter = [os.dup2(poller.fileno(), 0)]
        while True:
            ready = poller.poll(0)
            if not ready:
                select.select(
                    waiter, (), (), max(0.0, in_flight[0][0] - time.monotonic()) if in_flight else None
                )
            for descriptor, _ in ready:
                if descriptor in self._ports:
                    self._receive_frame(*self._ports[descriptor])
                else:
                    self._answer_supervisor()
            now = time.monotonic()
            if self._antenna_plans.is_needed and now > self._plans_read_at + _PLAN_POLL_S:
                self._plans_read_at = now
                self._antenna_plans.catch_up()
            if in_flight and now - in_flight[0][0] > self._worst_lag_s:
                self._worst_lag_s = now - in_flight[0][0]
            while in_flight and in_flight[0][0] <= now:
                _, _, send, frame = heappop(in_flight)
                try:
                    send(frame)
                except OSError:
                    continue  # The receiving router's interface has been set down.

    def _receive_frame(self, port: socket.socket, links: _Links | None) -> None:
        """Read one frame, and schedule its arrival on each link that carries it."""
        try:
            if links is None:
                frame, (device, *_) = port.recvfrom(66000)
                links = self._links[device]
                if (
                    _is_bundle(frame) is False
                ):  # Stock routers report no counters, so count their packets here.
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
        for direction, carries_multicast, far in (
            links.values() if mac[0] & 1 else (links[mac],) if mac in links else ()
        ):
            arrival = direction.arrival(now) if carries_multicast or not mac[0] & 1 else None
            if arrival is not None and not (self._loss and random.random() < self._loss):
                self._frames += 1
                heappush(self._in_flight, (self._clock.to_monotonic(arrival), self._frames, far, frame))

    def _answer_supervisor(self) -> None:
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
    """Open a packet socket on one device, or on every device if `name` is None."""
    protocol = 0 if name else socket.htons(_ETHERTYPE_IPV6)
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    port.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    if name:
        port.bind((name, _ETHERTYPE_IPV6))
    return port


def _is_bundle(frame: bytes) -> bool | None:
    """Return True for a frame of a convergence layer, False for an OSPF frame, and None for any other."""
    protocol, start = int.from_bytes(frame[_NEXT_HEADER : _NEXT_HEADER + 1]), _PAYLOAD
    if protocol == _FRAGMENT:  # Only the first fragment has port numbers, so accept every UDP fragment.
        return {PROTOCOL: False, socket.IPPROTO_UDP: True}.get(int.from_bytes(frame[start : start + 1]))
    if protocol in (socket.IPPROTO_TCP, socket.IPPROTO_UDP):
        ports = {int.from_bytes(frame[at : at + 2]) for at in (start, start + 2)}
        return True if ports & set(PORTS.values()) else None
    return False if protocol == PROTOCOL else None
