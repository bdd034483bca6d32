"""The daemon's network sockets.

They move bytes and hold no protocol state. Sending never blocks: a datagram that cannot be sent is counted and
dropped. Received data is passed to the function that the socket's owner supplied.

ospf.py       OSPF over raw IP protocol 89 or over UDP, with one port for each interface
cla.py        the TCP and UDP sockets of the convergence-layer adapters (CLAs)
resolver.py   the host names of bundle peers
addresses.py  conversion between the agent's addresses and those of sockets
udp.py        a non-blocking UDP socket, which OSPF, the CLAs and diffusion all use
"""
