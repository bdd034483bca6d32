"""The window search of `orbit/search.py`, for many margins in shared arrays."""

from collections.abc import Callable

from spaceospf.model.arrays import np
from spaceospf.orbit.bulk.margins import NO_POSITION
from spaceospf.orbit.bulk.spans import Index, Spans, expand_ranges, times_of, to_milliseconds
from spaceospf.orbit.earth import Array
from spaceospf.orbit.search import find_crossings, find_extrema, may_hide_crossing
from spaceospf.orbit.visibility import STEP_S

Margin = Callable[[Index, Array], Array]
"""Takes lines and a time for each, and returns their margins."""

_PRECISION_S = 1e-5
_MAX_ITERATIONS = 60


def positive_spans(margin: Margin, firsts: Index, lasts: Index) -> Spans:
    """Return the windows in which the margin of line `i` is positive, from step `firsts[i]` to step `lasts[i]`."""
    counts = lasts - firsts + 3
    lines, steps = expand_ranges(firsts - 1, counts)
    times = times_of(steps)
    values = margin(lines, times)
    positive, joined = values > 0, lines[1:] == lines[:-1]

    # A bracket around a crossing consists of a sample, two offsets from it, and the margin at each offset.
    plain = np.flatnonzero((positive[1:] != positive[:-1]) & joined)
    turns = np.flatnonzero(may_hide_crossing(values) & joined[1:] & joined[:-1]) + 1

    def around_turns(grid: Array) -> Array:
        return margin(np.repeat(lines[turns], grid.shape[1]), (times[turns, None] + grid).ravel()).reshape(
            grid.shape
        )

    step = np.full(turns.size, STEP_S)
    offsets, peaks = find_extrema(around_turns, -step, step, positive[turns])
    crossed = (peaks > 0) != positive[turns]
    turns, offsets, peaks, step = turns[crossed], offsets[crossed], peaks[crossed], step[crossed]
    at = np.concatenate([plain, turns, turns])
    low, high = (
        np.concatenate([np.zeros(plain.size), -step, offsets]),
        np.concatenate([np.full(plain.size, STEP_S), offsets, step]),
    )
    at_low = np.concatenate([values[plain], values[turns - 1], peaks])
    at_high = np.concatenate([values[plain + 1], peaks, values[turns + 1]])
    found = _zeros(
        lambda which, offset: margin(lines[at[which]], times[at[which]] + offset),
        (low, high),
        (at_low, at_high),
    )
    crossings = to_milliseconds(times[at], found)
    # The margin jumps where a satellite decays, and false position does not find a jump.
    if (jumps := np.flatnonzero((at_low == NO_POSITION) | (at_high == NO_POSITION))).size:
        crossings[jumps] = find_crossings(
            lambda grid: margin(np.repeat(lines[at[jumps]], grid.size // jumps.size), grid),
            times[at[jumps]] + low[jumps],
            times[at[jumps]] + high[jumps],
        )

    ends = np.cumsum(counts)
    opened, unclosed = np.flatnonzero(positive[ends - counts]), np.flatnonzero(positive[ends - 1])
    owners = np.concatenate([opened, lines[at], unclosed])
    edges = np.concatenate([np.full(opened.size, -np.inf), crossings, np.full(unclosed.size, np.inf)])
    edges = np.clip(edges, firsts[owners] * STEP_S, lasts[owners] * STEP_S)
    order = np.lexsort((edges, owners))
    return Spans.of_windows(owners[order[::2]], edges[order[::2]], edges[order[1::2]])


def _zeros(margin: Margin, offsets: tuple[Array, Array], margins: tuple[Array, Array]) -> Array:
    """Find the offset at which each margin changes sign, by the Anderson-Björck false position method."""
    (old, new), (at_old, at_new) = offsets, margins
    found, left = np.empty(old.size), np.arange(old.size)
    for _ in range(_MAX_ITERATIONS):
        found[left] = guess = new - at_new * (new - old) / (at_new - at_old)
        if not (going := np.flatnonzero(np.abs(guess - new) > _PRECISION_S)).size:
            break
        left, guess, old, new = left[going], guess[going], old[going], new[going]
        at_old, at_new, at_guess = at_old[going], at_new[going], margin(left, guess)
        same_side, shrink = (at_guess > 0) == (at_new > 0), 1 - at_guess / at_new
        old = np.where(same_side, old, new)
        at_old = np.where(same_side, at_old * np.where(shrink > 0.01, shrink, 0.5), at_new)
        new, at_new = guess, at_guess
    return found
