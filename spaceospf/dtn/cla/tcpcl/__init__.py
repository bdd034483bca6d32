"""The TCP convergence-layer protocol (TCPCL), versions 4 (RFC 9174) and 3 (RFC 7242).

The entity has one session for each TCP connection. A session exchanges contact headers and parameters with its
peer, and then carries transfers in both directions, one bundle in each. A neighbor's outduct uses any established
session with that neighbor, and opens one if there is none.

entity.py    which sessions to open, keep and use
outduct.py   connecting to one neighbor, and sending to it
window.py    how much to send ahead, and in how large fragments
session.py   one session: its messages and its timers
tls.py       TLS for one session, and the reasons for which it refuses a peer
progress.py  the time limit on a peer that does not acknowledge
transfer.py  the segments and acknowledgments of transfers
"""
