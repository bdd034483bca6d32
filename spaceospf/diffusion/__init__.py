"""Directed diffusion: queries for sensor data in a proximity network (ASCoT, sections 4 and 5).

A query names the data that it wants, and not the nodes that have it. The node that runs the query is the sink. For
each round of the query, the sink sends an interest, which is flooded or forwarded greedily toward a region. Each
node that receives the interest creates a gradient, which records the neighbors that lead back to the sink. Readings
then follow the gradients, and are aggregated at each hop.

A query about a distant place travels in a bundle to the base station that is closest to that place. The base
station acts as the sink, and returns the answer of each round in a bundle. This package does no I/O: a driver
passes datagrams to `Diffusion`, and sends the ones that it queues.

core.py         `Diffusion`, the entry point: handles interests and data, and runs the rounds of a sink
gradient.py     the state of one round at one node: parents, reporting time and retransmission
aggregation.py  collects or aggregates the readings of a round, and counts each source once
radio.py        the output queue, position beacons, and the greedy next hop
gateway.py      sends queries and answers in bundles
query.py        the parts of a query: attributes, conditions and regions
syntax.py       the parser of the query language
wire.py         the messages and their encoding
config.py       the [diffusion] table
"""
