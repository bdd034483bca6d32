"""How a lab is run, and what its speed means for the routers' timers."""

from dataclasses import dataclass
from typing import Literal

from spaceospf.formats.pcap import Capture
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.schema import RouterProgram

Replacement = RouterProgram | Literal["none"]
"""What runs on each router in place of our daemon. With "none", the user supplies the routing."""

_FULL_LOAD = 2000
_MAX_REAL_TIME_STARTS = 100
_MAX_PACED_STRETCH = 30.0


def has_many_routers(scenario: Scenario) -> bool:
    """Whether so many daemons start at once that they would time out on each other in real time."""
    return len(scenario.routers) > _MAX_REAL_TIME_STARTS


@dataclass(frozen=True, slots=True)
class Options:
    """How a lab is run.

    `timeout_s` is the real time that convergence may take. `stock` is the router that replaces our daemon, if
    any. `owner` is a pidfd of a process that the lab must not outlive.
    """

    speed: float
    stay_up: bool
    timeout_s: float
    capture: Capture | None = None
    stock: Replacement | None = None
    owner: int | None = None

    def is_paced(self, scenario: Scenario) -> bool:
        """Whether the clock ever waits for busy processes. A user's programs and stock routers cannot wait."""
        return (self.speed > 1 or has_many_routers(scenario)) and not (self.stay_up or self.stock)

    def stretch(self, scenario: Scenario, speed: float) -> float:
        """Return the factor by which the protocol intervals are multiplied on a clock of this speed.

        A fast clock shortens the intervals in real time. They must not become so short that waiting for a processor
        looks like packet loss. So they keep at least a third of their real length, and all of it in a lab as busy
        as Iridium at speed 30. A paced clock needs the factor only to send fewer Hellos. Stock routers run in real
        time, and so must the intervals of any router that peers with one.
        """
        if self.stock or scenario.colonies:
            return speed
        stretch = max(1.0, speed * min(max(speed * len(scenario.routers) / _FULL_LOAD, 1 / 3), 1.0))
        return min(stretch, _MAX_PACED_STRETCH) if self.is_paced(scenario) else stretch
