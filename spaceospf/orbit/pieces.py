"""The connected components of a network, kept up to date as links are added (a disjoint-set forest)."""

from collections.abc import Iterable


class Pieces:
    def __init__(self, names: Iterable[str]) -> None:
        self._parents = {name: name for name in names}

    def find(self, name: str) -> str:
        """Return the member that stands for the piece that `name` is in."""
        parents = self._parents
        while parents[name] != name:
            parents[name] = parents[parents[name]]
            name = parents[name]
        return name

    def join(self, a: str, b: str) -> None:
        self._parents[self.find(b)] = self.find(a)

    def groups(self) -> list[list[str]]:
        """Return the members of each piece, the largest piece first."""
        groups: dict[str, list[str]] = {}
        for name in self._parents:
            groups.setdefault(self.find(name), []).append(name)
        return sorted(groups.values(), key=len, reverse=True)
