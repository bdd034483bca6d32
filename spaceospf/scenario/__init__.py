"""A whole network: what it is, how it behaves physically, and how well it was routed.

schema.py       the tables of a scenario file
build.py        those tables into a Scenario
roster.py       its routers
wiring.py       its links
decay.py        which of its element sets last the run
events.py       its flows and faults
colonies.py     its colonies
surface.py      its rovers, sensors and queries
proximity.py    their configurations, and who can hear whom
names.py        making and looking up names
areas.py        which routers are in which areas
model.py        the result: Scenario
load.py         a SOURCE on the command line into a Scenario
forecast.py     the geometry of many links at once
plan.py         a scenario's contact plan
places.py       the node that is closest to a place
configs.py      a configuration for each router
truth.py        the physical network, which the simulator and the lab's channel obey
convergence.py  what stands between the routers and convergence
traffic.py      the bundles of a flow
report.py       probes into the result of a run
scene.py        what the web page draws of a scenario and a run
builtin/        the built-in scenarios
"""
