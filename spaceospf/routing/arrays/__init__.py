"""Routes for IP packets in a large area, calculated on arrays.

The snapshots of `routing/snapshot/` follow every link event, which is too often for a shell of thousands of
satellites. Here time is divided into beats of a few seconds, which are the same for all routers. The routers
that offer transit form the core. Its graph holds the links that are stable for a whole beat, and its metrics
are sampled once a minute, so one shortest path first (SPF) calculation usually serves several beats. A router
that offers no transit is a leaf. The path to a leaf is the minimum over its links, so a handover runs no SPF.
Only the routes that change become Python objects.

link_table.py  what these calculations need to know about an area
phases.py      the phases of all links during one beat
core.py        the graphs of the core
leaves.py      the links of each leaf, for each interval in which they do not change
beats.py       the beats of one area, which routers with the same link-state database share
spf.py         one router's first hops and loop-free alternates (LFAs)
fib.py         the loop-free order of route changes (ordered FIB)
"""
