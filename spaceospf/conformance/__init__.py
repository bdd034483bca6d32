"""An independent implementation of the Space OSPF wire format, and the two tools that are built on it.

The scapy layers in `layers` were written from the documentation, and share no code with `spaceospf.ospf`. Each
implementation can therefore be used to check the other.

`spaceospf decode` reads the frames of a capture file, extracts the OSPF packets from them, and describes each packet
as plain data. `spaceospf conformance` acts as the neighbor of a running router, and tests its behavior.

layers/           scapy layers for every packet, LSA and TLV
decode_files.py   reads frames from pcap and pcapng files
decode_frames.py  extracts OSPF packets from frames, and reassembles IP fragments
decode.py         describes a packet as plain data, and lists its errors
suite/            the conformance test cases, and the simulated neighbor that runs them
"""
