"""Builds the colonies of a scenario: plain OSPFv3 networks behind a ground station."""

from collections.abc import Mapping

from spaceospf.model.errors import InputError, error_context
from spaceospf.scenario.model import COLONY_AREA, Colony, RouterSpec
from spaceospf.scenario.names import check_new, find
from spaceospf.scenario.schema import ScenarioFile


def build_colonies(name: str, file: ScenarioFile, routers: Mapping[str, RouterSpec]) -> tuple[Colony, ...]:
    colonies: dict[str, Colony] = {}
    taken = set(routers)
    for index, table in enumerate(file.colony):
        with error_context(f"{name}: colony[{index}].site"):
            site = find(routers, table.site)
            if site.name in colonies:
                raise InputError(f'"{site.name}" has a colony already; name another site')
            if COLONY_AREA in site.areas:
                raise InputError(
                    f'"{site.name}" is in area 0.0.0.0, which its colony needs; renumber that area'
                )
        colony = Colony(table.name, index + 1, site, table.router, len(routers) + 2 * index + 1, table.ipv4)
        with error_context(f"{name}: colony[{index}].name"):
            for node in (colony.router, colony.host):
                check_new(node.name, taken)
                taken.add(node.name)
        colonies[site.name] = colony
    return tuple(colonies.values())
