"""Chooses the shells of a constellation that is given as a file of orbital elements, and reports them."""

import logging
from collections.abc import Mapping

from spaceospf.model.errors import InputError
from spaceospf.orbit.shells import find_shells
from spaceospf.orbit.trajectory import Orbit
from spaceospf.scenario.model import FoundShells
from spaceospf.scenario.names import format_names
from spaceospf.scenario.schema import ConstellationTable

log = logging.getLogger(__name__)


def choose_shells(
    table: ConstellationTable, orbits: Mapping[str, Orbit], time: float
) -> tuple[FoundShells, dict[str, Orbit]]:
    """Return the shells that `table` selects, and the orbits of the satellites that become routers."""
    shells = find_shells(orbits, time)
    if table.shells:
        wanted = [(each.altitude_km, each.inclination_deg) for each in table.shells]
        for number, each in enumerate(wanted, 1):
            if not any(shell.is_at(*each) for shell in shells):
                known = format_names([shell.orbit for shell in shells])
                raise InputError(f"entry {number} matches no shell; choose among those at {known}")
        shells = [shell for shell in shells if any(shell.is_at(*each) for each in wanted)]
    members = {name: orbits[name] for shell in shells for name in shell.names}
    spares = frozenset(() if table.shells else orbits.keys() - members.keys())
    kept = {name: orbit for name, orbit in orbits.items() if name in members or name in spares}
    # An area needs few address ranges only if its routers have consecutive numbers.
    return FoundShells(table.name, tuple(shells), spares), members | kept if table.planes_per_area else kept


def warn_of_shells(place: str, found: FoundShells) -> None:
    """Tell the user how the file was understood, and name the satellites that get no crosslinks."""
    text = format_names([shell.shape for shell in found.shells])
    if len(found.shells) > 1:
        text = f"{len(found.shells)} shells: {text}"
    if spares := sorted(found.spares):
        text += (
            f"; {len(spares)} spares are left out of the grid, and link only to sites: {format_names(spares)}"
        )
    log.warning("%s: found %s", place, text)
