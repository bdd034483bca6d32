"""Checks whether a lab's routing has converged, and lists what is missing.

A stock router reports no status, so only the routes in its kernel are checked.
"""

from collections.abc import Mapping
from typing import Any

from spaceospf.lab.network import kernel_routes
from spaceospf.lab.processes import RouterProcesses
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.convergence import Convergence
from spaceospf.scenario.model import Scenario


class ConvergenceCheck:
    def __init__(self, scenario: Scenario, channel_model: ChannelModel, processes: RouterProcesses) -> None:
        self._scenario, self._processes, self._convergence = (
            scenario,
            processes,
            Convergence(scenario, channel_model),
        )
        self._ranges = scenario.ranges()

    def shortfalls(self, statuses: Mapping[int, Mapping[str, Any]], now: float) -> list[str]:
        """Describe each thing that has not converged. `statuses` holds the status of each of our own daemons."""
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
        return {
            spec.number: {
                destinations[prefix]: gateways[gateway]
                for prefix, gateway in kernel_routes(processes.namespaces[spec.number]).items()
                if prefix in destinations and gateway in gateways
            }
            for spec in specs
            if spec.number in processes.running
        }

    def _colony_shortfalls(self, now: float) -> list[str]:
        """Describe the routes that the colonies lack.

        A colony must reach its own ground station. It must also reach the hosts of every other colony whose
        ground station its own can reach.
        """
        colonies = [colony for colony in self._scenario.colonies if self._scenario.is_alive(colony.site, now)]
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
        return missing
