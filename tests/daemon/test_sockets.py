"""The behavior of asyncio's transports and of asyncio-dgram on which the daemon's sockets depend."""

import asyncio
import socket
from types import SimpleNamespace

from spaceospf.daemon.sockets.cla import ClaSockets, _Stream
from spaceospf.daemon.sockets.udp import DatagramPort


def bound():
    sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    sock.bind(("::1", 0))
    return sock


async def test_a_datagram_that_cannot_be_sent_does_not_prevent_sending_the_next():
    received, drops, far = asyncio.Queue(), [], bound()
    ports = [
        DatagramPort(sock, lambda data, _: received.put_nowait(data), lambda _, what: drops.append(what))
        for sock in (bound(), far)
    ]
    for data in (bytes(70_000), b"next", b"last"):
        ports[0].send(data, far.getsockname())
    first = await asyncio.wait_for(received.get(), 10)
    for port in ports:
        port.close()
    assert (first, drops) == (b"next", ["a packet to ::1: Message too long"])


async def test_a_stream_that_is_closed_with_unsent_data_sends_it_all_without_an_error(monkeypatch):
    monkeypatch.setattr("spaceospf.daemon.sockets.cla._LINGER_S", 0.5)
    sockets = ClaSockets(SimpleNamespace(), lambda action: action())

    loop, (near, far), errors = asyncio.get_running_loop(), socket.socketpair(), []
    loop.set_exception_handler(lambda _, context: errors.append(context))
    _, stream = await loop.create_connection(lambda: _Stream(sockets, 1), sock=near)
    reader, writer = await asyncio.open_connection(sock=far)
    stream.unwritten.append(bytes(900_000))
    stream.close()
    data = await reader.read()
    writer.close()
    await asyncio.sleep(0.6)
    assert (len(data), errors) == (900_000, [])


async def test_a_stream_that_opens_while_reading_is_paused_for_the_disk_is_paused_too():
    received, (near, far) = asyncio.Queue(), socket.socketpair()
    agent = SimpleNamespace(
        receive_stream=lambda _, data: received.put_nowait(data),
        stream_closed=lambda *_: None,
        set_reading=lambda _: None,
    )
    sockets = ClaSockets(agent, lambda action: action())
    sockets.set_reading(False)
    with far:
        far.send(b"early")
        sockets.streams[1] = stream = _Stream(sockets, 1)
        await asyncio.get_running_loop().create_connection(lambda: stream, sock=near)
        await asyncio.sleep(0.05)
        had_waited = received.empty()
        sockets.set_reading(True)
        data = await asyncio.wait_for(received.get(), 10)
        sockets.close()
    assert (had_waited, data) == (True, b"early")
