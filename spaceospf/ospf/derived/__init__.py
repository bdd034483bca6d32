"""The links of an area, derived from the SR-LSAs in which its routers describe themselves.

A link exists where two routers near one body list each other. Its schedule follows from their trajectories, their
uncertainties, the terms of both ends and a ground station's antenna plan. Nothing here depends on which router
derives it, or when, so routers that share a cache share the results. Exceptions are laid over them in `node/rib/`.

area_causes.py  the routers of an area, and the pairs of them that have a link
windows.py      the contact windows of all links in arrays, for a large area
schedules.py    the schedule of each direction of each link, for snapshots and for bundles
shared_job.py   a calculation in steps, which any router that needs its result can advance
"""
