"""The bundle processing procedures of RFC 9171 section 5.

A CLA passes each bundle to `Reception.receive`, which deletes it, refuses it or stores it. Once it is on disk,
`Dispatcher.dispatch` passes it to the forwarder or, if it is addressed to this node, to `Delivery`. Bundles that
were created here, or restored from the disk, go through the same dispatcher. Forwarding (5.4) is in ../forwarding/,
and bundle transmission (5.2) in ../origination.py.

incoming.py   a bundle that is arriving over a stream, in memory or on disk
reception.py  checks, stores and acknowledges a received bundle (5.6)
security.py   holds fragments and large bundles until BPSec has processed them (RFC 9172 5)
dispatch.py   chooses between delivery and forwarding (5.3)
delivery.py   reassembly, and delivery to applications (5.7, 5.9)
reassembly.py keeps the store from filling with fragments that cannot be reassembled
deletion.py   the reasons to delete a received bundle, and expiration (5.5, 5.10)
admin.py      the administrative element, which answers pings and logs status reports
"""
