"""Builds the crosslinks of a constellation from its `crosslinks_file`."""

import logging
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from spaceospf.formats.crosslinks import read_crosslinks
from spaceospf.orbit.crosslinks import Pair
from spaceospf.orbit.trajectory import Orbit
from spaceospf.scenario.names import format_names

log = logging.getLogger(__name__)

_SAME_PLANE_DEG = 1.0


def listed_crosslinks(path: Path, names: Sequence[str], orbits: Mapping[str, Orbit]) -> list[Pair]:
    """Return the links of a file between the satellites in `orbits`.

    Positions refer to `names`, which also has the satellites that have decayed or are in no chosen shell.
    """
    pairs = [(a, b) for a, b in read_crosslinks(path, names) if a in orbits and b in orbits]
    linked = {name for pair in pairs for name in pair}
    if unlinked := [name for name in orbits if name not in linked]:
        log.warning("%s: these satellites have no crosslink: %s", path, format_names(unlinked))
    return pairs


def between_planes(pairs: Sequence[Pair], orbits: Mapping[str, Orbit], time: float) -> list[Pair]:
    """Return the pairs whose two satellites are in different orbital planes at `time`."""
    momenta = {name: np.cross(*orbit.state(time)) for name, orbit in orbits.items()}
    normals = {name: momentum / np.linalg.norm(momentum) for name, momentum in momenta.items()}
    return [(a, b) for a, b in pairs if normals[a] @ normals[b] < math.cos(math.radians(_SAME_PLANE_DEG))]
