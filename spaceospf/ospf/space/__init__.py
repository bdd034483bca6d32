"""The procedures that Space OSPF adds to OSPFv3.

Routers learn each other's trajectories, and predict the contact windows of each link from them. A router
lists its neighbors in its Space Router LSA (SR-LSA), so that all others can derive those windows, or else floods the
windows themselves. A link that comes up or goes down as predicted causes no flooding.
Between two windows the neighbor is in the state Sleeping.

scheduled_link.py    sleeping and waking, and the SR-LSA of each link (II.C.1, II.G.1)
causes.py            the neighbors that our SR-LSA lists, and when a link needs an SR-LSA of its own
dormant.py           configured neighbors that get their state only when their link is about to come up
prediction.py        the contact windows of a link, with their margins (II.F)
orbit_error.py       our uncertainty, and the detection of stale orbital elements
antennas.py          a ground station's choice of the passes that it tracks
stalled_exchange.py  recognizing a database exchange that does not end
router_lsa.py        the SR-LSA that describes the router itself
parameter_check.py   the check that the routers of an area have the same routing parameters
clock_check.py       the check that a neighbor's clock agrees with ours
space_routers.py     the Space Routers list, and Coordinate Request and Definition packets (II.D.1, II.E)
am_lsa.py            Area Membership LSAs (AM-LSAs), and the neighbors that are learned from them (II.G.2)
prefix_lsa.py        the Prefix-LSAs in which a gateway advertises the prefixes of its colony
"""
