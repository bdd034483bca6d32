"""Bundle forwarding (RFC 9171 5.4), by contact graph routing (CGR).

`Forwarder.forward` makes a pending fragment for a bundle's payload. The forwarder selects its next hop, splits it
if the route cannot carry all of it, and adds it to that neighbor's egress queue. A fragment with no route waits in
limbo, and one with an itinerary waits for its reserved window instead. During a contact, `Egress` passes queued
fragments to the CLA. A fragment that is refused or lost, or misses its contact, is routed again. The bundle is
released when all its bytes have been forwarded.

forwarder.py     routes each fragment, and routes it again when the plan changes
egress.py        sends queued fragments at the contact's rate, and handles the outcomes
state.py         the table of pending fragments, which both of those act on
fragment.py      a range of a payload that goes to one neighbor
next_hop.py      next-hop selection, and the excluded nodes list
egress_queue.py  the priority queues of one neighbor
scheduler.py     fragments that are waiting for a reserved window
history.py       the neighbors that each bundle went to, which are held down if it comes back
limbo.py         fragments with no route, and neighbors that refuse bundles
review.py        the periodic review of fragments that are waiting for a later contact
custody.py       fragments that are waiting for a custody signal
duplicates.py    duplicate suppression on a relay
"""
