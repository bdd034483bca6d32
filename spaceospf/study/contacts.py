"""Computes the parts of a contact plan in parallel."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

from spaceospf.model.contact import ContactPlan
from spaceospf.model.errors import Unavailable
from spaceospf.orbit.bulk.sightlines import Sightlines
from spaceospf.orbit.bulk.spans import Spans
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.plan import WORK_PER_PART, contact_plan
from spaceospf.study.jobs import Workers
from spaceospf.study.outcome import Failure
from spaceospf.study.processes import cores

_MIN_PARALLEL_WORK = 4 * WORK_PER_PART


def shared_plan(scenario: Scenario, workers: Workers, progress: Callable[[int, int], None]) -> ContactPlan:
    """Return the same plan as `contact_plan`, computed by `workers`.

    A small plan is computed in this process, unless `workers` names a scheduler or a number of processes.
    `progress` is called with the number of parts that are done, and their total.
    """
    return contact_plan(scenario, partial(_predict, workers, progress))


def _predict(workers: Workers, progress: Callable[[int, int], None], parts: list[Sightlines]) -> list[Spans]:
    is_large = sum(part.work for part in parts) >= _MIN_PARALLEL_WORK
    is_local = not workers.scheduler and (workers.processes or (cores() if is_large else 1)) == 1
    jobs, found = [part.segments for part in parts], {}
    progress(0, len(jobs))
    with closing(
        ((index, job()) for index, job in enumerate(jobs)) if is_local else workers.run(jobs)
    ) as outcomes:
        for index, outcome in outcomes:
            if isinstance(outcome, Failure):
                raise Unavailable(f"a part of the contact plan could not be computed: {outcome.reason}")
            found[index] = outcome
            progress(len(found), len(jobs))
    return [found[index] for index in range(len(parts))]
