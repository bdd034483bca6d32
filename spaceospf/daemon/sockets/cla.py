"""The sockets of the convergence-layer adapters (CLAs), which carry out the agent's actions and pass it input."""

import asyncio
import contextlib
import fcntl
import os
import socket
import sys
import termios
from collections.abc import Callable
from functools import partial
from ipaddress import ip_address

from aiohappyeyeballs import start_connection

from spaceospf.daemon.sockets.addresses import cla_address, family_of, socket_address
from spaceospf.daemon.sockets.resolver import NamedPeer
from spaceospf.daemon.sockets.udp import Address, DatagramPort
from spaceospf.dtn.actions import ClaAddress, Close, Connect, IoAction, Send, Write
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.model.errors import Unavailable
from spaceospf.model.ids import split_endpoint

Call = Callable[[Callable[[], object]], None]
"""Sets the node's clock, runs a function, and then flushes the node's outputs."""

_BUFFER_BYTES = 4 << 20
_LINGER_S = 5.0
_NEXT_ADDRESS_S = 0.25
"""How long a connection attempt has before the next address is tried too (RFC 8305 5)."""
_DELIVERY_REPORT_S = 2.0


class _Stream(asyncio.Protocol):
    """One TCP connection. `number` is the agent's name for it, and is 0 until an inbound connection is accepted."""

    def __init__(self, sockets: "ClaSockets", number: int = 0) -> None:
        self._sockets, self._agent, self._number = sockets, sockets.agent, number
        self.transport: asyncio.Transport | None = None
        self.connecting: asyncio.Task[None] | None = None
        self.unwritten: list[bytes] = []
        self._lingering: asyncio.TimerHandle | None = None
        self._reporting: asyncio.TimerHandle | None = None

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport
        transport.set_write_buffer_limits(1 << 20)
        if not self._sockets.is_reading:
            transport.pause_reading()
        self._sockets.call(
            self.flush if self._number else partial(self._accept, transport.get_extra_info("peername"))
        )

    def data_received(self, data: bytes) -> None:
        self._sockets.call(partial(self._agent.receive_stream, self._number, data))

    def pause_writing(self) -> None:
        self._sockets.call_soon(partial(self._agent.set_stream_congested, self._number, True))

    def resume_writing(self) -> None:
        self._sockets.call_soon(partial(self._agent.set_stream_congested, self._number, False))

    def connection_lost(self, error: Exception | None) -> None:
        if self._lingering:  # asyncio's `abort` fails on a transport that has drained and closed.
            self._lingering.cancel()
        if self._sockets.streams.pop(self._number, None):
            why = "it closed the connection"
            if isinstance(error, OSError):
                why = os.strerror(error.errno) if error.errno else str(error) or why
            self._sockets.call(partial(self._agent.stream_closed, self._number, why))

    async def connect(self, address: ClaAddress) -> None:
        loop, sock = asyncio.get_running_loop(), None
        try:
            addresses = await self._sockets.resolve(address)
            kind = (socket.SOCK_STREAM, socket.IPPROTO_TCP, "")
            sock = await start_connection(
                [(family_of(each.host), *kind, socket_address(each)) for each in addresses],
                happy_eyeballs_delay=_NEXT_ADDRESS_S,
            )
            await loop.create_connection(lambda: self, sock=sock)
        except OSError as error:
            self.connection_lost(error)
        finally:
            if sock and not self.transport:
                sock.close()

    def flush(self) -> None:
        if self.transport and self.unwritten and not self.transport.is_closing():
            data, self.unwritten = b"".join(self.unwritten), []
            self.transport.write(data)
            self._report_later()

    def close(self) -> None:
        self.flush()
        if self.transport:
            self.transport.close()
            self._lingering = asyncio.get_running_loop().call_later(_LINGER_S, self.transport.abort)
        elif self.connecting:
            self.connecting.cancel()

    def _report_later(self) -> None:
        if self._reporting is None:
            self._reporting = asyncio.get_running_loop().call_later(_DELIVERY_REPORT_S, self._report_delivery)

    def _report_delivery(self) -> None:
        """Tell the agent how far TCP has got, so that it can tell a slow link from a peer that does not read."""
        self._reporting = None
        if self.transport and not self.transport.is_closing():
            size = self.transport.get_write_buffer_size()
            with contextlib.suppress(OSError):
                queued = fcntl.ioctl(self.transport.get_extra_info("socket"), termios.TIOCOUTQ, bytes(4))
                size += int.from_bytes(queued, sys.byteorder)
            self._sockets.call(partial(self._agent.set_stream_undelivered, self._number, size))
            if size:
                self._report_later()

    def _accept(self, source: Address | None) -> None:
        self._number = self._agent.accept_stream(cla_address(source) if source else ClaAddress("", 0))
        self._sockets.streams[self._number] = self


