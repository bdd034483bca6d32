"""The route of a bundle by Shortest Delay Intermittent Pathway (SDIP), on a router's contact graph."""

import math
from dataclasses import replace

from spaceospf.model.contact import Contact, Route
from spaceospf.model.passes import parts_of
from spaceospf.routing.cgr.search import ContactGraph
from spaceospf.routing.intermittent.sdip import Query

MAX_WORK = 200_000
"""The most contacts and pieces that one search may read. A search cannot be paused, and it delays Hellos."""

_FIRST_SPAN_S, _GROWTH = 1.0, 4


def sdip_route(graph: ContactGraph, source: str, destination: str, at: float) -> Route | None:
    """Return SDIP's route, or None if there is none or the plan is too large.

    The cost of Floyd-Warshall grows with the number of contacts, so it runs on the near future first.
    """
    span_s, work = _FIRST_SPAN_S, 0
    while work < MAX_WORK and span_s < math.inf:
        contacts, next_start, examined = _contacts_until(graph, source, at, at + span_s)
        if any(contact.destination == destination for contact in contacts):
            query = Query(contacts, source, at, at + span_s, destination, MAX_WORK - work)
            examined += query.work
            if route := query.routes.get(destination):
                graph.work_counter.links += examined
                return graph.route(destination, tuple(contacts[hop] for hop in route.hops), at)
            # A path over these contacts may still arrive after the deadline.
            if span_s < max(0.0, *(c.start - at for c in contacts)) + sum(c.delay for c in contacts):
                next_start = at
        work += examined
        graph.work_counter.links += examined
        span_s = max(_GROWTH * span_s, next_start - at + _FIRST_SPAN_S)
    return None


def _contacts_until(
    graph: ContactGraph, source: str, at: float, deadline: float
) -> tuple[dict[Contact, Contact], float, int]:
    """Collect the contacts that start by `deadline`, on the links that such contacts connect to `source`.

    Each is keyed by its parts, with the graph's margin added to their delays. Also return the earliest start of
    a later contact, and the number of links and contacts that were examined.
    """
    contacts: dict[Contact, Contact] = {}
    nodes, seen, next_start, links = [source], {source}, math.inf, 0
    for node in nodes:
        for neighbor in graph.neighbors(node):
            links += 1
            for contact in graph.contacts(node, neighbor, at):
                for part in parts_of(contact):
                    if part.start > deadline:
                        next_start = min(next_start, part.start)
                        break
                    if part.end > at:
                        contacts[replace(part, delay=graph.delay_s(part))] = contact
                if contact.start > deadline:
                    break
                if neighbor not in seen:
                    seen.add(neighbor)
                    nodes.append(neighbor)
    return contacts, next_start, links + len(contacts)
