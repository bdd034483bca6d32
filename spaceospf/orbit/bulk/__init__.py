"""Contact windows and delays for many links at once.

`LinkGeometry` serves a router that derives the links of its area, and `Sightlines` serves the contact plan of a
scenario. Both find the windows of near links in two passes over shared arrays: a cheap one that settles most of the
time, and an exact one for the rest. Any other link, such as one between two planets, is computed by `Sightline`.

usable.py       `LinkGeometry`: the usable windows, the segments and the exact delays of an area's links
sightlines.py   `Sightlines`: the windows and segments of a scenario's links, in parts that can run anywhere
near.py         the two passes that find the windows of near links
prefilter.py    the links of ground stations that need not be searched
crossings.py    the search for rise and set times
margins.py      the margins of many links, and bounds on their change
propagation.py  the positions of many trajectories
spans.py        windows stored as columns
"""
