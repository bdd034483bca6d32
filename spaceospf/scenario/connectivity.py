"""Finds the parts of a scenario's network that no link joins at any time in the run."""

from collections.abc import Iterator

from spaceospf.model.schedule import Window, overlap
from spaceospf.orbit.pieces import Pieces
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.visibility import link_windows

_FIRST_PERIOD_S = 60.0
_BATCH = 20_000


def find_pieces(scenario: Scenario) -> list[list[str]]:
    """Return the routers of each piece of the network, the largest piece first.

    A link joins its ends if it is ever up, because bundles can wait for it. Spare satellites are not listed,
    because they are not expected to have links. Only links that could still join two pieces are computed.
    """
    pieces = Pieces(scenario.routers)
    needed = [name for name, spec in scenario.routers.items() if not spec.is_spare]
    for link in scenario.links:
        if any(overlap(each.windows, [(scenario.start, scenario.end)]) for each in link.planned or ()):
            pieces.join(link.a.name, link.b.name)
    links = [link for link in scenario.links if not link.planned]
    for start, end in _periods(scenario):
        for first in range(0, len(links), _BATCH):
            if len(set(map(pieces.find, needed))) == 1:
                return [needed]
            batch = links[first : first + _BATCH]
            batch = [link for link in batch if pieces.find(link.a.name) != pieces.find(link.b.name)]
            for link, windows in zip(batch, link_windows(batch, start, end) if batch else (), strict=True):
                if windows:
                    pieces.join(link.a.name, link.b.name)
    groups = ([name for name in group if not scenario.routers[name].is_spare] for group in pieces.groups())
    return sorted(filter(None, groups), key=len, reverse=True)


def _periods(scenario: Scenario) -> Iterator[Window]:
    """Divide the run into periods of growing length, because most networks are whole from the start."""
    start, length_s = scenario.start, _FIRST_PERIOD_S
    while start < scenario.end:
        yield start, min(start + length_s, scenario.end)
        start, length_s = start + length_s, 8 * length_s
