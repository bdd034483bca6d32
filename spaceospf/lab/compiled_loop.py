"""Sets up the channel's compiled inner loop. Importing this fails if the extension has not been built."""

import ctypes
import mmap
import socket
import struct

from spaceospf.daemon.clock import Clock
from spaceospf.lab._compiled import Links
from spaceospf.lab.frames import ETHERNET, ETHERTYPE, ETHERTYPE_IPV6, NEXT_HEADER, PAYLOAD
from spaceospf.lab.links import LinkSetup
from spaceospf.lab.python_loop import SOL_PACKET, Tap, open_packet_socket, take_drops
from spaceospf.ospf.wire.packets import PROTOCOL
from spaceospf.scenario.transmitter import MIN_ROUTING_QUEUE_BYTES

_PACKET_RX_RING, _PACKET_COPY_THRESH, _PACKET_VERSION, _TPACKET_V2 = 5, 7, 10, 1
_PACKET_QDISC_BYPASS, _SO_ATTACH_FILTER = 20, 26
_SLOT_BYTES, _BLOCK_BYTES, _RING_BYTES = 2048, 1 << 16, 16 << 20
_LOAD_HALFWORD, _LOAD_BYTE, _JUMP_IF_EQUAL, _RETURN = 0x28, 0x30, 0x15, 0x06


def compiled_links(setup: LinkSetup) -> Links:
    model, start, wirings = setup.model, setup.start, setup.wirings

    def piece_at(index: int, time: float) -> tuple[float, float, float, float, float]:
        direction = model.link_directions[wirings[index].sender][wirings[index].receiver]
        first, last, delay, slope, deadline = direction.piece_at(start + time)
        return first - start, last - start, delay, slope, deadline - start

    def limits_at(index: int, time: float) -> tuple[float, int, int, float, float]:
        limits, until = model.link_limits(*wirings[index][:2], start + time)
        routing_bytes = max(limits.queue_bytes, MIN_ROUTING_QUEUE_BYTES)
        return limits.rate_bps, limits.queue_bytes, routing_bytes, limits.error_rate, until - start

    rows = [(w.in_port, w.out_port, w.mac, w.carries_multicast, w[:2] in model.limited) for w in wirings]
    port_count = 1 + max((wiring.in_port for wiring in wirings), default=0)
    return Links(rows, port_count, piece_at, limits_at, setup.loss, setup.random, setup.on_probe_drop)


class CompiledLoop:
    """It has the methods of `PythonLoop`. OSPF has its own ring, so that a flood of data cannot crowd it out."""

    name = "compiled"

    def __init__(self, setup: LinkSetup, supervisor: int, tap: Tap | None, taps_data: bool) -> None:
        self.links, self._supervisor = compiled_links(setup), supervisor
        self._model, self._model_version = setup.model, setup.model.version
        self._overflowed = 0
        self._sockets = routing, data = open_packet_socket(), open_packet_socket()
        self._routing = (routing.fileno(), _map_ring(routing, for_ospf=True), tap)
        self._data = (data.fileno(), _map_ring(data, for_ospf=False), tap if taps_data else None)
        self._sender = open_packet_socket(receives=False)
        self._sender.setsockopt(SOL_PACKET, _PACKET_QDISC_BYPASS, 1)

    def run(self, clock: Clock, until: float) -> tuple[bool, float]:
        if self._model.version != self._model_version:
            self._model_version = self._model.version
            self.links.forget_geometry()
        line, sender = (clock.monotonic, clock.instant, clock.speed), self._sender.fileno()
        return self.links.run(self._routing, self._data, _SLOT_BYTES, sender, self._supervisor, line, until)

    def overflowed(self) -> int:
        self._overflowed += take_drops(self._sockets)
        return self._overflowed + self.links.truncated


def _map_ring(port: socket.socket, for_ospf: bool) -> mmap.mmap:
    """Give a socket a receive ring, for the OSPF frames or for all others."""
    everything = 1 << 20
    program = (
        (_LOAD_HALFWORD, 0, 0, ETHERTYPE - ETHERNET),
        (_JUMP_IF_EQUAL, 0, 5, ETHERTYPE_IPV6),
        (_LOAD_BYTE, 0, 0, NEXT_HEADER - ETHERNET),
        (_JUMP_IF_EQUAL, 0, 1, socket.IPPROTO_FRAGMENT),
        (_LOAD_BYTE, 0, 0, PAYLOAD - ETHERNET),
        (_JUMP_IF_EQUAL, 0, 1, PROTOCOL),
        (_RETURN, 0, 0, everything if for_ospf else 0),
        (_RETURN, 0, 0, 0 if for_ospf else everything),
    )
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    port.setsockopt(
        socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code))
    )
    port.setsockopt(SOL_PACKET, _PACKET_VERSION, _TPACKET_V2)
    port.setsockopt(SOL_PACKET, _PACKET_COPY_THRESH, 1)
    layout = (_BLOCK_BYTES, _RING_BYTES // _BLOCK_BYTES, _SLOT_BYTES, _RING_BYTES // _SLOT_BYTES)
    port.setsockopt(SOL_PACKET, _PACKET_RX_RING, struct.pack("IIII", *layout))
    return mmap.mmap(port.fileno(), _RING_BYTES)
