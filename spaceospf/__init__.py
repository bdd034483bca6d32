"""Link-state routing for routers that move on known trajectories.

The public Python API consists of the names in `__all__`, `spaceospf.bundles`, `spaceospf.queries` and
`spaceospf.testing`. The protocols (`ospf`, `dtn` and `diffusion`, combined in `node`) do no I/O. Three drivers run
them: `daemon` on a real host, `sim` in virtual time, and `lab` in network namespaces. docs/architecture.md
describes all the subpackages.
"""

from os import PathLike

from spaceospf.model.contact import Contact, ContactPlan, Route
from spaceospf.model.errors import InputError, Unavailable

__all__ = ["Contact", "ContactPlan", "InputError", "Route", "Unavailable", "best_route", "load_plan"]


def load_plan(path: str | PathLike[str]) -> ContactPlan:
    """Load the contacts of a contact plan file, a scenario file or a built-in scenario. Raises `InputError`."""
    from spaceospf.scenario.load import load_scenario
    from spaceospf.scenario.plan import contact_plan

    return contact_plan(load_scenario(path))


def best_route(plan: ContactPlan, source: str | int, destination: str | int, at: float = 0.0) -> Route | None:
    """Return the route with the earliest arrival for data that is ready at time `at`, or None if there is none.

    The data may wait at a node between contacts. If several routes arrive at the same time, the one with the
    fewest hops is returned. The first call indexes the plan, so later calls are much faster.
    """
    from spaceospf.routing.cgr.indexed_search import earliest_route

    return earliest_route(plan, str(source), str(destination), at)
