"""A second reading of the protocol, written in scapy from the docs. It shares no code with `spaceospf.ospf`.

layers.py         whole packets, the LLS block and the authentication trailer; import every layer from here
layers_lsas.py    LSAs
layers_tlvs.py    the TLVs of LSAs, of Coordinate Definitions and of LLS blocks
layers_fields.py  fields and base classes for those
decode.py         a packet as plain data, for `spaceospf decode`
decode_frames.py  finding OSPF in frames
decode_files.py   frames from pcap and pcapng files
suite/            the cases of `spaceospf conformance`, and the neighbor that plays them
"""
