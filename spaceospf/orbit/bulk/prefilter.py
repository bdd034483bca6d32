"""A cheap test that discards the links whose satellite stays far below the elevation mask of their site."""

from spaceospf.model.arrays import np
from spaceospf.orbit.bulk.margins import Limits, length
from spaceospf.orbit.bulk.spans import Index, distinct
from spaceospf.orbit.earth import Array

_MAX_PAIRS_PER_LINK = 4


def may_pass(
    limits: Limits, ends: Index, table: Array, moves_km: Array, site: Index, satellite: Index
) -> Index:
    """Return the numbers of the links that may be in view. Link `i` is from `site[i]` to `satellite[i]`.

    Those are indexes into `ends`, whose positions are in `table`, with the shape (3, instants, ends). Each may be up
    to `moves_km` from there. The test compares every site with every satellite, so it needs most pairs to be links.
    """
    (sites, row), (satellites, column) = distinct(site, ends.size), distinct(satellite, ends.size)
    if sites.size * satellites.size > _MAX_PAIRS_PER_LINK * site.size:
        return np.arange(site.size)
    ground, sky = table.take(sites, axis=2), table.take(satellites, axis=2)
    ground_km, sky_km = length(ground[:, 0])[:, None], length(sky)
    products = np.full((sites.size, satellites.size), -np.inf)
    for instant in range(table.shape[1]):
        np.maximum(products, ground[:, instant].T @ sky[:, instant], out=products)
    min_squared = ground_km**2 + sky_km.min(axis=0) ** 2 - 2 * products

    # The zenith is tilted from the radius, because the body is not a sphere.
    upward = (ground[:, 0] ** 2 * limits.zenith_scale[:, ends[sites]]).sum(axis=0) / ground_km[:, 0]
    mask = (np.arcsin(limits.mask_sine[ends[sites]]) - np.arccos(np.minimum(upward, 1)))[:, None]
    top_km = sky_km.max(axis=0) + moves_km[satellites]
    range_km = np.sqrt(np.maximum(top_km**2 - (ground_km * np.cos(mask)) ** 2, 0)) - ground_km * np.sin(mask)
    is_far = min_squared > (range_km + moves_km[sites, None] + moves_km[satellites]) ** 2
    return np.flatnonzero(~is_far.take(row * satellites.size + column))
