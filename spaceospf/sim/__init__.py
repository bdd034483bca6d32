"""The discrete-event simulator, which runs a scenario in virtual time.

Each simulated router is the same `Node` that the daemon runs, and it exchanges the same bytes, but there are no
sockets. `EventQueue` holds the virtual clock and the pending events. `SimNetwork` is the driver of all the nodes:
it gives each one its packets and timers, and carries its output over the scenario's channel model. `Simulation`
waits for routing to converge, starts the traffic, and makes the report. All random choices come from the seed, so
a run can be repeated exactly.

From the top down:

chaos.py            a simulation with bursts of random faults, and a check of the invariants after each
invariants.py       the conditions that must hold after a fault burst
simulation.py       one run of a scenario, from the start to the report
flows.py            the scenario's traffic: IP probes, bundles and queries
network.py          the driver of the nodes, and the transmission of frames between them
applications.py     the sending and the receiving application of each bundle flow
fault_injection.py  the generation of random faults from a seed
frames.py           Ethernet frames for packet captures
sim_node.py         the state of one simulated node
event_queue.py      the virtual clock and the pending events
"""
