"""Endpoint IDs (RFC 9171 4.2.5, RFC 9758)."""

import re
from typing import NamedTuple, Self

from spaceospf.dtn.wire.cbor import read_whole, unsigned, write
from spaceospf.model.errors import InputError, Malformed

_DTN, _IPN = 1, 2
_FOREIGN, _MAX_FOREIGN_BYTES = "scheme-", 1024
_DTN_PATH = re.compile(r"//([!-.0-~]{1,255})/([!-~]{0,1024})")
_IPN_PATH = re.compile(r"(?:(!)|(?:([0-9]{1,10})\.)?([0-9]{1,20}))\.([0-9]{1,20})")

LOCAL_NODE = str(2**32 - 1)
"""`ipn:!.1` means service 1 of the local node. Such an endpoint ID never leaves that node (RFC 9758 5.4)."""


class Eid(NamedTuple):
    """An endpoint ID.

    `node` is "5", or "977000.5" with an allocator, or "dtn://gale/". It is empty for the null endpoint.

    `service` is the service number in the ipn scheme, and the demux in the dtn scheme. In any other scheme, it is
    the CBOR of the scheme-specific part, in hexadecimal.
    """

    node: str
    service: int | str

    def __str__(self) -> str:
        if isinstance(self.service, str):
            return self.node + self.service or "dtn:none"
        return f"ipn:{'!' if self.node == LOCAL_NODE else self.node}.{self.service}"

    @classmethod
    def of_node(cls, node: str) -> Self:
        """Return the node ID of `node`, which is also its administrative endpoint."""
        return cls(node, 0 if node[:1].isdigit() else "")

    @classmethod
    def parse(cls, text: object) -> "Eid":
        scheme, _, path = str(text).partition(":")
        if scheme.lower() == "dtn" and (path == "none" or (match := _DTN_PATH.fullmatch(path))):
            return NULL if path == "none" else _dtn(path)
        if scheme.lower() == "ipn" and (match := _IPN_PATH.fullmatch(path)):
            allocator, number, service = int(match[2] or 0), int(match[3] or LOCAL_NODE), int(match[4])
            if allocator < 2**32 and number < (2**32 if match[2] else 2**64) and service < 2**64:
                return _ipn(allocator << 32 | number, service)
        raise InputError(
            f'"{text}" is not an endpoint ID; write "ipn:2.1", "ipn:977000.2.1" or "dtn://gale/inbox"'
        )

    @classmethod
    def decode(cls, item: object) -> "Eid":
        """Decode an endpoint ID from its CBOR value.

        An ID in an unknown scheme can be compared with other IDs, but it belongs to no known node.
        """
        if type(item) is list and len(item) == 2 and unsigned(item[0]):
            scheme, path = item
            if scheme == _IPN:
                if type(path) is list and len(path) == 2 and unsigned(*path):
                    return _ipn(*path)
                if type(path) is list and len(path) == 3 and unsigned(*path) and max(path[:2]) < 2**32:
                    return _ipn(path[0] << 32 | path[1], path[2])
            elif scheme != _DTN:
                if len(encoded := write(path)) > _MAX_FOREIGN_BYTES:
                    raise Malformed(f"an endpoint ID is longer than {_MAX_FOREIGN_BYTES} bytes")
                return cls(f"{_FOREIGN}{scheme}:", encoded.hex())
            elif type(path) is str and _DTN_PATH.fullmatch(path):
                return _dtn(path)
            elif unsigned(path) and not path:
                return NULL
        raise Malformed("an endpoint ID is invalid")

    def encode(self) -> list[object]:
        if isinstance(self.service, int):
            return [_IPN, [*map(int, self.node.split(".")), self.service]]
        if self.node.startswith(_FOREIGN) and self.service:
            return [int(self.node[len(_FOREIGN) : -1]), read_whole(bytes.fromhex(self.service))]
        return [_DTN, str(self)[4:] if self.node.startswith("dtn:") else 0]

    @property
    def is_addressable(self) -> bool:
        return isinstance(self.service, int) or self.node.startswith("dtn:")


NULL = Eid("", "")


def node_of_number(number: int) -> str:
    return f"{number >> 32}.{number & 0xFFFFFFFF}" if number >> 32 else str(number)


def number_of_node(node: str) -> int | None:
    """Return the fully qualified node number (RFC 9758), or None if the node is not in the ipn scheme."""
    allocator, _, number = node.rpartition(".")
    return int(allocator or 0) << 32 | int(number) if node[:1].isdigit() else None


class NodeId(str):
    """A node name from a user: 5, "977000.5", "gale", or any endpoint of the node.

    The parsed value has the form of `Eid.node`.
    """

    @classmethod
    def parse(cls, value: object) -> Self:
        text = str(value)
        if ":" not in text:
            text = f"ipn:{text}.0" if re.fullmatch(r"[-+0-9.]+", text) else f"dtn://{text}/"
        try:
            node = Eid.parse(text + ("/" if text.count("/") == 2 else "")).node
        except InputError:
            node = ""
        if node in ("", LOCAL_NODE) or type(value) not in (int, str):
            raise InputError(f'"{value}" is not a node; write a number from 1, "977000.5", or "dtn://gale/"')
        return cls(node)


def _ipn(number: int, service: int) -> Eid:
    """Build an ipn endpoint ID. Every service of node 0 is the null endpoint (RFC 9758 3.4.1)."""
    return Eid(node_of_number(number), service) if number else NULL


def _dtn(path: str) -> Eid:
    name, _, demux = path[2:].partition("/")
    return Eid(f"dtn://{name}/", demux)
