"""A bundle protocol agent (BPA) for BPv7 (RFC 9171). It does no I/O.

A driver passes datagrams, stream data and applications' requests to `BundleProtocolAgent`, and carries out the
socket actions and disk writes that the agent returns. A convergence-layer adapter (CLA) extracts each bundle.
Reception checks it and stores it, and only when it is on disk is it acknowledged and dispatched. A bundle for this
node is reassembled and delivered. Any other is routed on the contact plan, waits in the egress queue of its next
hop, and is sent by a CLA during a contact. It is deleted once it has been forwarded or delivered.

Each entry below imports only from those that follow it.

listing.py            the output of `bundle list`
show.py               the output of `show bundles`, `show transfers` and `show contacts`
inspect.py            the output of `bundle inspect`
agent.py              the agent, which builds the parts below and is all that a driver uses
bpa/                  reception, dispatch, delivery and deletion
reservation/          transfers with a deadline, which reserve link time and storage along their path
forwarding/           next-hop selection, egress queues, custody and duplicate suppression
origination.py        new bundles: those of applications, status reports and custody signals
security/             BPSec: policy, security contexts, and the jobs that sign, verify, encrypt and decrypt
cla/                  the CLAs: TCPCL, LTP and UDP
tls/                  the certificates of TCPCL sessions
storage/              the quota, the cache and group commit
contact_plan.py       flooded, static, discovered and predicted contacts, merged into one plan
reservation_table.py  the link time and the storage that this node has reserved
background.py         long jobs, run in short slices
retry.py              the retry interval and its back-off
actions.py            the socket operations that the driver carries out
config.py             the `[dtn]` table
security_rules.py     the `[[dtn.security]]` tables, their endpoint patterns and their key files
wire/                 the codecs
"""
