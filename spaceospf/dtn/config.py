"""The `[dtn]` table of the configuration. docs/reference/bundles.md explains each key."""

import re
from collections import Counter
from contextlib import suppress
from typing import Annotated, Literal, Self

from msgspec import Meta

from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.dtn.wire.eid import NodeId, number_of_node
from spaceospf.formats.toml import BadKey, FilePath, Table
from spaceospf.model.contact import UNLIMITED_BPS as UNLIMITED_BPS
from spaceospf.model.errors import InputError
from spaceospf.model.ids import SocketAddress
from spaceospf.model.size import Size
from spaceospf.model.time import Duration, Instant
from spaceospf.routing.cgr.route_lists import Method

Protocol = Literal["tcp", "ltp", "udp"]

PORTS: dict[Protocol, int] = {"tcp": 4556, "ltp": 1113, "udp": 4556}
MAX_DATAGRAM_BYTES = 65507
DATAGRAM_BPS = 10e6
"""The default sending rate for UDP and LTP, which have no congestion control."""

_IN_MEMORY_BYTES, _MAX_IN_MEMORY_BYTES = 256 << 20, 900_000_000
# The last label starts with a letter, so that a mistyped IPv4 address is not taken for a name (RFC 1123 2.1).
_NAME_AND_PORT = re.compile(r"((?:(?!-)[\w-]+\.)*[a-z][\w-]*\.?):([0-9]{1,5})", re.ASCII)


class PeerAddress(str):
    """A `SocketAddress`, or `name:port` with a host name in lower case."""

    @classmethod
    def parse(cls, value: object) -> Self:
        with suppress(InputError):
            return cls(SocketAddress.parse(value))
        match = isinstance(value, str) and len(value) <= 260 and _NAME_AND_PORT.fullmatch(value.lower())
        if match and 0 < int(match[2]) < 65536 and max(map(len, match[1].split("."))) < 64:
            return cls(f"{match[1]}:{int(match[2])}")
        raise InputError(
            f'"{value}" is not an address and port; write "[::1]:4556", "127.0.0.1:4556" or "relay.example:4556"'
        )


class TlsConfig(Table, frozen=True, kw_only=True):
    """`load_config` replaces this table with its subclass `Credentials`."""

    certificate: FilePath
    key: FilePath
    ca: FilePath
    required: bool = True

    def __post_init__(self) -> None:
        for name in ("certificate", "key", "ca"):
            # An error about a missing file would repeat the text, which may be a private key.
            if re.search("-----|\n", getattr(self, name)):
                raise BadKey(name, "must be the path of a file, and not its content")


class ListenConfig(Table, frozen=True, kw_only=True):
    protocol: Protocol
    address: SocketAddress


class PeerConfig(Table, frozen=True, kw_only=True):
    node: NodeId
    protocol: Protocol = "tcp"
    address: PeerAddress | None = None
    version: Literal[3, 4] = 4
    rate_bps: Annotated[float, Meta(ge=1, le=UNLIMITED_BPS)] | None = None
    delay: Duration = Duration(0)
    datagram: Annotated[int, Meta(ge=256, le=MAX_DATAGRAM_BYTES)] | None = None
    discover: bool = False
    serves: tuple[NodeId, ...] = ()
    default: bool = False

    def __post_init__(self) -> None:
        if self.protocol != "tcp" and self.address is None:
            raise BadKey(
                "address", 'is missing; only a TCP peer can connect to us, so add one such as "[::1]:4556"'
            )
        if self.protocol != "tcp" and self.discover:
            raise BadKey("discover", 'needs a session to detect the peer; write `protocol = "tcp"`')
        if self.protocol == "ltp" and number_of_node(self.node) is None:
            raise BadKey("node", "is not a number, which LTP needs as the engine's ID; write one")


class Policy(Table, frozen=True, kw_only=True):
    """The settings that a scenario can apply to all its routers."""

    quota: Size = Size(10**9)
    largest_bundle: Size | None = None
    method: Method = "yen"
    max_routes: Annotated[int, Meta(ge=1, le=1000)] = 8
    capacity_search: bool = True
    confidence: Annotated[float, Meta(gt=0, le=1)] = 0.8
    retry: Duration = Duration(1)
    status_reports: bool = False
    echo: bool = True

    def __post_init__(self) -> None:
        if not 0.01 <= self.retry <= 3600:
            raise BadKey("retry", "is out of range; write 0.01 s to 1 h")
        if self.quota < 1000:
            raise BadKey("quota", 'is too small to hold a bundle; write "1kB" or more')
        if self.largest_bundle is not None and self.largest_bundle < 1000:
            raise BadKey("largest_bundle", 'is too small to hold a bundle; write "1kB" or more')

    @property
    def max_bundle_bytes(self) -> int:
        """The size of the largest bundle that is valid. By default only the quota keeps one from being stored."""
        return min(int(self.largest_bundle or max(self.quota, _IN_MEMORY_BYTES)), 2**63)

    @property
    def max_memory_bytes(self) -> int:
        """The size of the largest bundle that may be held whole in memory."""
        return min(int(self.largest_bundle or _IN_MEMORY_BYTES), _MAX_IN_MEMORY_BYTES)


class DtnConfig(Policy, frozen=True, kw_only=True):
    node: NodeId
    listen: Annotated[tuple[ListenConfig, ...], Meta(max_length=8)] = ()
    peer: tuple[PeerConfig, ...] = ()
    plan: FilePath | None = None
    plan_start: Instant | None = None
    exclude: tuple[NodeId, ...] = ()
    non_transit: tuple[NodeId, ...] = ()
    discover: bool = True
    tls: TlsConfig | None = None
    security: Annotated[tuple[SecurityRule, ...], Meta(max_length=1000)] = ()
    security_hold: Duration = Duration(86400)

    def __post_init__(self) -> None:
        super().__post_init__()
        uses = Counter(peer.node for peer in self.peer)
        for index, peer in enumerate(self.peer):
            if peer.node == self.node or uses[peer.node] > 1:
                raise BadKey(f"peer[{index}].node", "is this node, or is listed twice; remove it")
            if peer.protocol == "tcp" and peer.version == 3 and self.tls and self.tls.required:
                raise BadKey(
                    f"peer[{index}].version",
                    "is 3, which has no TLS; use version 4, or write `required = false` in [dtn.tls]",
                )
        sockets = [(listen.protocol == "tcp", listen.address) for listen in self.listen]
        for index, socket in enumerate(sockets):
            if socket in sockets[:index]:
                raise BadKey(f"listen[{index}].address", "is in use by an earlier entry; choose another port")
        if "ltp" in self.protocols and number_of_node(self.node) is None:
            raise BadKey("node", "is not a number, which LTP needs as the engine's ID; write one")
        if self.plan_start is not None and self.plan is None:
            raise BadKey("plan_start", "has no effect without a plan; add `plan`, or remove this key")

    @property
    def protocols(self) -> set[Protocol]:
        """The protocols that a listener or a peer names."""
        return {each.protocol for each in self.listen} | {peer.protocol for peer in self.peer}
