"""Checks whether a lab's routing has converged, and lists what is missing.

A stock router reports no status, so only the routes in its kernel are checked. Routes that the user supplies need
only lead to their destinations, by any prefix and any path.
"""

from collections.abc import Mapping
from ipaddress import IPv6Address, IPv6Network
from typing import Any

from spaceospf.lab.bird_frr_config import DEFAULT_ROUTE
from spaceospf.lab.network import ipv4_prefixes, kernel_routes
from spaceospf.lab.processes import RouterProcesses
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.convergence import Convergence
from spaceospf.scenario.model import Colony, Scenario


class ConvergenceCheck:
    def __init__(self, scenario: Scenario, channel_model: ChannelModel, processes: RouterProcesses) -> None:
        self._scenario, self._processes, self._convergence = (
            scenario,
            processes,
            Convergence(scenario, channel_model),
        )
        self._channel_model, self._ranges = channel_model, scenario.ranges()

    def shortfalls(self, statuses: Mapping[int, Mapping[str, Any]], now: float) -> list[str]:
        """Describe each thing that has not converged. `statuses` holds the status of each of our own daemons."""
        if self._processes.in_space == "none":
            return self.unrouted(now) or self._colony_shortfalls(now)
        if self._processes.in_space:
            return self._convergence.route_shortfalls(self._next_hops(), now) or self._colony_shortfalls(now)
        return self._convergence.shortfalls(statuses, now) or self._colony_shortfalls(now)

    def unrouted(self, now: float) -> list[str]:
        """Describe each missing route. This reads only the kernels, so it works for every kind of router."""
        return self._convergence.unreached(self._next_hops(), now)

    def _next_hops(self) -> dict[int, dict[int, int]]:
        """Return the next hop in each running router's kernel, by router and then by destination."""
        specs, processes = self._scenario.routers.values(), self._processes
        destinations = {f"{spec.address}/128": spec.number for spec in specs}
        destinations |= {str(prefix): area for area, prefixes in self._ranges.items() for prefix in prefixes}
        gateways = {spec.link_local: spec.number for spec in specs}
        tables = {}
        for spec in filter(processes.is_running, specs):
            routes = kernel_routes(processes.namespaces[spec.number])
            if processes.in_space == "none":
                routes = self._longest_matches(routes)
            tables[spec.number] = {
                destinations[prefix]: gateways[gateway]
                for prefix, gateway in routes.items()
                if prefix in destinations and gateway in gateways
            }
        return tables

    def _longest_matches(self, routes: Mapping[str, str]) -> dict[str, str]:
        """Return the routes with a host route for each router that only a shorter prefix covers."""
        shorter = [
            (IPv6Network(prefix), via) for prefix, via in routes.items() if not prefix.endswith("/128")
        ]
        covered = {
            f"{spec.address}/128": via
            for prefix, via in sorted(shorter, key=lambda route: route[0].prefixlen)
            for spec in self._scenario.routers.values()
            if IPv6Address(spec.address) in prefix
        }
        return covered | dict(routes)

    def _colony_shortfalls(self, now: float) -> list[str]:
        """Describe the routes that the colonies lack.

        A colony must reach its own ground station. It must also reach the hosts of every other colony whose
        ground station its own can reach.
        """
        scenario = self._channel_model.scenario
        colonies = [colony for colony in scenario.colonies if scenario.is_alive(colony.site, now)]
        missing = []
        for here in colonies:
            site, router = (
                kernel_routes(self._processes.namespaces[n.number]) for n in (here.site, here.router)
            )
            if f"{here.site.address}/128" not in router:
                missing.append(f"{here.router.name} has no route to {here.site.name}")
            for there in colonies:
                hosts = there.hosts_prefix
                if there is here and hosts not in site:
                    missing.append(f"{here.site.name} has no route to {there.host.name}")
                elif there is not here and f"{there.site.address}/128" in site and hosts not in router:
                    missing.append(f"{here.router.name} has no route to {there.host.name}")
            if here.ipv4 and not self._processes.in_space:
                joined = [each for each in colonies if each is here or f"{each.site.address}/128" in site]
                missing += self._ipv4_shortfalls(here, joined)
        return missing

    def _ipv4_shortfalls(self, here: Colony, joined: list[Colony]) -> list[str]:
        site, router = (ipv4_prefixes(self._processes.namespaces[n.number]) for n in (here.site, here.router))
        missing = []
        if DEFAULT_ROUTE not in router:
            missing.append(f"{here.router.name} has no IPv4 route to {here.site.name}")
        return missing + [
            f"{here.site.name} has no IPv4 route to {there.host.name}"
            for there in joined
            if there.ipv4 and there.ipv4_prefix(1) not in site
        ]
