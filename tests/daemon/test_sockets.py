"""What the daemon assumes of asyncio's transports, and of asyncio-dgram."""

import asyncio
import socket
from types import SimpleNamespace

from spaceospf.daemon.sockets.cla import ClaSockets, _Stream
from spaceospf.daemon.sockets.udp import DatagramPort


def bound():
    sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    sock.bind(("::1", 0))
    return sock


def test_a_datagram_that_cannot_be_sent_does_not_cost_the_next():
    async def exchange():
        heard, complaints, far = asyncio.Queue(), [], bound()
        ports = [
            DatagramPort(
                sock, lambda data, _: heard.put_nowait(data), lambda _, what: complaints.append(what)
            )
            for sock in (bound(), far)
        ]
        for data in (bytes(70_000), b"next", b"last"):
            ports[0].send(data, far.getsockname())
        first = await asyncio.wait_for(heard.get(), 10)
        for port in ports:
            port.close()
        return first, complaints

    assert asyncio.run(exchange()) == (b"next", ["a packet to ::1: Message too long"])


def test_a_stream_that_is_closed_with_data_in_hand_sends_it_all_and_raises_nothing(monkeypatch):
    monkeypatch.setattr("spaceospf.daemon.sockets.cla._LINGER_S", 0.5)
    shell = ClaSockets(SimpleNamespace(tcp=None), lambda action: action())

    async def exchange():
        loop, (near, far), errors = asyncio.get_running_loop(), socket.socketpair(), []
        loop.set_exception_handler(lambda _, context: errors.append(context))
        _, stream = await loop.create_connection(lambda: _Stream(shell, 1), sock=near)
        reader, writer = await asyncio.open_connection(sock=far)
        stream.unwritten.append(bytes(900_000))
        stream.close()
        data = await reader.read()
        writer.close()
        await asyncio.sleep(0.6)
        return len(data), errors

    assert asyncio.run(exchange()) == (900_000, [])


def test_a_stream_that_opens_while_the_disk_is_behind_waits_like_the_others():
    async def exchange():
        heard, (near, far) = asyncio.Queue(), socket.socketpair()
        tcp = SimpleNamespace(receive=lambda _, data: heard.put_nowait(data), closed=lambda *_: None)
        shell = ClaSockets(SimpleNamespace(tcp=tcp), lambda action: action())
        shell.set_reading(False)
        with far:
            far.send(b"early")
            shell.streams[1] = stream = _Stream(shell, 1)
            await asyncio.get_running_loop().create_connection(lambda: stream, sock=near)
            await asyncio.sleep(0.05)
            had_waited = heard.empty()
            shell.set_reading(True)
            data = await asyncio.wait_for(heard.get(), 10)
            shell.close()
        return had_waited, data

    assert asyncio.run(exchange()) == (True, b"early")
