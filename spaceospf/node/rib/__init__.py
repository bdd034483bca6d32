"""The routing information base (RIB): from the LSDBs to one best route for each prefix.

Space areas and colony areas are calculated separately. `Topology` reads the space LSDBs into graphs. A
`RouteSchedule` runs the shortest path first (SPF) calculation on each coming snapshot of those graphs, and
`SpaceRib` applies the resulting changes at their planned times. `ColonyRib` runs the ordinary OSPFv3
calculation. Each reports its changed prefixes to `Node`, which has `Rib` select the best route for them.

topology.py        the space LSDBs as graphs, summaries and contacts
derived_links.py   the derived schedules of an area, extended as time passes
derived_table.py   the derived windows of a large area as arrays, with their exceptions
ranges.py          the address ranges that ABRs advertise, and the routers that they cover
prefix_index.py    the prefixes of each router, and the routers of each prefix
kernel_routes.py   the kernel's routes that may be redistributed, and their hold-down times
ipv4_check.py      the warning about routers whose software cannot forward IPv4
route_schedule.py  the current and future first hops for one state of the space LSDBs
array_schedule.py  the same for a large area, which is calculated on arrays
space.py           space routes: SPF back-off, timed changes, and fast reroute to loop-free alternates (LFAs)
colony.py          colony routes, with equal-cost multipath (ECMP), and their inter-area LSAs
host.py            the host's own addresses and connected networks, as the driver reports them
table.py           best-route selection, and the changes that the driver installs in the FIB
"""
