"""The planes, slots and crosslinks of a regular constellation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise


@dataclass(frozen=True, slots=True)
class Grid:
    """The satellites of a Walker constellation. `planes[p][s]` is the name of the satellite in a slot.

    Slot `s` of plane `p` links to slot `s + shifts[p]` of the next plane. A shift of None marks the seam, which
    has no crosslinks.
    """

    planes: Sequence[Sequence[str]]
    shifts: Sequence[int | None]

    def in_plane_links(self) -> Iterator[tuple[str, str]]:
        for plane in self.planes:
            yield from ring(plane)

    def cross_plane_links(self) -> Iterator[tuple[str, str]]:
        for index, (plane, shift) in enumerate(zip(self.planes, self.shifts, strict=True)):
            following = self.planes[(index + 1) % len(self.planes)]
            if shift is None or following is plane:
                continue
            for slot, name in enumerate(plane):
                yield name, following[(slot + shift) % len(following)]


def ring(plane: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Pair each satellite of a plane with the one ahead of it."""
    return pairwise([*plane, plane[0]] if len(plane) > 2 else plane)
