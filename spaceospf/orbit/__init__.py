"""Where routers are, and when they see each other.

earth.py       the Earth's figure, gravity and rotation
trajectory.py  one class for each calculating-method tag: Kepler, Sgp4, Site
manoeuvre.py   the orbit after a burn
walker.py      Walker star and delta shells
grid.py        planes, slots and grid crosslinks
search.py      the times at which a function of time is positive
visibility.py  passes and schedules of a link

Positions are kilometres in the TEME frame, one row for each instant.
"""
