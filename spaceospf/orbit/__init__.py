"""Orbit propagation and link prediction: where routers are, and when they have a line of sight to each other.

A trajectory gives the positions of a router for an array of instants. From two trajectories, `rays.py` computes
the light time and a margin for each condition of a link, such as the elevation mask or occlusion by a body. A
margin is positive while its condition is met. `search.py` finds the times at which the smallest margin changes
sign, and `Sightline` turns them into contact windows and a schedule of delays. A router does this for each of
its own links. `bulk/` computes the same results for many links at once, for a whole area or a scenario.

Positions are in kilometers, with one row for each instant. They are in the frame of the trajectory's central
body, except that `States` uses the axes of the International Celestial Reference Frame (ICRF). A site is a
ground station or any other fixed place on the surface of a body.

bodies.py      the shape, gravity and rotation of the Sun, the planets and the Moon
earth.py       the rotation and the reference frame of the Earth, and time scales
ephemeris.py   the position of each body, from DE421
trajectory.py  one class for each calculating-method tag: Kepler, Sgp4, Site and States
cubic.py       cubic interpolation between state vectors
interpolation.py  Lagrange and Hermite interpolation in an ephemeris, and its error
frames.py      conversion of an ephemeris from its own frame and center
resampling.py  resampling of any motion into the table of `States`
maneuver.py    the trajectory after an impulsive burn
sgp4_fit.py    the SGP4 elements that pass through a state, for a burn
deviation.py   the deviation from a table of states that a burn causes
walker.py      Walker star and delta constellations
uncertainty.py  along-track error, and the part of a pass that is certain in spite of it
tracking.py    the choice of the passes that a ground station's antennas track
grid.py        the planes, slots and crosslinks of a regular constellation
shells.py      finds the shells in real orbital elements
planes.py      divides satellites of one height and inclination into planes
crosslinks.py  chooses the crosslinks of those shells
pieces.py      the connected components of a network
rays.py        the light time and the link margins between two routers
search.py      the search for the intervals in which a margin is positive
visibility.py  the contact windows and the schedule of one link
forecast.py    that schedule for a router's next predictions, and for the far end
bulk/          windows and schedules for many links at once
tracks.py      ground tracks of routers and of the Sun, for the map
"""
