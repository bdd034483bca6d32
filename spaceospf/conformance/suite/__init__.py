"""A black-box conformance suite, in which scapy acts as the neighbor of a running router.

The simulated neighbor is called the tester. Each case has three stages. Its setup steps bring the router's neighbor
state machine to a known state. Its action then causes an event, or sends a packet that the router must handle in a
particular way. Finally, the suite infers the new state, using only the packets that the router sends.

cases.py     the table of cases, and the setup steps for each state
run.py       runs one case
steps.py     the steps that cause the neighbor events of RFC 2328 10.2
checks.py    actions that test Hello validation, database exchange and flooding
space.py     the steps and actions for Space OSPF
derived.py   actions that test derived links
flooding.py  actions that test digests, offers and the flooding topology
lsdb.py      steps that follow and change the contents of the router's LSDB
observe.py   infers the state in which the router holds the tester
tester.py    the simulated neighbor: builds packets, and records those that it receives
profiles.py  the configuration that the router under test must have
ethernet.py  the raw socket, IPv6 neighbor discovery, and the capture file
"""
