"""A BPv7 agent (RFC 9171), without I/O.

config.py      the `[dtn]` table
agent.py       the doors that a shell uses
context.py     what the parts share, and the orders that they give the shell
reception.py   what is accepted, refused, suppressed or deleted
repeats.py     which copies a relay may suppress
recent.py      what is remembered for a while of bundles and sessions that are over
origin.py      bundles that start here: applications', status reports and custody signals
held.py        what is kept in memory of a stored bundle
store.py       the records that a shell keeps, and a store in memory
depot.py       the quota, group commit and expiry
delivery.py    reassembly, and the hand-over to applications
services.py    what the agent answers by itself: pings and status reports
plan.py        flooded, static, discovered and predicted contacts, as one plan
router.py      the choice of a neighbor: CGR, with its exclusions
forwarder.py   routes each bundle, and again when the plan changes
yard.py        where each part of one is: in routing, in limbo, in a queue or on a link
transmission.py puts it on the link, and acts on the outcome
sweeps.py      long work, a slice at a time
parcel.py      the part of a bundle that goes to one neighbor
limbo.py       bundles with no route, and neighbors that refuse
custody.py     bundles that await a custody signal
outlet.py      one neighbor's queues, paced to its contacts
transfers.py   transfers with a deadline, of which the next four are parts
promises.py    the source: plan, ask each node on the path, and watch
warden.py      each node: grant or refuse
ledger.py      what it has granted
departures.py  parcels that wait for their windows
views.py       what `show bundles` and `show contacts` print
inspect.py     what `bundle inspect` prints
layers/        the convergence layers
wire/          the codecs
"""
