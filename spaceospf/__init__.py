"""Link-state routing for routers that move on known paths.

The names in `__all__`, and those of `spaceospf.bundles`, are the Python interface.
docs/architecture.md maps the subpackages.
"""

from os import PathLike

from spaceospf.model.contact import Contact, ContactPlan, Route
from spaceospf.model.errors import InputError, Unavailable

__all__ = ["Contact", "ContactPlan", "InputError", "Route", "Unavailable", "best_route", "load_plan"]


def load_plan(path: str | PathLike[str]) -> ContactPlan:
    """The contacts of a plan file, a scenario file or a built-in scenario. Raises `InputError`."""
    from spaceospf.scenario.load import load_scenario
    from spaceospf.scenario.plan import contact_plan

    return contact_plan(load_scenario(path))


def best_route(plan: ContactPlan, source: str | int, destination: str | int, at: float = 0.0) -> Route | None:
    """The route that arrives first for data ready at `at`, or None. It may wait between contacts.

    Of equals it has the fewest hops. The first call indexes the plan, and later ones are much faster.
    """
    from spaceospf.routing.cgr.indexed_search import earliest_route

    return earliest_route(plan, str(source), str(destination), at)
