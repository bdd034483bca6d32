"""Which routers a set of links joins."""

from collections.abc import Iterable


def components(links: Iterable[tuple[int, int]]) -> dict[int, int]:
    """For each router that has a link, one router that stands for all those joined to it."""
    groups: dict[int, list[int]] = {}
    for a, b in links:
        ours, theirs = groups.get(a) or groups.setdefault(a, [a]), groups.get(b) or groups.setdefault(b, [b])
        if ours is not theirs:
            if len(ours) < len(theirs):
                ours, theirs = theirs, ours
            ours += theirs
            for router in theirs:
                groups[router] = ours
    return {router: group[0] for router, group in groups.items()}
