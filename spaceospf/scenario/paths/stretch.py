"""The stretch of each probe: its delay divided by that of the best physical path at the instant of its sending.

A search for every probe would cost more than the run, and is not needed. The delays of the links are computed every
`_STEP_S` seconds and are linear in between. Those instants and the link changes cut the run into periods. Within a
period the delay of every path is linear in time, so a path that is the best for the first probe and for the last is
the best for all of them. If the two differ, the period is halved.

Where links change very often, only those of a flow's own two ends cut the run. Halving finds the other changes that
matter, unless a better path both appears and vanishes within one period.
"""

from collections.abc import Sequence

import numpy as np

from spaceospf.orbit.bulk.spans import Index
from spaceospf.orbit.earth import Array
from spaceospf.scenario.channel_model import History
from spaceospf.scenario.model import Flow, Link
from spaceospf.scenario.paths.hops import Hops
from spaceospf.scenario.paths.search import best_paths

_STEP_S = 5.0
"""The error of the interpolation is then at most 1 microsecond on a link to a satellite at 550 km."""

_POSITIONS_PER_BATCH = 100_000
_MIN_STEPS_PER_BATCH, _MAX_STEPS_PER_BATCH = 20, 360
_MAX_DELAYS = 2_000_000
_MAX_CHANGES_PER_S, _FEW_CHANGES = 0.5, 20
_TIE_S = 1e-10


def stretches(
    links: Sequence[Link], history: History, probes: Sequence[tuple[Flow, Array, Array]]
) -> list[dict[str, float] | None]:
    """Return the `mean` and `max` stretch of each flow, given the send times and the delays of its probes.

    `links` run between the true orbits. A probe is left out if its delay is NaN, or if the best path at that
    instant does not exist or has no delay. The result for a flow is None if that leaves no probe.
    """
    delivered = [(flow, times[~np.isnan(delays)]) for flow, times, delays in probes]
    summaries: list[dict[str, float] | None] = []
    for (_, _, delays), best in zip(probes, best_delays(links, history, delivered), strict=True):
        ratios = delays[~np.isnan(delays)][best > _TIE_S] / best[best > _TIE_S]
        summaries.append(
            {"mean": round(float(ratios.mean()), 4), "max": round(float(ratios.max()), 4)}
            if ratios.size
            else None
        )
    return summaries


def best_delays(links: Sequence[Link], history: History, flows: Sequence[tuple[Flow, Array]]) -> list[Array]:
    """Return the delay of the best path of each flow at each of its sorted instants, or NaN if there is no path."""
    found = [np.full(times.size, np.nan) for _, times in flows]
    steps = np.unique(np.concatenate([np.empty(0), *(np.unique(times // _STEP_S) for _, times in flows)]))
    if not steps.size:
        return found
    closed = history.non_transit - {
        end.number for flow, _ in flows for end in (flow.source, flow.destination)
    }
    all_hops = Hops.of(
        (link, windows, windows)
        for link in links
        if (windows := history.up.get((link.a.number, link.b.number)))
        and not (link.a.number in closed or link.b.number in closed)
    )
    size = _POSITIONS_PER_BATCH // max(1, len(all_hops.trajectories))
    size = min(max(size, _MIN_STEPS_PER_BATCH), _MAX_STEPS_PER_BATCH)
    for batch in np.split(steps, range(size, steps.size, size)):
        knots = np.union1d(batch, batch + 1) * _STEP_S
        hops = all_hops.during(knots[0], knots[-1])
        delays = hops.delays(knots)
        for (flow, times), best in zip(flows, found, strict=True):
            if (first := times.searchsorted(knots[0])) < (last := times.searchsorted(knots[-1])):
                usable = hops.may_serve(flow.source.number, flow.destination.number, history.non_transit)
                best[first:last] = _by_halving(
                    flow, times[first:last], hops[usable], knots, delays[:, usable]
                )
    return found


def _by_halving(flow: Flow, times: Array, hops: Hops, knots: Array, delays: Array) -> Array:
    """Return the best delay at each of `times`, given the `delays` of the hops at the `knots` around them."""
    delays = np.ascontiguousarray(delays)
    slopes = np.diff(delays, axis=0) / np.diff(knots)[:, None]
    best, path_numbers = np.full(times.size, np.nan), np.full(times.size, -1)
    known_paths: dict[tuple[int, ...], int] = {}

    def search(wanted: Index) -> None:
        for probes in np.array_split(
            wanted, min(wanted.size, 1 + wanted.size * hops.rows.size // _MAX_DELAYS)
        ):
            steps = knots.searchsorted(times[probes], "right") - 1
            now = slopes[steps]
            now *= (times[probes] - knots[steps])[:, None]
            now += delays[steps]
            paths = best_paths(hops, times[probes], now, flow.source.number, flow.destination.number)
            best[probes] = [path.delay_s for path in paths]
            path_numbers[probes] = [known_paths.setdefault(path.routers, len(known_paths)) for path in paths]

    firsts = np.flatnonzero(np.diff(_cuts(flow, hops, knots).searchsorted(times, "right"), prepend=-1))
    lasts = np.append(firsts[1:], times.size) - 1
    search(np.union1d(firsts, lasts))
    while (differ := (lasts - firsts > 1) & (path_numbers[firsts] != path_numbers[lasts])).any():
        firsts, lasts = firsts[differ], lasts[differ]
        search(middles := (firsts + lasts) // 2)
        # If the middle is on the line between the two ends, the paths only tie.
        weights = (times[middles] - times[firsts]) / np.maximum(times[lasts] - times[firsts], 1e-9)
        ties = np.abs(best[middles] - best[firsts] - weights * (best[lasts] - best[firsts])) < _TIE_S
        firsts, lasts = np.append(firsts[~ties], middles[~ties]), np.append(middles[~ties], lasts[~ties])
    searched = path_numbers >= 0
    best[~searched] = np.interp(times[~searched], times[searched], best[searched])
    return best


def _cuts(flow: Flow, hops: Hops, knots: Array) -> Array:
    """Return the instants at which a new period starts."""
    edges = np.array([hops.rows["up"], hops.rows["down"]])
    is_own = (hops.rows["sender"] == flow.source.number) | (hops.rows["receiver"] == flow.destination.number)
    others = np.unique(edges[:, ~is_own])
    others = others[(knots[0] < others) & (others < knots[-1])]
    is_busy = others.size > _MAX_CHANGES_PER_S * (knots[-1] - knots[0]) + _FEW_CHANGES
    return np.unique(np.concatenate([knots, edges[:, is_own].ravel(), others[:0] if is_busy else others]))
