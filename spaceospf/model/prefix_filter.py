"""Prefix filters, which select the routes to redistribute or to install."""

import re
from collections.abc import Iterable
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import NamedTuple, Self

from spaceospf.model.errors import InputError

_ENTRY = re.compile(
    r"(?:(permit|deny) )?([0-9a-f:.]+/[0-9]{1,3})(?:( exact)|(?: ge ([0-9]{1,3}))?(?: le ([0-9]{1,3}))?)"
)
_EXAMPLES = '"10.0.0.0/8", "::/0 exact", "fd00::/8 ge 48 le 64" or "deny 10.9.0.0/16"'


class _Entry(NamedTuple):
    """Matches the prefixes within a network whose lengths are from `shortest` to `longest`."""

    permits: bool
    address_bytes: int
    host_bits: int
    network_number: int
    shortest: int
    longest: int


class PrefixFilter:
    """An ordered list of entries. The first that matches a prefix decides, and a prefix with no match is denied."""

    def __init__(self, entries: Iterable[str] = ()) -> None:
        self._entries = tuple(map(_parse_entry, entries))

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, bool):
            return cls(("0.0.0.0/0", "::/0") if value else ())
        if not (isinstance(value, list | tuple) and all(isinstance(each, str) for each in value)):
            raise InputError(
                'is not a filter; write true, false or a list such as ["10.0.0.0/8", "fd00::/8"]'
            )
        parsed = cls(value)
        if value and not parsed:
            raise InputError('denies every prefix; add "0.0.0.0/0" and "::/0" at the end to permit the rest')
        return parsed

    def permits(self, prefix: str) -> bool:
        return self.permits_packed(*_packed(prefix))

    def permits_packed(self, address: bytes, length: int) -> bool:
        size, number = len(address), int.from_bytes(address)
        for permits, address_bytes, host_bits, network_number, shortest, longest in self._entries:
            if (
                size == address_bytes
                and shortest <= length <= longest
                and number >> host_bits == network_number
            ):
                return permits
        return False

    def __bool__(self) -> bool:
        """Whether any entry permits prefixes."""
        return any(entry.permits for entry in self._entries)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PrefixFilter) and self._entries == other._entries

    def __hash__(self) -> int:
        return hash(self._entries)


@lru_cache(maxsize=16384)
def _packed(prefix: str) -> tuple[bytes, int]:
    address, _, length = prefix.partition("/")
    return ip_address(address).packed, int(length)


def _parse_entry(text: str) -> _Entry:
    match = _ENTRY.fullmatch(" ".join(text.lower().split()))
    try:
        network = ip_network(match[2] if match else "", strict=False)
    except ValueError:
        match = None
    if not match:
        raise InputError(f'"{text}" is not a prefix or a filter entry; write one as {_EXAMPLES}')
    action, written, exact, ge, le = match.groups()
    if ip_network(written.partition("/")[0]).network_address != network.network_address:
        raise InputError(f'"{text}" has bits set beyond its length; write "{network}"')
    length, bits = network.prefixlen, network.max_prefixlen
    shortest, longest = int(ge or length), length if exact else int(le or bits)
    if not length <= shortest <= longest <= bits:
        raise InputError(f'"{text}" matches nothing; write lengths with {length} <= ge <= le <= {bits}')
    number = int(network.network_address) >> bits - length
    return _Entry(action != "deny", bits // 8, bits - length, number, shortest, longest)
