"""The discrete-event simulator, which runs a scenario in virtual time.

Each simulated router is the same `Node` that the daemon runs, and it exchanges the same bytes, but there are no
sockets. `EventQueue` holds the virtual clock and the pending events. `SimNetwork` is the driver of all the nodes:
it gives each one its packets and timers, and carries its output over the scenario's channel model. `Simulation`
waits for routing to converge, starts the traffic, and makes the report. All random choices come from the seed, so
a run can be repeated exactly.

Two fast paths keep the most frequent events out of the queue, and do not change the result. A Hello that repeats
the last one waits at its receiver until that router next runs. Probes on links without loss or limits affect nothing
else, so they have a queue of their own, which runs only when a FIB or an antenna plan is about to change.
`SimNetwork.catch_up` brings both up to date.

From the top down:

chaos.py            a simulation with bursts of random faults, and checks of the invariants
invariants.py       the conditions that must hold after a fault burst
stranding.py        the check for bundles that wait although they could be delivered
bundle_tracker.py   which disks hold each bundle, and when its last copy was deleted
web_recorder.py     records next hops, link utilization and stored bundles for the web page
simulation.py       one run of a scenario, from the start to the report
flows.py            the scenario's traffic: IP probes, bundles and queries
network.py          the driver of the nodes, and the transmission of frames between them
links.py            the queues and transmitters of the links that have a rate or an error rate
applications.py     the sending and the receiving application of each bundle flow
fault_injection.py  the generation of random faults from a seed
static_plan.py      the plan and the peers of routers that use static contacts
frames.py           Ethernet frames for packet captures
sim_node.py         the state of one simulated node
fib.py              the forwarding table of a simulated router
disk.py             a bundle store that can be full or read-only
event_queue.py      the virtual clock and the pending events
"""
