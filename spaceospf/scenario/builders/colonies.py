"""Builds the colonies of a scenario: plain OSPFv3 networks behind a ground station."""

from collections.abc import Mapping

from spaceospf.model.errors import InputError, blame
from spaceospf.scenario.model import COLONY_AREA, Colony, RouterSpec
from spaceospf.scenario.names import check_new, find
from spaceospf.scenario.schema import ScenarioFile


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
            for node in (colony.router, colony.host):
                check_new(node.name, taken)
                taken.add(node.name)
        colonies[site.name] = colony
    return tuple(colonies.values())
