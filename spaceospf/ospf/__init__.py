"""Space OSPF and the OSPFv3 that it extends, as a core without I/O.

The package has three layers, and each imports only from those below it. At the top, `OspfInstance` receives
packets, timers and commands, and calls a procedure for each. A procedure is a function that implements one part of
an RFC or of the Space OSPF paper. It changes the state, puts packets in the outbox, and yields events, such as an
input to the neighbor state machine. `OspfInstance.run` is the one place that dispatches those events. At the bottom,
the state holds data and calls nothing above it. Routes are installed by `spaceospf.node`, to which the instance
reports changes of an LSDB or a link.

instance.py          the entry points, the procedure for each timer, and the event dispatcher
events.py            the events that procedures yield

hello.py             sending and receiving Hellos, and the inactivity timer (RFC 2328 9.5, 10.5; Space OSPF II.D)
hello_repeat.py      the fast path for Hellos that repeat the last one
neighbor_list.py     adding and removing learned neighbors
neighbor_fsm.py      the actions of the neighbor state machine (RFC 2328 10.3; Space OSPF II.C.1)
interface_fsm.py     the actions of the interface state machine (RFC 2328 9.3)
standby.py           several interfaces to one link (RFC 5340 4.9)
dr_election.py       election of the designated router (RFC 2328 9.4)
db_exchange.py       database exchange (RFC 2328 10.6 to 10.9)
digests.py           digests of the LSDBs, with which space neighbors compare them
flooding.py          reliable flooding (RFC 2328 13)
flooding_queues.py   sending, retransmitting and acknowledging LSAs (RFC 2328 13.5 to 13.7)
flooding_topology.py choosing the links that flood (RFC 9667)
offers.py            offering the LSAs that were not flooded, such as the New LSAs List (Space OSPF II.H)
origination.py       issuing, refreshing and flushing our own LSAs (RFC 2328 12.1.6, 12.4, 13.4)
aging.py             removing expired LSAs (RFC 2328 14)
late_copies.py       recognizing an instance of a space LSA that its flush has overtaken
graceful_restart.py  restarting without a loss of forwarding, and helper mode (RFC 3623, RFC 5187)
shutdown.py          leaving the network in an orderly way
clock_step.py        following a step of the clock
duplicate_id.py      recognizing two routers with the same router ID
transmit.py          encoding and sending packets, and pacing on slow links
authentication.py    the authentication trailer, and protection from replay (RFC 7166)
space/               scheduled links, the Space Routers list, and the space LSAs
derived/             the links of a space area, derived from the SR-LSAs of its routers
colony/              the LSAs, SPF and routing table of standard OSPFv3 areas

state/               the instance, areas, interfaces, neighbors and LSDBs
fsm.py               the transition tables of both state machines
config.py            the configuration tables that OSPF reads
wire/                encoding and decoding
"""
