"""The connected components of a graph."""

from collections.abc import Iterable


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
