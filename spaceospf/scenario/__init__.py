"""The description of a whole network, the physical behavior of its links, and the measurement of a run.

`load_scenario` reads a scenario file or a contact plan, validates it against `schema.py`, and has `builders/`
resolve it into an immutable `Scenario`. The simulator and the lab then use the same code for everything else:
they generate a configuration for each router, carry frames according to the channel model, decide whether
routing has converged, and turn the probes into a report. Scenario files call a ground station a "site".

load.py           loads a SOURCE argument: a built-in scenario, a scenario file or a contact plan
schema.py         the tables and keys of a scenario file
builders/         turns those tables into a Scenario
names.py          validates and looks up node names
model.py          Scenario and its parts
visibility.py     the contact windows of many links at once
margins.py        the true orbits, and the windows that routers use in spite of them
connectivity.py   the parts of a network that no link ever joins
reach.py          leaves out the links of a large scenario that a run never meets
plan.py           the contact plan of a scenario
places.py         finds the node that is closest to a geographic position
configs.py        generates the configuration of each router
proximity.py      the radio networks of rovers and sensors
channel_model.py  when each link is really up, and its delay
bulk_channel.py   the geometry of that model for a large scenario
limits.py         the rate, queue size and error rate of a link
transmitter.py    the queues and the transmitter that enforce those limits
utilization.py    reads the utilization of links from the transmitters' counters
slow_links.py     warns of links that are too slow for their Hellos
convergence.py    checks whether routing has converged
route_check.py    follows every route for that check
traffic.py        the bundles of a flow
paths/            the best physical paths, for `trace` and for the stretch of probes
report.py         turns probes and counters into the report of a run
web_view.py       the data that the web page draws
built_in.py       the names of the built-in scenarios
builtin/          the built-in scenarios
"""
