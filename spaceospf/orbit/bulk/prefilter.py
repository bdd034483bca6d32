"""A cheap test that discards the samples at which a satellite is far below the elevation mask of a site."""

import numpy as np

from spaceospf.orbit.bulk.samples import Index
from spaceospf.orbit.earth import Array

_STRIDE = 4
_ROUNDING = 1e-5


def possible_passes(
    sites: Array, masks_rad: Array, orbits: Array, site: Index, orbit: Index
) -> tuple[Index, Index, Index]:
    """Return runs of samples that contain every pass. Link `i` is from `site[i]` to `orbit[i]`.

    The three arrays hold the link, the first sample and the last sample of each run, sorted in that order. A
    run begins and ends where the satellite is not visible, or else outside the sampled span. `sites` and
    `orbits` are the rows of `Samples`.
    """
    up, site_km, site_turn = _directions(sites[..., :3])
    out, orbit_km, orbit_turn = _directions(orbits)
    # Seen from the center of the body, the visible region is a cone around the site. The zenith is tilted from
    # the axis of that cone, because the body is not a sphere.
    tilt = np.arccos(np.minimum((up[:, 0] * sites[:, 0, 3:]).sum(axis=1), 1))
    elevation = (masks_rad - tilt)[site]
    cone = np.arccos(np.minimum(site_km[site] * np.cos(elevation) / orbit_km[orbit], 1)) - elevation
    cone += _STRIDE / 2 * (site_turn[site] + orbit_turn[orbit])
    min_cosine = (np.cos(np.clip(cone, 0, np.pi)) - _ROUNDING).astype(np.float32)

    ups, outs = (each[:, ::_STRIDE].astype(np.float32) for each in (up, out))
    cosines = (ups.transpose(1, 0, 2) @ outs.transpose(1, 2, 0)).reshape(ups.shape[1], -1)
    inside = np.zeros((site.size, len(cosines) + 2), bool)
    inside[:, 1:-1] = (cosines.take(site * len(orbits) + orbit, axis=1) > min_cosine).T
    links, edges = np.divmod(np.flatnonzero(inside[:, 1:] != inside[:, :-1]), len(cosines) + 1)
    return links[::2], edges[::2] * _STRIDE - (_STRIDE - 1), edges[1::2] * _STRIDE - 1


def _directions(positions: Array) -> tuple[Array, Array, Array]:
    """Return unit vectors, and upper bounds on each trajectory's radius and on its angle per step."""
    radii = np.sqrt(np.einsum("ijk,ijk->ij", positions, positions))
    units = positions / radii[..., None]
    turn = np.arccos(np.clip(np.einsum("ijk,ijk->ij", units[:, 1:], units[:, :-1]).min(axis=1), -1, 1))
    return units, radii.max(axis=1) + np.abs(np.diff(radii)).max(axis=1), 1.05 * turn
