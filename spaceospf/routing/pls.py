"""PLS for least delay: Dijkstra on arrival times (ASCoT, Table 2), waiting for a link as its text says."""

from collections import defaultdict
from heapq import heappop, heappush

from spaceospf.model.contact import Contact, ContactPlan, Route, ticks


def earliest_routes(plan: ContactPlan, source: str, at: float) -> dict[str, Route]:
    """The route that arrives first at each node in reach of data ready at `source` at `at`."""
    outgoing: dict[str, list[Contact]] = defaultdict(list)
    for contact in plan.contacts:
        outgoing[contact.source].append(contact)

    labels: dict[str, tuple[int, int]] = {source: (ticks(at), 0)}
    paths: dict[str, tuple[Contact, ...]] = {source: ()}
    queue = [(labels[source], source)]
    while queue:
        label, node = heappop(queue)
        if label > labels[node]:
            continue
        ready, hops = label
        # Every contact is tried: a later one with a shorter delay may arrive sooner.
        for contact in outgoing[node]:
            departure = max(ready, ticks(contact.start))
            reached = (departure + ticks(contact.delay), hops + 1)
            best = labels.get(contact.destination)
            if departure < ticks(contact.end) and (best is None or reached < best):
                labels[contact.destination] = reached
                paths[contact.destination] = (*paths[node], contact)
                heappush(queue, (reached, contact.destination))
    return {node: Route.along(node, path, at) for node, path in paths.items()}
