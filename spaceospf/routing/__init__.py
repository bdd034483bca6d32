"""Routing algorithms for a network whose links come up and go down at predictable times.

The algorithms do no I/O and never read a clock. They take link schedules or contact plans, and return paths.
Each sub-package answers a different question. IP packets cannot wait for a link, so their routes are
calculated on snapshots of the network. Bundles can wait at a node, so their routes are calculated over time.

snapshot/      next hops for the FIB: shortest path first (SPF) on the snapshot that applies at each time
arrays/        the same for a large area, on a slow beat and with ground stations as leaves
intermittent/  best paths that may wait for links: Shortest Delay Intermittent Pathway (SDIP) and
               Positional Link-trajectory State (PLS) routing
cgr/           routes for bundles: Contact Graph Routing (CGR)
tcg/           paths for a transfer of a given size: the time-varying continuous graph (TCG)
"""