class ClaSockets:
    def __init__(self, agent: BundleProtocolAgent, call: Call) -> None:
        self.agent, self.call = agent, call
        self.streams: dict[int, _Stream] = {}
        self.is_reading = True
        self._servers: list[asyncio.Server] = []
        self._ports: list[tuple[str, str, DatagramPort]] = []
        self._routes: dict[tuple[str, ClaAddress], tuple[DatagramPort, Address]] = {}
        self._named_peers: list[NamedPeer] = []
        self._followers: list[asyncio.Task[None]] = []

    def call_soon(self, action: Callable[[], object]) -> None:
        asyncio.get_running_loop().call_soon(self.call, action)

    async def open(self) -> None:
        """Open the listening sockets, and start to look up host names. Raises `Unavailable`."""
        self._named_peers = [
            NamedPeer(peer, self.agent, self.call)
            for peer in self.agent.config.peer
            if peer.address and ClaAddress(*split_endpoint(peer.address)).is_name
        ]
        listens = self.agent.config.listen
        for index, listen in enumerate(listens):
            (host, port), is_tcp = split_endpoint(listen.address), listen.protocol == "tcp"
            others = (split_endpoint(each.address) for each in listens if (each.protocol == "tcp") == is_tcp)
            try:
                sock = _bind(
                    host, port, is_tcp, is_dual=not any(":" not in h and p == port for h, p in others)
                )
            except OSError as error:
                problem = f"cannot listen on {listen.address}: {error.strerror}"
                raise Unavailable(f"dtn.listen[{index}].address: {problem}; choose another") from None
            if is_tcp:
                self._servers.append(
                    await asyncio.get_running_loop().create_server(partial(_Stream, self), sock=sock)
                )
            else:
                self._add_port(listen.protocol, host, sock)
        self._followers = [asyncio.create_task(peer.follow()) for peer in self._named_peers]

    def close(self) -> None:
        for follower in self._followers:
            follower.cancel()
        for peer in self._named_peers:
            peer.close()
        for server in self._servers:
            server.close()
        for stream in self.streams.values():
            stream.close()
        for _, _, port in self._ports:
            port.close()
        self.streams.clear()

    async def resolve(self, address: ClaAddress) -> list[ClaAddress]:
        """Return the IP addresses to try for a connection. Raises `OSError`."""
        named = next((peer for peer in self._named_peers if peer.name == address), None)
        return await named.addresses() if named else [address]

    def set_reading(self, is_reading: bool) -> None:
        """Pause or resume reading from all TCP connections."""
        if is_reading == self.is_reading:
            return
        self.is_reading = is_reading
        self.call_soon(partial(self.agent.set_reading, is_reading))
        for stream in self.streams.values():
            if transport := stream.transport:
                (transport.resume_reading if is_reading else transport.pause_reading)()

    def carry_out(self, actions: list[IoAction]) -> None:
        written = set()
        for action in actions:
            match action:
                case Send():
                    self._send(action)
                case Write(number, data) if stream := self.streams.get(number):
                    stream.unwritten.append(data)
                    written.add(stream)
                case Connect(number, address):
                    self.streams[number] = stream = _Stream(self, number)
                    stream.connecting = asyncio.create_task(stream.connect(address))
                case Close(number) if stream := self.streams.pop(number, None):
                    stream.close()
        for stream in written:
            stream.flush()

    def _send(self, action: Send) -> None:
        key = action[:2]
        try:
            if key not in self._routes:
                # The cache is cleared every second: an interface index can change, and unknown addresses must not
                # pile up.
                if not self._routes:
                    asyncio.get_running_loop().call_later(1, self._routes.clear)
                self._routes[key] = self._route(*key)
        except OSError as error:
            self.agent.log.drop("unsent", f"a packet to {action.address}: {error.strerror or error}")
            return
        port, destination = self._routes[key]
        port.send(action.data, destination)

    def _route(self, protocol: str, address: ClaAddress) -> tuple[DatagramPort, Address]:
        """Choose the socket to send from. A listening socket is preferred, so that the reply comes back to it."""
        far = ip_address(address.host)
        for kind, host, port in self._ports:
            near = ip_address(host)
            if (
                kind == protocol
                and near.version == far.version
                and (near.is_unspecified or near.is_loopback == far.is_loopback)
            ):
                return port, socket_address(address)
        # A loopback peer gets a socket that is bound to loopback, so that no other host can reach it.
        host = {4: ("0.0.0.0", "127.0.0.1"), 6: ("::", "::1")}[far.version][far.is_loopback]
        return self._add_port(protocol, host, _bind(host, 0, is_tcp=False, is_dual=False)), socket_address(
            address
        )

    def _add_port(self, protocol: str, host: str, sock: socket.socket) -> DatagramPort:
        def deliver(data: bytes, source: Address) -> None:
            self.call(partial(self.agent.receive_datagram, protocol, cla_address(source), data))

        self._ports.append((protocol, host, port := DatagramPort(sock, deliver, self.agent.log.drop)))
        return port


def _bind(host: str, port: int, is_tcp: bool, is_dual: bool) -> socket.socket:
    kind = (socket.SOCK_STREAM, socket.IPPROTO_TCP) if is_tcp else (socket.SOCK_DGRAM, 0)
    with contextlib.ExitStack() as undo:
        sock = undo.enter_context(socket.socket(family_of(host), *kind))
        sock.setsockopt(
            socket.SOL_SOCKET, *((socket.SO_REUSEADDR, 1) if is_tcp else (socket.SO_RCVBUF, _BUFFER_BYTES))
        )
        if ":" in host:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, not is_dual)
        sock.bind((host, port))
        undo.pop_all()
    return sock
