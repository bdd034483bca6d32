"""Routes for IP packets, which cannot wait for a link.

Time is divided into snapshots, during which the graph of an area does not change. Snapshots are calculated
from the advertised link schedules alone, so routers with the same link-state database (LSDB) agree on them.
A link enters the graph after it has settled, and leaves it a guard time before it goes down. Each router
runs shortest path first (SPF) on every snapshot in advance, and combines the result with the summaries from
area border routers (ABRs). It then changes its routes in an order that prevents forwarding loops.

link_phases.py    whether a link is about to come up, settling, stable or draining at each time
sampling.py       when the link metrics are sampled: every minute, at link events, or as merging decides
llar.py           the metric of link lifetime assisted routing (LLAR), which prevents oscillation near the poles
llar_merge.py     LLAR's divide-and-merge choice of snapshots
sequence.py       the snapshots of one area, and how long an LSDB change leaves them the same
comparison.py     keeps that last result for the other routers of a simulation
components.py     the connected components of a graph, and which routers have a path between them
spf.py            Dijkstra and Floyd-Warshall on one snapshot
summary_times.py  when the received summaries change
inter_area.py     the best path to each router through several areas
summaries.py      what an ABR advertises into one area about the other areas
ordered_fib.py    the loop-free order of route changes (ordered FIB)
lfa.py            loop-free alternates (LFAs), for fast reroute after a failure
"""
