"""The tree of celestial areas (Space OSPF II.A). An area's ancestors are the prefixes of its ID."""


def levels(area: int) -> tuple[int, ...]:
    return tuple(area.to_bytes(4).rstrip(b"\0"))


def from_levels(numbers: tuple[int, ...]) -> int:
    return int.from_bytes(bytes(numbers).ljust(4, b"\0"))


def label(area: int) -> str:
    """As a configuration may write it."""
    numbers = levels(area)
    return (
        ":".join(map(str, numbers))
        if len(numbers) > 1 and all(numbers)
        else ".".join(map(str, area.to_bytes(4)))
    )


def is_below(area: int, other: int) -> bool:
    return area != other and levels(area)[: len(levels(other))] == levels(other)


def lineage(area: int) -> list[int]:
    """From the backbone down to `area`."""
    numbers = levels(area)
    return [from_levels(numbers[:depth]) for depth in range(1, len(numbers) + 1)]
