"""A black-box suite: scapy plays the neighbor of a live router, and reads its state from its packets alone.

cases.py     the cases, as data
run.py       runs one: reach a state, act, observe
steps.py     the way to each state, and the events of RFC 2328 10.2
checks.py    Hellos, exchange and flooding, beyond the state machine
space.py     Space OSPF's events and checks
observe.py   which state the router holds the tester in
tester.py    the neighbor: what it says, and what it has heard
profiles.py  how the router under test is configured
wire.py      frames in and out, neighbor discovery, and the capture
"""
