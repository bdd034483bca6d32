"""Encoders and decoders for OSPFv3 packets and LSAs (RFC 5340), with the extensions of Space OSPF.

Each packet body and each LSA body is an immutable value with an `encode` and a `decode` method. A decoder raises
`Malformed` for bytes that are invalid. No module here keeps protocol state or does I/O.

Decoding has two steps. `Packet.decode` checks the header and the checksum and decodes the packet body, but leaves
the body of each LSA as bytes. An LSA can therefore be stored and flooded unchanged even if its type is unknown.
Its body is decoded when it is needed. docs/protocol/wire.md gives the layouts of the extensions.

packets.py           the packet header and the packet types
sparse_flooding.py   the three packet types of sparse flooding
lls.py               the link-local signaling (LLS) block of a Hello or a Database Description (RFC 5613)
auth_trailer.py      the authentication trailer (RFC 7166)
lsa.py               the LSA header, its checksum, and the LS types
lsa_ospfv3.py        the bodies of the standard LSAs, and of the Grace-LSA
lsa_space.py         the body of the Space Router LSA (SR-LSA), and router coordinates
lsa_area.py          the bodies of the Summary-LSA and the Area Membership LSA (AM-LSA)
bundle_agent_tlv.py  the TLVs in which an SR-LSA advertises a bundle protocol agent
causes_tlv.py        the TLVs from which links are derived: a router's neighbors, and its antenna plan
parameters_tlv.py    the TLV in which an SR-LSA states the routing parameters of its router
times.py             times, in milliseconds
fields.py            checksums, TLVs, addresses and prefixes
"""
