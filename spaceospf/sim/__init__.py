"""A scenario in virtual time: the daemon's own `Node`, wire bytes included, with no sockets.

simulation.py    the event loop, the routers, and the frames between them
station.py       one router and its surroundings
flows.py         sends each flow, and forwards IP probes hop by hop
applications.py  the two ends of each bundle flow
surface.py       rovers, sensors, their radios, and queries
chaos.py         the same through storms, with an audit after each
storms.py        what a seed makes go wrong
audit.py         what must hold once a storm has passed
frames.py        the frames of a capture
"""
