"""The TLVs in which an SR-LSA advertises the router's bundle protocol agent.

docs/protocol/wire.md gives the layouts.
"""

import struct
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from spaceospf.ospf.wire.fields import unpack

_NODE, _LISTENER, _SERVES, _BUFFER = 12, 13, 14, 16
_BUFFER_SIZE = struct.Struct("!Q")
_PROTOCOLS = ("tcp", "ltp", "udp")
_LISTENER_HEAD = struct.Struct("!BxH")
_MAX_SERVES_BYTES = 400


class Listener(NamedTuple):
    """A port on which a convergence-layer adapter (CLA) listens.

    `address` has 4 or 16 bytes. If it is empty, the CLA listens on the router's address on each link.
    """

    protocol: str
    port: int
    address: bytes = b""


class BundleAgent(NamedTuple):
    """The advertisement of a bundle protocol agent (BPA).

    `node` is its node ID, and `serves` lists the IDs of other nodes that can be reached through it. `buffer` is its
    storage quota in bytes.
    """

    node: str
    listeners: tuple[Listener, ...] = ()
    serves: tuple[str, ...] = ()
    buffer: int | None = None

    def tlvs(self) -> Iterator[tuple[int, bytes]]:
        yield _NODE, self.node.encode()
        for protocol, port, address in self.listeners:
            yield _LISTENER, _LISTENER_HEAD.pack(_PROTOCOLS.index(protocol) + 1, port) + address
        if self.buffer is not None:
            yield _BUFFER, _BUFFER_SIZE.pack(min(self.buffer, 2**64 - 1))
        # The list is truncated, so that a Summary-LSA that repeats it still fits in one packet.
        yield _SERVES, " ".join([*self.serves, ""]).encode()[: _MAX_SERVES_BYTES + 1].rpartition(b" ")[0]

    @classmethod
    def decode(cls, items: Iterable[tuple[int, bytes]]) -> "BundleAgent | None":
        """Return None if the TLVs do not include a node ID."""
        texts, listeners, buffer = {}, [], None
        for kind, value in items:
            if kind in (_NODE, _SERVES):
                texts[kind] = value.decode(errors="replace")
            elif kind == _BUFFER:
                (buffer,) = unpack(_BUFFER_SIZE, value)
            elif kind == _LISTENER:
                (code, port), address = unpack(_LISTENER_HEAD, value), value[_LISTENER_HEAD.size :]
                if 1 <= code <= len(_PROTOCOLS) and port and len(address) in (0, 4, 16):
                    listeners.append(Listener(_PROTOCOLS[code - 1], port, address))
        return (
            cls(texts[_NODE], tuple(listeners), tuple(texts.get(_SERVES, "").split()), buffer)
            if _NODE in texts
            else None
        )
