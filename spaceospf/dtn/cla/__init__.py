"""The convergence layers.

duct.py          what every layer offers an outlet, and asks of it
udp.py           a bundle to a datagram (RFC 7122)
tcp.py           which TCPCL sessions to open, keep and use
session.py       one TCPCL session, of version 4 (RFC 9174) or 3 (RFC 7242)
transfers.py     the bundles that a session is sending and receiving
ltp.py           the LTP engine (RFC 5326)
ltp_control.py   its reports, acknowledgements and cancellations, sent when the link allows
ltp_sender.py    its blocks on their way out
ltp_receiver.py  its blocks on their way in
"""
