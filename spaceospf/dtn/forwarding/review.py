"""The periodic review of fragments that are waiting for a later contact.

A route is chosen from what this node knows at one moment. An exclusion here or at the previous hop may end later, or
a queue may drain, without any change of the plan. The review finds the fragments that then have a much better route.
"""

import math
from collections.abc import Iterator

from spaceospf.dtn.background import BackgroundJobs
from spaceospf.dtn.forwarding.fragment import PendingFragment, State
from spaceospf.dtn.forwarding.state import FragmentTable
from spaceospf.model.schedule import window_after
from spaceospf.model.timers import IntervalTimer, Timers

_FRAGMENTS_PER_SECOND = 100
"""The average rate of the review is limited to this, so a long queue is reviewed less often."""


class RouteReview:
    """Reviews the table at intervals, for as long as it has bundles."""

    def __init__(self, node: str, timers: Timers, background: BackgroundJobs, table: FragmentTable) -> None:
        self._node, self._timers, self._background, self._table = node, timers, background, table
        self._timer = IntervalTimer(timers, self._start)

    @property
    def _min_interval_s(self) -> float:
        return 2 * self._timers.values.route_retry_s

    def schedule(self) -> None:
        """Start the timer, unless it is running or there is nothing to review."""
        if self._timer.when == math.inf and (count := len(self._table.bundles)):
            interval_s = max(self._min_interval_s, count / _FRAGMENTS_PER_SECOND)
            self._timer.set(self._timers.now + interval_s)

    def _start(self) -> None:
        self.schedule()
        self._background.run(self._review(), self)

    def _review(self) -> Iterator[None]:
        for bundle_state in list(self._table.bundles.values()):
            for fragment in list(bundle_state.fragments):
                if self._has_better_route(fragment):
                    self._table.reforward(fragment, "replanned")
                yield

    def _has_better_route(self, fragment: PendingFragment) -> bool:
        """Whether another neighbor would deliver the fragment much sooner than the one that it is waiting for."""
        now, values, selector = self._timers.now, self._timers.values, self._table.selector
        if fragment.pinned_neighbor or 0 <= now - fragment.metadata.received < self._min_interval_s:
            return False
        if (arrival := self._arrival_after_wait(fragment)) is None:
            return False
        better = selector.choose(fragment, selector.exclusions(fragment), may_divide=True)
        if better is None or better.neighbor == fragment.neighbor:
            return False
        if better.projected_arrival > arrival - values.route_retry_s:
            return False
        return better.neighbor != fragment.metadata.sender or self._can_come_back(
            fragment, better.earliest_transmission
        )

    def _arrival_after_wait(self, fragment: PendingFragment) -> float | None:
        """Return the earliest time at which a waiting fragment is sure to arrive, or None if it is not waiting.

        One that was sent just before its link went down may have been lost, and only the next contact can tell.
        """
        now, candidate = self._timers.now, fragment.candidate
        if fragment.leg or candidate is None or (queue := self._table.queues.get(candidate.neighbor)) is None:
            return None
        if fragment.state is State.QUEUED:
            return candidate.projected_arrival if candidate.hops[0].start > now else None
        if fragment.state in (State.SENDING, State.CUSTODY) and fragment.expects_answer and not queue.contact:
            # An answer that the neighbor sent before its window ended may still be on its way.
            since = now - queue.peer.tx_schedule.delay_at(now) - self._timers.values.route_retry_s
            window = window_after(queue.peer.rx_windows, since)
            if window is None or window[0] > now:
                return window[0] if window else math.inf
        return None

    def _can_come_back(self, fragment: PendingFragment, departure: float) -> bool:
        """Whether the previous hop could return a fragment in time for its contact here.

        That node may have avoided its better route because it is fully booked, which this node cannot see.
        """
        assert fragment.candidate
        if fragment.state is not State.QUEUED:
            return True
        sender, graph = fragment.metadata.sender, self._table.selector.route_table.graph
        delay_s = self._table.queues[sender].peer.tx_schedule.delay_at(departure)
        ready = departure + delay_s + self._timers.values.route_retry_s
        back = next(graph.contacts(sender, self._node, ready), None)
        return back is not None and max(ready, back.start) + back.delay < fragment.candidate.hops[0].end
