"""Data-centric queries in a proximity network, and across space to it (ASCoT, sections 4 and 5).

query.py      attributes, conditions, regions: what an interest asks for
syntax.py     text into a query
wire.py       the messages, and their codec
config.py     the [diffusion] table
radio.py      neighbors, their beacons, and the greedy next hop
tally.py      readings gathered or aggregated, none of them twice
gradient.py   one round of one interest at one node
core.py       a node: interests in, data out, filters, and the sink's rounds
gateway.py    queries and answers as bundles
"""
