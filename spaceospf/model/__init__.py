"""The values and small tools that every layer shares.

This is the lowest layer. It imports no other package of spaceospf, opens no socket and reads no clock. A link
is described in two forms: a `Schedule` holds one direction of one link over time, as OSPF floods it, and a
`ContactPlan` lists the contacts of a whole network, as DTN routing searches it. All times are in seconds. A
type that users write in files, such as `Duration` or `RouterId`, has a `parse` class method. It raises
`InputError` with an example of the correct form.

The protocol code keeps its timers in `Timers` and writes to an `EventLog`. The driver (the daemon or the
simulator) supplies the current time, runs the timers that are due and collects the log.

contact.py       contacts, contact plans and routes
passes.py        consecutive contacts that form one pass, during which the delay changes
schedule.py      one direction of one link over time
ids.py           router IDs, area IDs, addresses and prefixes
prefix_filter.py  ordered lists that permit or deny prefixes
areas.py         the tree of celestial areas
time.py          parsing and formatting of durations and instants
dates.py         the date formats that are accepted
size.py          parsing and formatting of sizes in bytes
errors.py        InputError, Unavailable and Malformed, and helpers for their messages
events.py        the log and the counters of a router
steps.py         long calculations that yield between their steps
timers.py        timers, and long tasks that run in slices
timer_values.py  the intervals that the protocols use
extents.py       sets of byte ranges
expiring.py      a map of limited size whose entries expire
multimap.py      a map from each key to several values
cache.py         computed results that the routers of a simulation can share
weak_cache.py    a cache whose results are freed together with their first argument
lazy.py          a module that is imported when it is first used
arrays.py        numpy, imported in that way, and the types of its arrays
gc_pause.py      a pause of the garbage collector while many objects are created
"""
