"""A scenario in virtual time: the daemon's own `Node`, wire bytes included, with no sockets.

simulation.py    the event loop, the routers, and the probes
applications.py  the two ends of each bundle flow
surface.py       rovers, sensors, their radios, and queries
frames.py        the frames of a capture
"""
