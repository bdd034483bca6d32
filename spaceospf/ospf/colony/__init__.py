"""Colony areas, which run standard OSPFv3 and can include routers such as BIRD and FRR.

The router describes its interfaces in the LSAs of RFC 5340. To calculate routes, it builds a shortest-path tree
for each area, and then adds the intra-area, inter-area and external prefixes in that order.

lsas.py           our Router-, Network-, Link- and Intra-Area-Prefix-LSAs (RFC 5340 4.4.3)
spf.py            the shortest path first (SPF) calculation, with equal-cost multipath (RFC 5340 4.8.1)
routing_table.py  intra-area, inter-area and external routes (RFC 2328 16)
"""
