"""Space OSPF and the OSPFv3 beneath it, as a core without I/O.

router.py       one instance: the doors through which packets and time come in
config.py       the tables of a configuration that the protocol reads
interface.py    an interface and its Neighboring Routers list
election.py     an interface's state, and its designated routers (RFC 2328 9.3, 9.4)
multicast.py    flooding and acknowledging on a broadcast network (RFC 2328 13.3, 13.5)
authentication.py  an interface's keys, and protection from replay (RFC 7166)
restart.py      restarting without dropping forwarding, and helping a neighbor to (RFC 5187)
hello.py        sending Hellos, and noticing silence (RFC 2328 9.5; Space OSPF II.D)
hearing.py      receiving them (RFC 2328 10.5)
states.py       the neighbor state machine, as a table (RFC 2328 10.3; Space OSPF II.C.1)
neighbor.py     a neighbor, and what each change of state does
exchange.py     database exchange (RFC 2328 10.6 to 10.9)
flooding.py     reliable flooding, and the New LSAs List (RFC 2328 13; Space OSPF II.H)
database.py     the LSAs of one flooding scope, and their ageing (RFC 2328 12.2, 14)
room.py         how much a database may hold, and fetching again what was refused
origination.py  our own LSAs: pacing, refresh and sequence wrap (RFC 2328 12.1.6, 12.4, 13.4)
link.py         a scheduled link: prediction, sleeping, waking and its SR-LSA (Space OSPF II.F, II.G.1)
almanac.py      the Space Routers list; Coordinate Request and Definition (Space OSPF II.E)
membership.py   AM-LSAs, and the neighbors that follow from them (Space OSPF II.G.2)
pacing.py       keeps what is sent within a slow link's rate
area.py         an area, and what this router says about itself in it
colony.py       the same for a colony area (RFC 5340 4.4.3)
exports.py      the Prefix-LSAs in which a gateway floods its colony's prefixes through space
routing_table.py  intra-area, inter-area and external routes (RFC 2328 16)
spf.py          shortest paths in a colony area (RFC 5340 4.8.1)
wire/           the codec
"""
