"""One router, without I/O. The daemon and the simulator are the two drivers that run it.

`Node` builds the protocols that the configuration asks for: OSPF, the bundle protocol agent (BPA) and
directed diffusion. The driver gives it packets, interface changes and the time, and takes from it the
packets to send, the route changes and the log entries.

OSPF keeps the link-state databases (LSDBs) synchronized, and this package turns them into results. When an
LSDB changes, `rib/` calculates the routes again, `abr/` updates the summaries that an area border router
(ABR) originates, and `contact_plan.py` gives the BPA the same links as a contact plan.

node.py            `Node`: the API for drivers, and the dispatch of LSDB and route changes
config.py          the router's configuration, and how it is loaded
static_plan.py     the contact plan that the configuration names, at the start and at a reload
commands.py        operator commands: a new trajectory or a planned outage
trajectory_source.py  the router's trajectory, and the part of a long table of states that it floods
rib/               the routing information base (RIB): route calculation and best-route selection
abr/               the Summary-LSAs that an ABR originates into space areas
redistribution.py  redistribution of prefixes between a colony and space, and from the kernel into both
redistribute_config.py  the `[redistribute]` table
contact_plan.py    the space LSDBs as a contact plan for the BPA
query_gateway.py   the connection between the diffusion gateway and the BPA
show/              operational state for `show` and for the web page
"""
