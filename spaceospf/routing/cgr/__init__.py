"""Contact Graph Routing (CGR), which chooses routes for bundles.

It follows Fraire, De Jonckère and Burleigh, whose paper is called the "CGR tutorial" here. A node keeps a list
of routes to each destination, and extends the list only when a bundle needs another route. To forward a bundle,
it checks each route against its queues and its booked volume. That gives the earliest transmission opportunity
(ETO), the projected arrival time (PAT) and the effective volume limit (EVL). It then takes the best candidate.

search.py          the contact graph and the route search
indexed_search.py  a faster search, with an index of the contacts by time
route_lists.py     the next best route: Yen-Lawler, first-ended and first-depleted
sdip_route.py      the first route by SDIP, for `method = "sdip"`
candidates.py      whether a route can carry one bundle: backlog, ETO, PAT, EVL and booked volume
route_table.py     one node's route lists across changes of the plan, and the choice of a route
opportunistic.py   contacts that are predicted from discovered contacts
"""
