"""The times at which summaries change agree with a sorted list of all of them."""

import math
import random
from itertools import pairwise

from hypothesis import given
from hypothesis import strategies as st

from spaceospf.routing.snapshot.summary_times import SummaryTimes


@given(st.integers(0, 10**6))
def test_changes_are_found_in_whichever_order_the_times_are_asked_for(seed):
    rng, summaries = random.Random(seed), []
    for _ in range(rng.randrange(6)):
        edges = sorted(rng.sample(range(30), rng.randrange(8)))
        spans = [span for span in pairwise(edges) if rng.random() < 0.7]
        summaries.append((rng.randrange(4), spans))
    changes = [(time, destination) for destination, spans in summaries for span in spans for time in span]
    times, found, last = [-math.inf, *(time for time, _ in changes), math.inf], SummaryTimes(summaries), None
    for now in (rng.randrange(-2, 64) / 2 for _ in range(12)):
        start, end = found.around(now)
        assert (start, end) == (max(t for t in times if t <= now), min(t for t in times if t > now))
        if last is not None and last <= start:
            assert found.changed(last, start) == {each for time, each in changes if last < time <= start}
        last = start
