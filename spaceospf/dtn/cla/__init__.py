"""The convergence-layer adapters (CLAs), which carry bundles between neighboring nodes.

Each egress queue has one outduct. The queue starts a transfer on it and then asks it for one segment at a time,
which keeps every CLA to the rate of the contact. In the other direction, a CLA passes each complete bundle to the
induct, and acknowledges it only when the induct answers. CLAs use no sockets: they append actions for the driver.

base.py  the interfaces that every CLA implements and uses
tcpcl/   the TCP CLA, versions 4 (RFC 9174) and 3 (RFC 7242)
ltp/     the Licklider Transmission Protocol (RFC 5326)
udp.py   one bundle in each datagram (RFC 7122)
"""
