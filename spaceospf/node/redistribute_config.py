"""The `[redistribute]` table, which selects the kernel's routes that OSPF advertises."""

from typing import Annotated, Literal, Self

from msgspec import Meta

from spaceospf.formats.toml import Table
from spaceospf.model.errors import InputError, error_context, suggest
from spaceospf.model.prefix_filter import PrefixFilter
from spaceospf.model.time import Duration

PROTOCOLS = {
    "gated": 8,
    "ra": 9,
    "mrt": 10,
    "zebra": 11,
    "bird": 12,
    "xorp": 14,
    "ntk": 15,
    "dhcp": 16,
    "keepalived": 18,
    "babel": 42,
    "openr": 99,
    "bgp": 186,
    "isis": 187,
    "ospf": 188,
    "rip": 189,
    "ripng": 190,
    "nhrp": 191,
    "eigrp": 192,
    "openfabric": 197,
}
"""The route protocols of Linux and FRR, by the names that `ip route` shows."""

STATIC_PROTOCOLS = (3, 4, 196)
"""`boot`, which a plain `ip route add` uses, `static`, and the static routes of FRR."""

_KERNEL = 2
HOST_PROTOCOLS = frozenset({_KERNEL, *STATIC_PROTOCOLS, *map(PROTOCOLS.get, ("ra", "dhcp", "keepalived"))})
"""The protocols whose routes cannot have been learned from OSPF."""


class ProtocolFilters(tuple[tuple[int, PrefixFilter], ...]):
    """The filter for each route protocol, by its number."""

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, dict):
            raise InputError("is not a table; give each protocol a filter, as in `protocol.bird = true`")
        filters: dict[int, PrefixFilter] = {}
        for name, entries in value.items():
            if (number := _protocol_number(name)) in filters:
                raise InputError(f'"{name}" is protocol {number}, which is listed twice; remove one')
            with error_context(name):
                filters[number] = PrefixFilter.parse(entries)
        return cls(item for item in filters.items() if item[1])


def _protocol_number(name: str) -> int:
    is_number = name.isascii() and name.isdigit() and len(name) <= 3
    number = int(name) if is_number else PROTOCOLS.get(name.lower(), 0)
    if name == "kernel" or number == _KERNEL:
        raise InputError(f'"{name}" is the protocol of connected networks; use `redistribute.connected`')
    if name in ("boot", "static") or number in STATIC_PROTOCOLS:
        raise InputError(f'"{name}" is a protocol of static routes; use `redistribute.static`')
    if not _KERNEL < number < 256:
        hint = "write a number from 5 to 255" if is_number else suggest(name, PROTOCOLS)
        raise InputError(f'"{name}" is not a route protocol; {hint}')
    return number


class RedistributeConfig(Table, frozen=True, kw_only=True):
    connected: PrefixFilter = PrefixFilter()
    static: PrefixFilter = PrefixFilter()
    protocol: ProtocolFilters = ProtocolFilters()
    default: PrefixFilter = PrefixFilter()
    metric: Annotated[int, Meta(ge=0, le=0xFFFFFE)] = 20
    metric_type: Literal[1, 2] = 2
    hold: Duration = Duration(10)

    @property
    def is_enabled(self) -> bool:
        return bool(self.connected or self.static or self.protocol or self.default)

    @property
    def route_filters(self) -> dict[int, PrefixFilter]:
        """The filter for each protocol whose routes are redistributed."""
        return dict.fromkeys(STATIC_PROTOCOLS if self.static else (), self.static) | dict(self.protocol)
