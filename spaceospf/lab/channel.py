"""The channel emulator, which queues, delays and drops frames as the physical links would.

The sender of a dropped frame is never notified.
"""

import contextlib
import math
import os
import random
import socket
import time
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.formats.pcap import Capture
from spaceospf.lab.antennas import PlanReader
from spaceospf.lab.frames import ETHERNET, PAYLOAD, is_bundle
from spaceospf.lab.links import LinkSetup, Wiring
from spaceospf.lab.network import port_name
from spaceospf.lab.pacer import Pacer, Pacing
from spaceospf.lab.python_loop import PythonLoop, Tap
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Fault, Scenario

if TYPE_CHECKING:
    from spaceospf.lab.compiled_loop import CompiledLoop

LOOP_VARIABLE = "SPACEOSPF_CHANNEL"
_PLAN_POLL_S = 0.02


class Channel:
    """Forwards frames between the routers' veths, once the supervisor has sent it a clock.

    A message from the supervisor carries new faults, asks for the counters of links, or else asks for the
    statistics and may carry a new clock.
    With `pacing`, that clock is only a target, and the channel follows the segments that its pacer publishes.
    """

    def __init__(
        self,
        scenario: Scenario,
        supervisor: SyncClient,
        capture: Capture | None,
        veth_per_link: bool,
        pacing: Pacing | None,
    ) -> None:
        self._start, self._supervisor, self._capture = scenario.start, supervisor, capture
        self._next_clock: Clock | None = None
        self._worst_lag_s = 0.0
        self._ospf: Counter[str] = Counter()
        self._counts_ospf = (
            veth_per_link  # Stock routers report no counters, so their packets are counted here.
        )
        self._dropped_probes = [(array("I"), array("I")) for _ in scenario.flows]

        self._model = model = ChannelModel(scenario)
        self._antenna_plans = PlanReader(scenario, model, veth_per_link)
        self._wirings = _wirings(scenario, model, veth_per_link)
        for wiring in self._wirings:
            model.link_directions[wiring.sender][wiring.receiver].arrival(scenario.start)
        setup = LinkSetup(
            model, scenario.start, self._wirings, scenario.loss, random.random, self._probe_dropped
        )
        tap = self._tap if capture or veth_per_link else None
        self._loop = _open_loop(setup, supervisor.socket.fileno(), tap, bool(capture))
        self._pacer = Pacer(pacing, supervisor.socket.fileno()) if pacing else None
        self._plans_read_at = -math.inf
        self._setup_s = time.process_time()

    def run(self) -> None:
        while not (clock := self._next_clock):
            self._answer_supervisor()
        while True:
            if self._next_clock and time.monotonic() >= self._next_clock.monotonic:
                clock, self._next_clock, self._worst_lag_s = self._next_clock, None, 0.0
            if self._pacer:
                self._follow_segment(self._pacer, clock)
                continue
            until = self._next_clock.monotonic if self._next_clock else math.inf
            if self._antenna_plans.is_needed:
                self._antenna_plans.catch_up()
                until = min(until, time.monotonic() + _PLAN_POLL_S)
            self._forward(clock, until)

    def _follow_segment(self, pacer: Pacer, target: Clock) -> None:
        if not (segment := pacer.next_segment(target, self._start + self._loop.links.next_due())):
            self._answer_supervisor()
            return
        if self._antenna_plans.is_needed and segment.end >= self._plans_read_at + _PLAN_POLL_S:
            self._plans_read_at = segment.end
            self._antenna_plans.catch_up()
        clock = Clock(*segment[:3])
        while self._forward(clock, clock.to_monotonic(segment.end)):
            pass

    def _forward(self, clock: Clock, until: float) -> bool:
        """Forward frames until the monotonic clock reads `until`. Return True if a message came first."""
        has_message, lag_s = self._loop.run(clock.shifted(-self._start), until)
        self._worst_lag_s = max(self._worst_lag_s, lag_s)
        if has_message:
            self._answer_supervisor()
        return has_message

    def _tap(self, now: float, frame: bytes) -> None:
        kind = is_bundle(frame)
        if self._counts_ospf and kind is False:
            size, is_hello = len(frame) - PAYLOAD, frame[PAYLOAD : PAYLOAD + 2] == b"\3\1"
            self._ospf.update(packets=1, bytes=size, hello_bytes=size if is_hello else 0)
        if self._capture and kind is not None:
            self._capture.write(self._start + now, frame[ETHERNET:], kind)
            self._capture.flush()

    def _probe_dropped(self, flow: int, number: int, by_error: bool) -> None:
        if flow < len(self._dropped_probes):
            self._dropped_probes[flow][by_error].append(number)

    def _answer_supervisor(self) -> None:
        match self._supervisor.receive():
            case {"faults": rows, "failed": failed}:
                self._set_faults(rows, failed)
                self._supervisor.send(None)
            case {"counters": chosen}:
                links, stats = self._loop.links, self._loop.links.stats()
                indexes = {wiring[:2]: index for index, wiring in enumerate(self._wirings)}
                self._supervisor.send(
                    [(*links.carried(i), *stats[i]) for i in (indexes[a, b] for a, b in chosen)]
                )
            case fields:
                if fields:
                    self._next_clock = Clock(**fields)
                self._send_statistics()

    def _set_faults(self, rows: Sequence[Sequence[Any]], failed: Sequence[int]) -> None:
        """Replace the faults, and drop what is in flight on the link, or to the router, that has just `failed`."""
        self._model.set_faults(faults_from(rows))
        for index, wiring in enumerate(self._wirings):
            if failed in ([wiring.receiver], sorted(wiring[:2])):
                self._loop.links.drop_in_flight(index)

    def _send_statistics(self) -> None:
        stats = zip(self._wirings, self._loop.links.stats(), strict=True)
        self._supervisor.send(
            {
                "channel": self._loop.name,
                "frames": self._loop.links.frames,
                "overflowed": self._loop.overflowed(),
                "worst_lag": round(self._worst_lag_s, 4),
                "processor_time": round(time.process_time() - self._setup_s, 3),
                "waited": round(self._pacer.waited_s, 3) if self._pacer else 0.0,
                "ospf": self._ospf,
                "links": [(wiring.sender, wiring.receiver, *each) for wiring, each in stats if any(each)],
                "dropped_probes": [[bytes(numbers) for numbers in flow] for flow in self._dropped_probes],
            }
        )


