"""Bytes to values and back. Every decoder raises `Malformed`, and nothing else, on bad bytes.

fields.py   checksums, TLVs and prefixes
packets.py  the five packets of RFC 5340 A.3, and Coordinate Request and Definition
lsa.py      the LSA header (RFC 5340 A.4.2)
stock.py    bodies of RFC 5340's own LSAs
space.py    the SR-LSA, a space Hello's LLS block, and coordinates
"""
