"""Bytes in and out. Every decoder raises `Malformed`, and nothing else.

cbor.py    the part of CBOR that bundles use
eid.py     endpoint IDs (RFC 9171 4.2.5, RFC 9758)
bundle.py  the primary block, canonical blocks, CRCs and fragments (RFC 9171 4, 5.8)
blocks.py  the extension blocks that we act on
admin.py   status reports and custody signals
reservation.py  the record that reserves link time and buffer
sdnv.py    the numbers of TCPCL version 3 and LTP (RFC 6256)
tcpcl.py   TCPCL messages, version 4 (RFC 9174) and version 3 (RFC 7242)
ltp.py     LTP segments (RFC 5326 3)
"""
