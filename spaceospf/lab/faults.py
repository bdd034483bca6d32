"""Applies the scenario's crashes and maneuvers, and the faults that `lab link`, `lab stop` and `lab start` ask for.

Such a command changes the scenario's faults in every channel model, so whatever reads one sees it as a `[[fault]]`.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab.channel import fault_rows
from spaceospf.lab.processes import RouterProcesses, ask_helper
from spaceospf.lab.shared_clock import forget
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.time import format_duration
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Fault, RouterSpec
from spaceospf.scenario.names import find, find_pair
from spaceospf.scenario.report import CounterTotals


class Faults:
    """`changes` counts the commands that have been applied. A command that raises `InputError` changes nothing."""

    def __init__(
        self,
        model: ChannelModel,
        channel: SyncClient,
        processes: RouterProcesses,
        totals: CounterTotals,
        progress: Callable[[str], None],
    ) -> None:
        self._model, self._channel, self._processes = model, channel, processes
        self._totals, self._progress = totals, progress
        self._node_events = deque(model.scenario.node_events())
        self.changes, self._commanded_at = 0, -math.inf

    @property
    def next_event_at(self) -> float:
        return self._node_events[0][0] if self._node_events else math.inf

    def apply_next_event(self, clock: Clock) -> None:
        """Apply the scenario's next event to its router: kill it, restart it, or change its trajectory."""
        at, router = self._node_events.popleft()
        # A command may have come between the event's time and now.
        is_alive = self._model.scenario.is_alive(router, max(at, self._commanded_at))
        if not is_alive:
            self._kill(router, at, clock)
        elif not self._processes.is_running(router):
            self._restart(router, at, clock)
        elif any(since == at for since, _ in router.trajectories):
            self._processes.ask(router, command="manoeuvre", at=at)
            self._note(at, f"{router.name} maneuvered")

    def set_link(self, name_a: str, name_b: str, state: str, clock: Clock) -> None:
        if state not in ("down", "up"):
            raise InputError(f'"{state}" is not a state of a link; write "down" or "up"')
        self._check_in_space(name_a, name_b)
        routers, now = self._model.scenario.routers, clock.now()
        a, b = find_pair(routers, name_a, name_b)
        if b.number not in (directions := self._model.link_directions[a.number]):
            peers = (name for name, spec in routers.items() if spec.number in directions)
            raise InputError(f"there is no link between {a.name} and {b.name}; {suggest('', peers)}")
        ends, link = frozenset((a.number, b.number)), f"the link between {a.name} and {b.name}"
        if state == "down":
            if self._is_active(ends, now):
                raise InputError(f"{link} is cut already")
            self._begin(ends, now)
        elif self._is_active(ends, now):
            self._end(ends, now)
        else:
            raise InputError(f"{link} is not cut; `spaceospf lab explain` says why a link is down")
        self._note(now, f"{'cut' if state == 'down' else 'restored'} {link}")

    def stop(self, name: str, clock: Clock) -> None:
        self._check_in_space(name)
        router, now = find(self._model.scenario.routers, name), clock.now()
        if self._is_active(ends := frozenset([router.number]), now):
            raise InputError(f"{router.name} is stopped already")
        self._begin(ends, now)
        self._kill(router, now, clock)

    def start(self, name: str, clock: Clock) -> None:
        """Start a router that a command or a fault has stopped, or whose daemon has exited."""
        self._check_in_space(name)
        router, now = find(self._model.scenario.routers, name), clock.now()
        if self._is_active(ends := frozenset([router.number]), now):
            self._end(ends, now)
        elif self._processes.is_running(router):
            raise InputError(f"{router.name} is running already")
        if not self._processes.is_running(router):
            self._restart(router, now, clock)

    def _check_in_space(self, *names: str) -> None:
        scenario = self._model.scenario
        for name in names:
            if name not in scenario.routers and (name in scenario.nodes or name in scenario.surface_nodes):
                raise InputError(
                    f'"{name}" is not a router of the space network, to which these faults apply'
                )

    def _is_active(self, ends: frozenset[int], now: float) -> bool:
        return any(
            fault.routers == ends and fault.at <= now < fault.until for fault in self._model.scenario.faults
        )

    def _begin(self, ends: frozenset[int], now: float) -> None:
        self._publish([*self._model.scenario.faults, Fault(ends, now)], now, sorted(ends))

    def _end(self, ends: frozenset[int], now: float) -> None:
        faults = [
            replace(fault, until=now) if fault.routers == ends and fault.at <= now < fault.until else fault
            for fault in self._model.scenario.faults
        ]
        self._publish(faults, now, [])

    def _publish(self, faults: list[Fault], now: float, failed: list[int]) -> None:
        ask_helper(self._channel, {"faults": fault_rows(faults), "failed": failed})
        self._model.set_faults(faults)
        self.changes, self._commanded_at = self.changes + 1, now

    def _kill(self, router: RouterSpec, at: float, clock: Clock) -> None:
        if self._processes.is_running(router):
            counters = (self._processes.ask(router, command="status") or {}).get("counters", {})
            self._totals.add(router.number, counters | {"bundles_held": 0})
            self._processes.kill(router)
            forget(clock, router.number)
            self._note(at, f"killed {router.name}")

    def _restart(self, router: RouterSpec, at: float, clock: Clock) -> None:
        self._processes.start(router, clock)
        self._note(at, f"restarted {router.name}")

    def _note(self, at: float, text: str) -> None:
        self._progress(f"{format_duration(at - self._model.scenario.start)}: {text}")
