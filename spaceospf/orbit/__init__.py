"""Where routers are, and when they see each other.

bodies.py      the Sun, the planets and the Moon: figure, gravity and rotation
earth.py       the Earth's rotation, and its frame
ephemeris.py   where each body is, from DE421
trajectory.py  one class for each calculating-method tag: Kepler, Sgp4, Site, States
cubic.py       interpolation between states
manoeuvre.py   the orbit after a burn
walker.py      Walker star and delta shells
grid.py        planes, slots and grid crosslinks
search.py      the times at which a function of time is positive
rays.py        the ray between two routers: its light time, and what is in its way
visibility.py  passes and schedules of a link
bulk.py        the same for many links at once
samples.py     their trajectories, each sampled once
screen.py      the samples at which an orbit may be above a site
batch.py       the search of the rest, in shared arrays
tracks.py      the points beneath a router or the Sun, for a map

Positions are kilometres in the frame of the trajectory's body (for States, the ICRF), one row for each instant.
"""