def fault_rows(faults: Iterable[Fault]) -> list[tuple[list[int], float, float]]:
    """Return faults in a form that can be sent to another process."""
    return [(sorted(fault.routers), fault.at, fault.until) for fault in faults]


def faults_from(rows: Iterable[Sequence[Any]]) -> tuple[Fault, ...]:
    return tuple(Fault(frozenset(routers), at, until) for routers, at, until in rows)


def check_loop_choice() -> None:
    """Raise an error if the environment asks for an inner loop that this installation does not have."""
    if (choice := os.environ.get(LOOP_VARIABLE, "")) not in ("", "python", "compiled"):
        raise InputError(
            f'{LOOP_VARIABLE}: "{choice}" is not a loop; write "compiled" or "python", or unset it'
        )
    if choice == "compiled" and not find_spec("spaceospf.lab._compiled"):
        raise Unavailable(
            "the compiled loop is not built; install a C compiler, and then install spaceospf again"
        )


def _open_loop(
    setup: LinkSetup, supervisor: int, tap: Tap | None, taps_data: bool
) -> "CompiledLoop | PythonLoop":
    if os.environ.get(LOOP_VARIABLE) != "python":
        # The extension may not be built, and a sandbox may have no packet rings. The report says which loop ran.
        with contextlib.suppress(ImportError, OSError):
            from spaceospf.lab.compiled_loop import CompiledLoop

            return CompiledLoop(setup, supervisor, tap, taps_data)
    return PythonLoop(setup, supervisor, tap, taps_data)


def _wirings(scenario: Scenario, model: ChannelModel, veth_per_link: bool) -> list[Wiring]:
    routers = {router.number: router for router in scenario.routers.values()}
    indexes = {name: index for index, name in socket.if_nameindex()}

    def port(near: int, far: int) -> int:
        return indexes[port_name(routers[near], routers[far] if veth_per_link else None)]

    return [
        Wiring(a, b, port(a, b), port(b, a), routers[b].mac, veth_per_link or direction.carries_multicast)
        for a, directions in model.link_directions.items()
        for b, direction in directions.items()
    ]
