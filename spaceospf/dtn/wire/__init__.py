"""Encoders and decoders for bundles (RFC 9171) and for the convergence-layer protocols that carry them.

No module here keeps protocol state or does I/O. A decoder raises `Malformed` for invalid input, and never any
other exception.

`Bundle.decode` splits a bundle into its blocks and verifies their CRCs. Each block keeps its original bytes, so a
block that is not modified is forwarded exactly as it was received. `ExtensionBlocks.of` then decodes the extension
blocks that we support, and `rewrite` updates them before the bundle is forwarded.

bundle.py       the primary block, canonical blocks and fragmentation (RFC 9171 4, 5.8)
head.py         the start and the end of a bundle whose payload is streamed
crc.py          the CRCs of blocks
stored.py       large payloads, which stay on disk and are read a piece at a time
blocks.py       the extension blocks that we process
security.py     the abstract security block of BPSec (RFC 9172 3.6)
eid.py          endpoint IDs (RFC 9171 4.2.5, RFC 9758)
admin.py        administrative records: status reports and custody signals
reservation.py  the administrative record that reserves link time and buffer space
cbor.py         the subset of CBOR that bundles use
tcpcl.py        messages of the TCP convergence layer, version 4 (RFC 9174) and version 3 (RFC 7242)
ltp.py          segments of the Licklider Transmission Protocol (RFC 5326 3)
sdnv.py         the self-delimiting numeric values of TCPCL version 3 and LTP (RFC 6256)
"""
