"""Sends and receives files and folders under their own names, with class 1 of CFDP (CCSDS 727.0-B-5) over bundles.

This is an application on `BundleClient`, and the daemon knows nothing of it. Each file is one transaction: a
Metadata PDU with its name, File Data PDUs, and an EOF PDU with its size and checksum. Class 1 has no
acknowledgments, so retransmission is left to the bundle protocol.

The receiver writes each file in a hidden folder. It syncs the data, then its record of what has arrived, and only
then confirms the bundles. A complete file is read back for its checksum, and moved to its name.

pdu.py       encodes and decodes the PDUs
checksum.py  the file checksums
endpoints.py the endpoints and entity IDs of a node
names.py     makes a name from the network safe
sources.py   lists and checks the files to send
sender.py    turns them into bundles, and passes those to the daemon
receiver.py  takes bundles from the daemon in batches, and confirms them
inbox.py     puts the files together from their PDUs
state.py     the record of each transaction
folder.py    the receiving folder on disk
"""
