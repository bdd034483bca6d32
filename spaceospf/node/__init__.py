"""One router, without I/O. The daemon and the simulator are two shells around it.

config.py        a router's configuration, and loading it
node.py          the doors that a shell uses
space_routes.py  routes through a space area, changed ahead of each handover
paths.py         intermittent paths through a space area
views.py         what `show` prints
"""
