"""The best physical paths of a scenario, with exact delays. They depend on nothing that the routers compute.

A path at an instant uses links that are all up at that instant, and passes through no router that offers no
transit. Its delay is the sum of the light times of signals that are sent on those links at that instant.

hops.py     the windows of every direction of every link, in arrays, and their delays
search.py   the shortest path between two routers at each of many instants
trace.py    the best path at each step of a run, for the `trace` command
stretch.py  the delay of each probe divided by that of the best path, for the report
"""
