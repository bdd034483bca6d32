"""Paths through a network whose links come and go.

Over time, where data may wait for a link:

sdip.py       all pairs and all departure times, by Floyd-Warshall (Space OSPF, II.I)
pls.py        one source and one departure time, under four metrics, by Dijkstra (ASCoT, Table 2)
search.py     one question, put to either

For bundles, by Contact Graph Routing (Fraire, De Jonckère and Burleigh, the "CGR tutorial"):

cgr.py         the contact graph and its search
timetable.py   that search made fast, for a plan that does not change
route_lists.py the next best route: Yen-Lawler, first-ended and first-depleted
candidates.py  what a route can do for one bundle: backlog, ETO, PAT, EVL and bookings
route_table.py one node's route lists across changes of the plan, and the choice among them
prediction.py  contacts predicted from those that were discovered

For transfers of a given size, on the time-varying continuous graph (Li, Zhang et al., "TCG"):

curves.py     bytes over time
tcg.py        cumulative flow over a link and a path, and the earliest completion
slots.py      a transfer's fragments, each with a send window on each hop

At an instant, for the kernel, where nothing waits:

phases.py     what a link is good for at each time
spans.py      when metrics are taken afresh: by the minute, at events, or as merging chooses
merging.py    divide and merge (LLAR, 5)
llar.py       the metric that calms polar oscillation (LLAR, 4)
snapshots.py  the graph in force at each time, as a pure function of the schedules
next_hops.py  the same two algorithms on one such graph
renewals.py   how long news leaves the snapshots as they were
ordering.py   when each route changes, so that no packet can loop
backups.py    loop-free alternates, for the instant after a failure
hierarchy.py  the way to each router through several areas
summaries.py  what a border router tells one area about the rest
components.py which routers a set of links joins
"""
