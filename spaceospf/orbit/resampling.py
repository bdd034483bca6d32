"""Resampling of any motion into a short table of states, which routers interpolate with cubic polynomials."""

from collections.abc import Callable, Iterable
from itertools import count

from spaceospf.model.arrays import ArrayLike, Index, np
from spaceospf.model.errors import InputError
from spaceospf.orbit.bodies import BodyName
from spaceospf.orbit.cubic import hermite
from spaceospf.orbit.earth import Array
from spaceospf.orbit.trajectory import States

TOLERANCE_KM = 1.0
"""A state is dropped if interpolation reproduces it within this distance, because the table is flooded in an
LSA.
"""

_MAX_HALVINGS = 7
_MAX_SAMPLES = 500_000
_MIN_STEP_S = 0.01
_ROUNDS_AT_WORST_STATE = 30


def sample(states_at: Callable[[Array], Array], times: Array) -> Array:
    """Return the table of states at `times`, and between them wherever a cubic would not follow `states_at`."""
    table = np.column_stack([times, states_at(times)])
    steps = np.arange(len(table) - 1)
    for _ in range(_MAX_HALVINGS):
        if not steps.size or len(table) > _MAX_SAMPLES:
            break
        starts, spans_s = table[steps, 0], table[steps + 1, 0] - table[steps, 0]
        is_off = np.zeros(steps.size, dtype=bool)
        for fraction in (0.25, 0.75, 0.5):
            rows = np.column_stack([at := starts + fraction * spans_s, states_at(at)])
            is_off |= _errors_km(table, steps, steps + 1, rows) > TOLERANCE_KM / 4
        is_off &= spans_s > _MIN_STEP_S
        table = np.insert(table, steps[is_off] + 1, rows[is_off], axis=0)
        halved = steps[is_off] + np.arange(is_off.sum())
        steps = np.union1d(halved, halved + 1)
    return table


def thin(table: Array, keep: ArrayLike = ()) -> Array:
    """Drop the states that interpolation can reproduce.

    The first and last states are kept, and so are those at the times in `keep`. Each span is split at the state
    with the largest error, until all errors are within the tolerance. Late rounds split in the middle instead,
    which bounds the number of rounds.
    """
    kept = np.union1d([0, len(table) - 1], np.flatnonzero(np.isin(table[:, 0], keep)))
    open_rows = np.setdiff1d(np.arange(len(table)), kept)
    for number in count():
        if not open_rows.size:
            break
        spans = np.searchsorted(kept, open_rows)
        errors = _errors_km(table, kept[spans - 1], kept[spans], table[open_rows])
        order = np.lexsort((-errors, spans))
        worst = order[np.unique(spans[order], return_index=True)[1]]
        worst = worst[errors[worst] > TOLERANCE_KM]
        failed = spans[worst]
        added = (
            open_rows[worst] if number < _ROUNDS_AT_WORST_STATE else (kept[failed - 1] + kept[failed]) // 2
        )
        kept, open_rows = np.union1d(kept, added), np.setdiff1d(open_rows[np.isin(spans, failed)], added)
    thinned: Array = table[kept]
    return thinned


def as_states(tables: Iterable[Array], body: BodyName) -> States:
    try:
        return States(tuple(tuple(map(tuple, table.tolist())) for table in tables), body)
    except ValueError as error:
        raise InputError(str(error)) from None


def _errors_km(table: Array, before: Index, after: Index, rows: Array) -> Array:
    """Return the distance of each of `rows` from the cubic between two rows of `table`."""
    spans_s = table[after, :1] - table[before, :1]
    fractions = (rows[:, 0] - table[before, 0]) / spans_s[:, 0]
    positions = hermite(table[before, 1:], table[after, 1:], fractions, spans_s)
    errors: Array = np.linalg.norm(positions - rows[:, 1:4], axis=1)
    return errors
