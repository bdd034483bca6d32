#!/usr/bin/env python3
"""A central controller for a lab that has no routing. It installs the paths of least delay whenever a link changes.

    spaceospf lab up ring --router none
    python3 netns/controller.py &

It uses only the `spaceospf lab` commands, so a controller can be written in any language. It ends with the lab.
"""

import heapq
import json
import subprocess

LAB = ["spaceospf", "lab"]


def routes_from(source, links):
    """Return the first hop of the path of least delay to each address, by Dijkstra's algorithm."""
    routes, seen, queue = {}, set(), [(0.0, source, "", ())]
    while queue:
        delay, router, first_hop, addresses = heapq.heappop(queue)
        if router not in seen:
            seen.add(router)
            routes |= dict.fromkeys(addresses, first_hop)
            for link in links.get(router, {}).values():
                hop = first_hop or f"via inet6 {link['next_hop']} dev {link['interface']}"
                addresses = link["to_address"], link["to_ipv4_address"]
                heapq.heappush(queue, (delay + link["delay"], link["to"], hop, addresses))
    return routes


links, installed, shells = {}, {}, {}
changes = subprocess.Popen([*LAB, "links", "--follow", "--json"], stdout=subprocess.PIPE)
for change in map(json.loads, changes.stdout):
    for link in change["down"]:
        del links[link["from"]][link["to"]]
    for link in change["up"]:
        links.setdefault(link["from"], {})[link["to"]] = link
    for router in links:
        if router not in shells:  # One `ip` stays in each router, because starting a command takes time.
            command = [*LAB, "exec", router, "--", "ip", "-force", "-batch", "-"]
            shells[router] = subprocess.Popen(command, stdin=subprocess.PIPE, text=True, bufsize=1)
        old, new = installed.get(router, {}), routes_from(router, links)
        lines = [f"route replace {to} {via}\n" for to, via in new.items() if old.get(to) != via]
        lines += [f"route del {to}\n" for to in old.keys() - new.keys()]
        shells[router].stdin.write("".join(lines))
        installed[router] = new
raise SystemExit(changes.wait())
