"""The forwarding table (FIB) of a simulated router, which takes the place of the kernel's routing table."""

from collections.abc import Iterator, Mapping, MutableMapping
from typing import Generic, TypeVar

from spaceospf.node.rib.space import NextHop

Via = TypeVar("Via")


class PrefixNumbers(dict[str, int]):
    """Gives each prefix the next number when it is first looked up."""

    def __missing__(self, prefix: str) -> int:
        number = self[prefix] = len(self)
        return number


class Fib(MutableMapping[str, Via], Generic[Via]):
    """The outgoing link for each prefix.

    All routers share one `PrefixNumbers`, so a route takes only its place in the list `by_number`. That list has
    None for a prefix without a route, and may end before the last prefix.
    """

    __slots__ = ("_numbers", "by_number")

    def __init__(self, numbers: PrefixNumbers) -> None:
        self._numbers = numbers
        self.by_number: list[Via | None] = []

    def apply(self, changes: Mapping[str, NextHop | None], links: Mapping[str, Via]) -> None:
        """Install and remove routes. `links` has the outgoing link for the address of each next hop."""
        numbers, by_number = self._numbers, self.by_number
        for prefix, hop in changes.items():
            try:
                by_number[numbers[prefix]] = links[hop.address] if hop else None
            except IndexError:
                if hop:
                    self[prefix] = links[hop.address]

    def clear(self) -> None:
        self.by_number.clear()

    def __getitem__(self, prefix: str) -> Via:
        number = self._numbers.get(prefix, len(self.by_number))
        if number >= len(self.by_number) or (via := self.by_number[number]) is None:
            raise KeyError(prefix)
        return via

    def __setitem__(self, prefix: str, via: Via) -> None:
        number = self._numbers[prefix]
        self.by_number += [None] * (len(self._numbers) - len(self.by_number))
        self.by_number[number] = via

    def __delitem__(self, prefix: str) -> None:
        if prefix not in self:
            raise KeyError(prefix)
        self.by_number[self._numbers[prefix]] = None

    def __iter__(self) -> Iterator[str]:
        return (prefix for prefix, via in zip(self._numbers, self.by_number, strict=False) if via is not None)

    def __len__(self) -> int:
        return len(self.by_number) - self.by_number.count(None)
