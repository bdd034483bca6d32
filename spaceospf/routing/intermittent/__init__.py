"""Best paths through a contact plan, where data may wait at a node until its next link comes up.

Shortest Delay Intermittent Pathway (SDIP) solves all pairs of nodes and all departure times at once, with
Floyd-Warshall. Positional Link-trajectory State (PLS) routing solves one source and one departure time, with
Dijkstra. Both find the same earliest arrival and the fewest hops, and PLS supports three further metrics. Neither
considers the size of the data.

sdip.py      SDIP (Space OSPF, II.I)
profiles.py  SDIP's labels: the earliest arrival for every departure time
pls.py       PLS (ASCoT, Table 2)
search.py    the entry point that runs one query with SDIP or PLS
"""
