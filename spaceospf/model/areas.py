"""The tree of celestial areas (Space OSPF II.A). An area's ancestors are the prefixes of its ID."""

from functools import lru_cache


@lru_cache(maxsize=1024)
def levels(area: int) -> tuple[int, ...]:
    """Return the path of an area in the tree. For example, 1.3.2.0 gives (1, 3, 2)."""
    return tuple(area.to_bytes(4).rstrip(b"\0"))


def from_levels(numbers: tuple[int, ...]) -> int:
    return int.from_bytes(bytes(numbers).ljust(4, b"\0"))


def label(area: int) -> str:
    """Format an area ID in a form that a configuration file accepts, such as "1:3:2" or "0.0.0.7"."""
    numbers = levels(area)
    return (
        ":".join(map(str, numbers))
        if len(numbers) > 1 and all(numbers)
        else ".".join(map(str, area.to_bytes(4)))
    )


@lru_cache(maxsize=4096)
def is_below(area: int, other: int) -> bool:
    """Return True if `area` is a descendant of `other`."""
    return area != other and levels(area)[: len(levels(other))] == levels(other)


def path_from_backbone(area: int) -> list[int]:
    """Return the areas on the path from the backbone down to `area`, without the backbone itself."""
    numbers = levels(area)
    return [from_levels(numbers[:depth]) for depth in range(1, len(numbers) + 1)]
