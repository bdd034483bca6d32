"""The colonies of a scenario: making them from their tables, and doing without them."""

import logging
from collections.abc import Mapping
from dataclasses import replace

from spaceospf.model.errors import InputError, blame
from spaceospf.scenario.model import COLONY_AREA, Colony, RouterSpec, Scenario
from spaceospf.scenario.names import check_new, find, some
from spaceospf.scenario.schema import ScenarioFile

log = logging.getLogger(__name__)


def build_colonies(name: str, file: ScenarioFile, members: Mapping[str, RouterSpec]) -> tuple[Colony, ...]:
    colonies: dict[str, Colony] = {}
    taken = set(members)
    for index, table in enumerate(file.colony):
        with blame(f"{name}: colony[{index}].site"):
            site = find(members, table.site)
            if site.name in colonies:
                raise InputError(f'"{site.name}" has a colony already; name another site')
            if COLONY_AREA in site.areas:
                raise InputError(
                    f'"{site.name}" is in area 0.0.0.0, which its colony needs; renumber that area'
                )
        colony = Colony(table.name, index + 1, site, table.router, len(members) + 2 * index + 1)
        with blame(f"{name}: colony[{index}].name"):
            for resident in (colony.router, colony.host):
                check_new(resident.name, taken)
                taken.add(resident.name)
        colonies[site.name] = colony
    return tuple(colonies.values())


def without_colonies(scenario: Scenario) -> Scenario:
    """For the simulator, in which no stock router can run."""
    if scenario.colonies:
        message = (
            "%s: only the lab runs colonies, so these are left out, and their flows end at their sites: %s"
        )
        log.warning(message, scenario.name, some([colony.name for colony in scenario.colonies]))
    flows = tuple(replace(flow, hosts=(None, None)) for flow in scenario.flows)
    return replace(scenario, colonies=(), flows=flows)
