"""Paths through a network whose links come and go.

Over time, where data may wait for a link:

sdip.py       all pairs and all departure times, by Floyd-Warshall (Space OSPF, II.I)
pls.py        one source and one departure time, under four metrics, by Dijkstra (ASCoT, Table 2)
search.py     one question, put to either

At an instant, for the kernel, where nothing waits:

snapshots.py  the graph in force at each time, as a pure function of the schedules
next_hops.py  the same two algorithms on one such graph
ordering.py   when each route changes, so that no packet can loop
hierarchy.py  the way to each router through several areas
summaries.py  what a border router tells one area about the rest
components.py which routers a set of links joins
"""
