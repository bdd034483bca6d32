"""The asyncio shell around a `Node`.

daemon.py      joins the parts below to the node, with one re-armed timer
service.py     readiness, reloading, and restarting without dropping forwarding
requests.py    what each request on the control socket does
journal.py     the log, and its rate
state.py       what one run leaves on disk for the next
metrics.py     Prometheus metrics
clock.py       the wall clock, or a lab's faster one
transports.py  OSPF over raw protocol 89, and over UDP
datagrams.py   a UDP socket that never makes its caller wait
devices.py     network devices that come, go and get their addresses
ports.py       an interface's socket, opened and closed as its device comes and goes
following.py   keeps the ports and the node in step with the devices
kernel.py      routes into the kernel
route_watch.py what others do to them
control.py     the control socket's server
client.py      its blocking client, which imports next to nothing
connection.py  what its asyncio clients share
outbox.py      what both ends of that socket write through

For bundles:

bundles.py        joins an agent to its store and its sockets
store.py          the store, in SQLite
convergence.py    the sockets of the convergence layers
applications.py   applications' requests on the control socket
bundle_client.py  their asyncio client

For queries:

queries.py       diffusion's socket, and applications' requests
query_client.py  their asyncio client
"""
