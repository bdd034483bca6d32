"""Transfers with a deadline, which reserve link time and storage along their path.

The source plans a schedule on the contact plan, and sends a request to each node on the path. Each node grants it,
or refuses and reports what is in use, so that the source can plan again. When all have granted it, the source
stores the payload as fragments that carry their itinerary. ../forwarding/scheduler.py then sends each fragment in
its window, on every hop. The grants of this node are in ../reservation_table.py.

manager.py    the entry points for applications and for received messages
requester.py  the source, which plans, requests and tracks a transfer
admission.py  admission control on each node of the path
sender.py     sends reservation messages as administrative bundles
"""
