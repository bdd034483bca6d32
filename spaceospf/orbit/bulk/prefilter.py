"""When an orbit may be above a site's mask. Most of the time it is nowhere near, and that is cheap to see."""

import numpy as np

from spaceospf.orbit.bulk.samples import Index
from spaceospf.orbit.earth import Array

_STRIDE = 4
_ROUNDING = 1e-5


def possible_passes(
    sites: Array, masks_rad: Array, orbits: Array, site: Index, orbit: Index
) -> tuple[Index, Index, Index]:
    """Runs of samples that hold every pass of each link, from `site[i]` to `orbit[i]`.

    Each is its link, its first sample and its last, in that order. A run begins and ends out of view, or
    else off the end of the samples. `sites` and `orbits` are the rows of `Samples`.
    """
    up, site_km, site_turn = _directions(sites[..., :3])
    out, orbit_km, orbit_turn = _directions(orbits)
    # Seen from the body's centre, the mask is a cone about the site. The zenith leans from that line.
    lean = np.arccos(np.minimum((up[:, 0] * sites[:, 0, 3:]).sum(axis=1), 1))
    elevation = (masks_rad - lean)[site]
    cone = np.arccos(np.minimum(site_km[site] * np.cos(elevation) / orbit_km[orbit], 1)) - elevation
    cone += _STRIDE / 2 * (site_turn[site] + orbit_turn[orbit])
    least = (np.cos(np.clip(cone, 0, np.pi)) - _ROUNDING).astype(np.float32)

    ups, outs = (each[:, ::_STRIDE].astype(np.float32) for each in (up, out))
    cosines = (ups.transpose(1, 0, 2) @ outs.transpose(1, 2, 0)).reshape(ups.shape[1], -1)
    inside = np.zeros((site.size, len(cosines) + 2), bool)
    inside[:, 1:-1] = (cosines.take(site * len(orbits) + orbit, axis=1) > least).T
    links, edges = np.divmod(np.flatnonzero(inside[:, 1:] != inside[:, :-1]), len(cosines) + 1)
    return links[::2], edges[::2] * _STRIDE - (_STRIDE - 1), edges[1::2] * _STRIDE - 1


def _directions(positions: Array) -> tuple[Array, Array, Array]:
    """Unit vectors; and for each trajectory, bounds on its radius and on the angle that it turns in a step."""
    radii = np.sqrt(np.einsum("ijk,ijk->ij", positions, positions))
    units = positions / radii[..., None]
    turn = np.arccos(np.clip(np.einsum("ijk,ijk->ij", units[:, 1:], units[:, :-1]).min(axis=1), -1, 1))
    return units, radii.max(axis=1) + np.abs(np.diff(radii)).max(axis=1), 1.05 * turn
