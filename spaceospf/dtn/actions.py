"""The socket operations that the agent asks its driver to carry out, and the addresses that they use."""

from typing import NamedTuple


class ClaAddress(NamedTuple):
    """The socket address of a CLA. `device` is the scope of a link-local address.

    `host` is an IP address, except that a `Connect` may give a host name.
    """

    host: str
    port: int
    device: str = ""

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_name(self) -> bool:
        return ":" not in self.host and bool(self.host.strip("0123456789."))


class Resolution(NamedTuple):
    """What the driver found for a peer's host name.

    `chosen` is where datagrams should go, or None while every address refuses them.
    """

    hosts: frozenset[str] = frozenset()
    chosen: ClaAddress | None = None


class Send(NamedTuple):
    """Send one datagram from the socket of the "ltp" or the "udp" CLA."""

    protocol: str
    address: ClaAddress
    data: bytes


class Connect(NamedTuple):
    """Open a TCP connection. The driver buffers whatever is written to the stream until the connection is made."""

    stream: int
    address: ClaAddress


class Write(NamedTuple):
    stream: int
    data: bytes


class Close(NamedTuple):
    stream: int


IoAction = Send | Connect | Write | Close
