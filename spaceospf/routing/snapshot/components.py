"""The connected components of a graph, and which of its routers have a path between them."""

from collections import defaultdict
from collections.abc import Collection, Iterable
from itertools import combinations


def components(links: Iterable[tuple[int, int]]) -> dict[int, int]:
    """Map each router that has a link to one router that represents its connected component."""
    groups: dict[int, list[int]] = {}
    for a, b in links:
        larger, smaller = (
            groups.get(a) or groups.setdefault(a, [a]),
            groups.get(b) or groups.setdefault(b, [b]),
        )
        if larger is not smaller:
            if len(larger) < len(smaller):
                larger, smaller = smaller, larger
            larger += smaller
            for router in smaller:
                groups[router] = larger
    return {router: group[0] for router, group in groups.items()}


class Reachability:
    """Which routers have a path between them, if a path may start or end at a `non_transit` router but not cross it.

    This is not transitive, because a non-transit router can have links to several components.
    """

    def __init__(self, links: Iterable[tuple[int, int]], non_transit: Collection[int] = ()) -> None:
        self._non_transit, self._adjacent = non_transit, defaultdict[int, set[int]](set)
        stubs: list[tuple[int, int]] = []
        if non_transit:
            links = list(links)
            stubs = [(a, b) for a, b in links if a in non_transit or b in non_transit]
            links = [(a, b) for a, b in links if a not in non_transit and b not in non_transit]
        self._component = components(links)
        self.attachments = {self.component_pair(a, b) for a, b in stubs}
        """The pairs of components that the links of non-transit routers connect."""
        for a, b in self.attachments:
            self._adjacent[a].add(b)
            self._adjacent[b].add(a)

    def component(self, router: int) -> int:
        """Return the router that represents a router's component. A non-transit router is alone in its own."""
        return self._component.get(router, router)

    def component_pair(self, a: int, b: int) -> tuple[int, int]:
        a, b = self._component.get(a, a), self._component.get(b, b)
        return (a, b) if a < b else (b, a)

    def has_path(self, a: int, b: int) -> bool:
        a, b = self._component.get(a, a), self._component.get(b, b)
        if a == b or a not in self._adjacent or b not in self._adjacent:
            return a == b
        shared = self._adjacent[a] & self._adjacent[b]
        return b in self._adjacent[a] or any(each not in self._non_transit for each in shared)

    def connects_all(self, routers: Iterable[int]) -> bool:
        return all(self.has_path(a, b) for a, b in combinations(set(map(self.component, routers)), 2))
