"""Router IDs, area IDs, addresses and prefixes."""

import re
from contextlib import suppress
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from typing import Self

from spaceospf.model.errors import InputError


def dotted(number: int) -> str:
    """Format a 32-bit ID in dotted decimal notation."""
    return str(IPv4Address(number))


def is_printable(name: str) -> bool:
    """Return True if a name is safe to print.

    Zero-width joiners are allowed, because Persian and emoji need them.
    """
    return name.replace("\u200c", "").replace("\u200d", "").isprintable()


def check_name(name: str) -> str:
    if not (0 < len(name) <= 64 and is_printable(name) and name.strip()):
        raise InputError(f"{name!r} is not a valid router name; use 1 to 64 printable characters")
    return name


class RouterId(int):
    """A 32-bit router ID, written like an IPv4 address. Zero is reserved (RFC 5340 C.1)."""

    @classmethod
    def parse(cls, value: object) -> Self:
        try:
            number = int(IPv4Address(value if type(value) is int else str(value)))
        except ValueError:
            number = 0
        if not number:
            raise InputError(f'"{value}" is not a router ID; write four numbers, not all 0, as in "0.0.0.1"')
        return cls(number)


class AreaId(int):
    """A 32-bit area ID. The celestial area `1:3:2` has the ID 1.3.2.0."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text = str(value)
        if re.fullmatch(r"\d{1,3}((\.\d{1,3}){3}|(:\d{1,3}){0,3})", text):
            levels = [int(level) for level in re.split("[.:]", text)]
            # BIRD and FRR read a single number N as 0.0.0.N, but the Space OSPF paper reads it as N.0.0.0.
            if len(levels) == 1 and levels[0]:
                raise InputError(f'area "{value}" is ambiguous; write "0.0.0.{value}" or "{value}.0.0.0"')
            if max(levels) < 256:
                return cls(int.from_bytes(bytes(levels).ljust(4, b"\0")))
        raise InputError(f'"{value}" is not an area; write "0.0.0.0" or "1:3:2", with numbers up to 255')


class Addresses(tuple[str, ...]):
    """A router's own addresses in canonical text form: one routable address, or one of each family."""

    @classmethod
    def parse(cls, value: object) -> Self:
        addresses = [_routable_address(each) for each in (value if isinstance(value, list) else [value])]
        if not addresses or len(set(map(is_ipv4, addresses))) < len(addresses):
            raise InputError(
                'must be one address, or one of each family as in ["fd00::1", "10.0.0.1"]; '
                "put any others in `prefixes`"
            )
        return cls(addresses)


class LinkLocal(str):
    """A link-local IPv6 address in canonical text form."""

    @classmethod
    def parse(cls, value: object) -> Self:
        with suppress(ValueError):
            if (address := IPv6Address(str(value))).is_link_local and not address.scope_id:
                return cls(address)
        raise InputError(f'"{value}" is not a link-local address; write one as "fe80::2"')


class Prefix(str):
    """An IPv6 or IPv4 prefix in canonical text form. Text is used because it is fast as a dictionary key."""

    @classmethod
    def parse(cls, value: object) -> Self:
        with suppress(ValueError):
            network = ip_network(str(value))
            is_reserved = network.is_link_local or network.is_multicast
            if not (is_reserved or "%" in str(value) or (network.version == 4 and network.is_loopback)):
                return cls(network)
        family, example = ("IPv4", "10.1.0.0/16") if _looks_like_ipv4(value) else ("IPv6", "fd00:1::/64")
        raise InputError(f'"{value}" is not a routable {family} prefix; write one as "{example}"')


def is_ipv4(prefix: str) -> bool:
    """Return the family of a valid prefix or address."""
    return ":" not in prefix


def host_prefix(address: str) -> str:
    """Return the prefix that holds only this address."""
    return f"{address}/{32 if is_ipv4(address) else 128}"


def prefix_order(prefix: str) -> tuple[bool, int, int]:
    """The key that sorts prefixes by address and length, with IPv6 before IPv4."""
    network = ip_network(prefix)
    return network.version == 4, int(network.network_address), network.prefixlen


def is_within(prefix: str, outer: str) -> bool:
    """Return True if `outer` contains `prefix`. Prefixes of different families never contain each other."""
    inner, network = ip_network(prefix), ip_network(outer)
    return inner.prefixlen >= network.prefixlen and inner.network_address in network


class Endpoint(str):
    """An IPv6 address and a port, in the canonical text form `[address]:port`."""

    @classmethod
    def parse(cls, value: object) -> Self:
        match = re.fullmatch(r"\[([0-9A-Fa-f:.]+)\]:(\d{1,5})", str(value))
        try:
            if match and 0 < int(match[2]) < 65536:
                return cls(f"[{IPv6Address(match[1])}]:{int(match[2])}")
        except ValueError:
            pass
        raise InputError(f'"{value}" is not an IPv6 address and port; write them as "[::1]:8900"')


class SocketAddress(str):
    """An IPv6 `[address]:port` or an IPv4 `address:port`, in canonical text form."""

    @classmethod
    def parse(cls, value: object) -> Self:
        with suppress(ValueError):
            if match := re.fullmatch(r"([0-9.]+):([0-9]{1,5})", str(value)):
                port = split_endpoint(Endpoint.parse(f"[::]:{match[2]}"))[1]
                return cls(f"{IPv4Address(match[1])}:{port}")
            return cls(Endpoint.parse(value))
        raise InputError(f'"{value}" is not an address and port; write "[::1]:4556" or "127.0.0.1:4556"')


def split_endpoint(endpoint: str) -> tuple[str, int]:
    host, _, port = endpoint.rpartition(":")
    return host.strip("[]"), int(port)


def _routable_address(value: object) -> str:
    with suppress(ValueError):
        address = ip_address(str(value))
        is_reserved = address.is_link_local or address.is_multicast or address.is_unspecified
        if not (is_reserved or address.is_loopback or "%" in str(value)):
            return str(address)
    family, example = ("IPv4", "10.0.0.1") if _looks_like_ipv4(value) else ("IPv6", "fd00::1")
    raise InputError(f'"{value}" is not a routable {family} address; write one as "{example}"')


def _looks_like_ipv4(value: object) -> bool:
    return "." in str(value) and is_ipv4(str(value))
