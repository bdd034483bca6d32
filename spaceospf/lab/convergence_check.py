"""What stands between a lab and convergence. Of a stock router, only its kernel's routes are asked."""

from collections.abc import Mapping
from typing import Any

from spaceospf.lab.network import kernel_routes
from spaceospf.lab.processes import RouterProcesses
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.convergence import Convergence
from spaceospf.scenario.model import Scenario


class ConvergenceCheck:
    def __init__(self, scenario: Scenario, channel_model: ChannelModel, fleet: RouterProcesses) -> None:
        self._scenario, self._fleet, self._convergence = scenario, fleet, Convergence(scenario, channel_model)
        self._ranges = scenario.ranges()

    def shortfalls(self, statuses: Mapping[int, Mapping[str, Any]], now: float) -> list[str]:
        """`statuses` are those of our own daemons."""
        if self._fleet.in_space:
            return self._convergence.route_shortfalls(self._next_hops(), now) or self._in_colonies(now)
        return self._convergence.shortfalls(statuses, now) or self._in_colonies(now)

    def unrouted(self, now: float) -> list[str]:
        """By the kernels alone, whichever router it is."""
        return self._convergence.unreached(self._next_hops(), now)

    def _next_hops(self) -> dict[int, dict[int, int]]:
        members, fleet = self._scenario.members.values(), self._fleet
        goals = {f"{member.address}/128": member.number for member in members}
        goals |= {str(prefix): area for area, prefixes in self._ranges.items() for prefix in prefixes}
        gateways = {member.link_local: member.number for member in members}
        return {
            member.number: {
                goals[prefix]: gateways[gateway]
                for prefix, gateway in kernel_routes(fleet.namespaces[member.number]).items()
                if prefix in goals and gateway in gateways
            }
            for member in members
            if member.number in fleet.running
        }

    def _in_colonies(self, now: float) -> list[str]:
        """A colony must reach its site, and the hosts of each colony whose site that one reaches."""
        colonies = [colony for colony in self._scenario.colonies if self._scenario.is_alive(colony.site, now)]
        missing = []
        for here in colonies:
            site, router = (kernel_routes(self._fleet.namespaces[n.number]) for n in (here.site, here.router))
            if f"{here.site.address}/128" not in router:
                missing.append(f"{here.router.name} has no route to {here.site.name}")
            for there in colonies:
                hosts = there.hosts_prefix
                if there is here and hosts not in site:
                    missing.append(f"{here.site.name} has no route to {there.host.name}")
                elif there is not here and f"{there.site.address}/128" in site and hosts not in router:
                    missing.append(f"{here.router.name} has no route to {there.host.name}")
        return missing
