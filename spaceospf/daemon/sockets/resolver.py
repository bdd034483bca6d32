"""Looks up the host names of bundle peers without blocking the event loop, and tells the agent their addresses."""

import asyncio
import contextlib
import socket
from collections.abc import Callable, Sequence
from functools import partial

from spaceospf.daemon.sockets.addresses import cla_address, family_of, socket_address
from spaceospf.daemon.threads import in_thread
from spaceospf.dtn.actions import ClaAddress, Resolution
from spaceospf.dtn.agent import BundleProtocolAgent
from spaceospf.dtn.config import PeerConfig
from spaceospf.dtn.wire.eid import Eid
from spaceospf.model.ids import split_endpoint

_REFRESH_S, _MAX_RETRY_S = 60.0, 32.0
_LOOKUP_WAIT_S = 2.0
"""How long a connection waits for a lookup, if there are earlier addresses that it can use."""
_PROBE_WAIT_S = 0.5
_KEEPALIVE = bytes(4)


class NamedPeer:
    """A peer whose address is a host name. If a lookup fails, the addresses of the last one stay in use."""

    def __init__(
        self, config: PeerConfig, agent: BundleProtocolAgent, call: Callable[[Callable[[], object]], None]
    ) -> None:
        self._config, self._agent, self._call = config, agent, call
        self.name = ClaAddress(*split_endpoint(config.address or ""))
        self._addresses: list[ClaAddress] = []
        self._reported = Resolution()
        self._lookup: asyncio.Task[None] | None = None
        self._error = ""

    async def addresses(self) -> list[ClaAddress]:
        """Look up the name again, and return its addresses in order of preference. Raises `OSError`."""
        await asyncio.wait([self._start_lookup()], timeout=_LOOKUP_WAIT_S if self._addresses else None)
        if not self._addresses:
            raise OSError(self._error)
        return self._addresses

    async def follow(self) -> None:
        """Keep the agent's addresses up to date until canceled. A failure is retried with back-off."""
        wait_s = float(self._agent.config.retry)
        while True:
            await asyncio.wait([self._start_lookup()])
            is_datagram = self._config.protocol != "tcp"
            if is_datagram and self._addresses:
                await self._choose()
            if self._error or (is_datagram and not self._reported.chosen):
                await asyncio.sleep(min(wait_s, _MAX_RETRY_S))
                wait_s = min(2 * wait_s, _MAX_RETRY_S)
            else:
                wait_s = float(self._agent.config.retry)
                await asyncio.sleep(_REFRESH_S)

    def close(self) -> None:
        if self._lookup:
            self._lookup.cancel()

    def _start_lookup(self) -> "asyncio.Task[None]":
        if self._lookup is None or self._lookup.done():
            self._lookup = asyncio.create_task(self._look_up())
        return self._lookup

    async def _look_up(self) -> None:
        try:
            self._addresses = await _getaddrinfo(self.name)
        except OSError as error:
            self._error = f"cannot resolve {self.name.host}: {error.strerror}"
            self._warn("host_name_errors", self._error)
            return
        if self._error:
            self._error = ""
            self._call(partial(self._agent.log.info, f"{self.name.host} can be resolved again"))
        self._report(self._reported._replace(hosts=frozenset(each.host for each in self._addresses)))

    async def _choose(self) -> None:
        """Choose the address for datagrams. The last choice is kept for as long as it accepts them."""
        candidates = sorted(self._addresses, key=lambda each: each != self._reported.chosen)
        chosen = candidates[0] if len(candidates) == 1 else await _first_accepting(candidates)
        if chosen is None:
            self._warn(
                "host_name_refusals", f"every address of {self.name} refuses datagrams, so none is sent"
            )
        self._report(self._reported._replace(chosen=chosen))

    def _report(self, resolution: Resolution) -> None:
        if resolution != self._reported:
            self._reported = resolution
            self._call(partial(self._agent.set_resolution, str(self._config.node), resolution))

    def _warn(self, counter: str, problem: str) -> None:
        text = f"{Eid.of_node(self._config.node)}: {problem}; trying again"
        self._call(partial(self._agent.log.count_and_warn, counter, text))


async def _getaddrinfo(name: ClaAddress) -> list[ClaAddress]:
    found = await in_thread(lambda: socket.getaddrinfo(name.host, name.port, type=socket.SOCK_STREAM))
    return list(dict.fromkeys(cla_address(each[4]) for each in found))


async def _first_accepting(addresses: Sequence[ClaAddress]) -> ClaAddress | None:
    """Send a keepalive (RFC 7122 3.4) to each address in turn, until one has a route and returns no ICMP error."""
    for address in addresses:
        with contextlib.suppress(OSError), socket.socket(family_of(address.host), socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.connect(socket_address(address))
            sock.send(_KEEPALIVE)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_PROBE_WAIT_S):
                    await asyncio.get_running_loop().sock_recv(sock, 1)
            return address
    return None
