"""Contact windows and delays for many links at once.

`Sightlines` groups similar links into batches. Each trajectory is sampled once, and positions between samples
are interpolated. For links from a ground station, a cheap test first discards the samples at which the
satellite is far below the elevation mask. The remaining samples of a batch are searched together in shared
arrays. A link that cannot be handled like this, such as one between two planets, is computed by `Sightline`.

usable.py      `LinkGeometry`: the usable windows, the segments and the exact delays of an area's links
near.py        the two passes that find the windows of near links
crossings.py   the search for rise and set times
margins.py     the margins of many links, and bounds on their change
propagation.py the positions of many trajectories
spans.py       windows stored as columns
sightlines.py  the entry point, which forms batches and cuts windows into segments
samples.py     sampling and interpolation of trajectories
prefilter.py   the samples at which a satellite may be visible from a ground station
search.py      the search for rise and set times in one batch
"""
