"""The channel's inner loop in Python, which moves frames between packet sockets and the links."""

import math
import os
import select
import socket
import struct
import time
from collections.abc import Callable, Iterable
from functools import partial

from spaceospf.daemon.clock import Clock
from spaceospf.lab.frames import ETHERTYPE, is_routing
from spaceospf.lab.links import Links, LinkSetup

SOL_PACKET = 263
_EVERY_PROTOCOL = 3
_PACKET_STATISTICS, _PACKET_VNET_HDR, _PACKET_IGNORE_OUTGOING = 6, 15, 23
_MAX_FRAME_BYTES = 66000

Tap = Callable[[float, bytes], None]
"""It is called with the time and the bytes of a frame that a router has sent."""


class PythonLoop:
    """`tap` gets the routing frames, and the others too if `taps_data` is true."""

    name = "python"

    def __init__(self, setup: LinkSetup, supervisor: int, tap: Tap | None, taps_data: bool) -> None:
        self.links, self._supervisor, self._tap, self._taps_data = Links(setup), supervisor, tap, taps_data
        self._overflowed = 0
        self._devices = {name: index for index, name in socket.if_nameindex()}
        ports = {wiring.in_port for wiring in setup.wirings}
        names = {index: name for name, index in self._devices.items() if index in ports}
        self._sockets: dict[int, tuple[socket.socket, int | None]] = {}
        self._send: dict[int, Callable[[bytes], object]] = {}
        if len(ports) > len({wiring.sender for wiring in setup.wirings}):
            # A veth for each link makes many ports. They share one socket, which is slower, because the kernel needs
            # milliseconds to open or close one.
            shared = open_packet_socket()
            self._sockets[shared.fileno()] = (shared, None)
            self._send = {index: partial(_send_on, shared, name) for index, name in names.items()}
        else:
            for index, name in names.items():
                port = open_packet_socket(name)
                self._sockets[port.fileno()], self._send[index] = (port, index), port.send
        self._poller = select.epoll()
        for descriptor in (*self._sockets, supervisor):
            self._poller.register(descriptor, select.EPOLLIN)
        # epoll's timeout is in milliseconds, which is too coarse for light times. So `select` does the waiting,
        # on a copy of the epoll descriptor, because it accepts only low descriptor numbers.
        self._waiter = [os.dup2(self._poller.fileno(), 0)]

    def run(self, clock: Clock, until: float) -> tuple[bool, float]:
        """Forward frames until the monotonic clock reads `until`, or the supervisor sends a message.

        The last pass is made at the time `until`, however late it is. Return whether there is a message,
        and the longest time by which a frame was late, in real seconds.
        """
        links, send, has_message, worst_lag = self.links, self._send, False, 0.0
        monotonic = -math.inf
        while not has_message and monotonic < until:
            if not (ready := self._poller.poll(0)):
                wait_s = min(until, clock.to_monotonic(links.next_due())) - time.monotonic()
                select.select(self._waiter, (), (), max(0.0, wait_s) if wait_s < math.inf else None)
                ready = self._poller.poll(0)
            now = clock.at(monotonic := min(until, time.monotonic()))
            for descriptor, _ in ready:
                if descriptor == self._supervisor:
                    has_message = True
                else:
                    self._receive(now, *self._sockets[descriptor])
            worst_lag = max(worst_lag, now - links.next_due())
            for _, port, frame in links.take_due(now):
                try:
                    send[port](frame)
                except OSError:
                    continue  # The receiving router's interface has been set down.
        return has_message, worst_lag / clock.speed

    def overflowed(self) -> int:
        self._overflowed += take_drops(each for each, _ in self._sockets.values())
        return self._overflowed

    def _receive(self, now: float, source: socket.socket, port: int | None) -> None:
        try:
            if port is None:
                frame, (device, *_) = source.recvfrom(_MAX_FRAME_BYTES)
                port = self._devices[device]
            else:
                frame = source.recv(_MAX_FRAME_BYTES)
        except OSError:
            return
        if self._tap and (self._taps_data or is_routing(frame)):
            self._tap(now, frame)
        self.links.offer(now, port, frame)


def open_packet_socket(device: str | None = None, receives: bool = True) -> socket.socket:
    """Open a socket for the frames that arrive on one device, or on every device."""
    protocol = 0 if device or not receives else socket.htons(_EVERY_PROTOCOL)
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)
    port.setsockopt(SOL_PACKET, _PACKET_VNET_HDR, 1)
    port.setsockopt(SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 << 20)
    port.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
    if device:
        port.bind((device, _EVERY_PROTOCOL))
    return port


def take_drops(sockets: Iterable[socket.socket]) -> int:
    """Return the number of frames for which these sockets have had no room since the last call."""
    return sum(struct.unpack("II", each.getsockopt(SOL_PACKET, _PACKET_STATISTICS, 8))[1] for each in sockets)


def _send_on(port: socket.socket, device: str, frame: bytes) -> None:
    port.sendto(frame, (device, int.from_bytes(frame[ETHERTYPE : ETHERTYPE + 2])))
