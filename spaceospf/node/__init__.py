"""One router, without I/O. The daemon and the simulator are two shells around it.

config.py        a router's configuration, and loading it
node.py          the doors that a shell uses
survey.py        the space databases, read into maps and plans
border.py        a border router's summaries
summary_sources.py  which destinations those are for, and what they depend on
ranges.py        one summary for all of an area's members
forecast.py      what one state of the space databases means for our routes
space_routes.py  routes through the space areas, changed ahead of each handover
colony_routes.py routes through the colony areas, and a border router's summaries of them
gateway.py       prefixes that cross between a colony and space
paths.py         intermittent paths through them
bundles.py       the same databases as a bundle agent's contact plan
queries.py       joins diffusion's gateway to the bundle agent
orders.py        a new trajectory or a planned outage, given at run time
views.py         what `show` prints
link_views.py    the same for interfaces and links
scene.py         what the web page draws
"""
