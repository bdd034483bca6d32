"""The supervisor, which is process 1 of a lab. It starts the other processes, follows the scenario and measures."""

import contextlib
import gc
import math
import selectors
import time
import traceback
from dataclasses import fields, replace
from typing import Any

from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control.client.sync import SyncClient
from spaceospf.lab import network
from spaceospf.lab.antennas import PlanReader
from spaceospf.lab.channel import Channel, fault_rows
from spaceospf.lab.client import USE_SIM
from spaceospf.lab.control_server import ControlEndpoint, LabControlServer
from spaceospf.lab.convergence_check import ConvergenceCheck
from spaceospf.lab.faults import Faults
from spaceospf.lab.flows import Flows
from spaceospf.lab.lab_daemon import read_log
from spaceospf.lab.link_watch import LinkWatch
from spaceospf.lab.measurements import Measurements, mark_dropped
from spaceospf.lab.options import Options
from spaceospf.lab.pacer import plan_pacing
from spaceospf.lab.processes import HELPERS_LOG, RouterProcesses, ask_helper, start_helper
from spaceospf.lab.shared_clock import Segment, SharedClock, forget, open_selector, select_until
from spaceospf.lab.web_status import WebStatus
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.model.time import format_duration
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.model import Scenario
from spaceospf.scenario.reach import within_reach
from spaceospf.scenario.report import SINCE_CONVERGENCE, CounterTotals, Probes, query_report, report
from spaceospf.scenario.web_view import flow_series

_POLL_S = 0.5
_FOLLOW_POLL_S = 0.05
_PROGRESS_S = 5.0
_SPEED_CHANGE_NOTICE_S = 0.5
_MAX_LOG_BYTES = 4 << 20
_WARM_UP_DELAY_S = 0.1
_NEARLY = 0.95


def supervise(scenario: Scenario, options: Options, command: SyncClient, endpoint: ControlEndpoint) -> None:
    """Build the network and run the lab. Progress, and then the result or an error, is sent to `command`."""
    scenario = scenario if options.stay_up else within_reach(scenario)
    try:
        try:
            network.make_private_files(scenario)
        except OSError as error:
            raise Unavailable(f"the lab cannot mount its tmpfs ({error.strerror})") from None
        command.send({"progress": f"building {len(scenario.nodes)} namespaces"})
        channel_model = ChannelModel(scenario)
        namespaces = network.build_network(scenario, bool(options.stock), bool(channel_model.limited))
        processes = RouterProcesses(scenario, namespaces, options.stock)
    except Unavailable as error:
        command.send({"error": f"{error}. {USE_SIM}"})
        return
    try:
        Supervisor(scenario, channel_model, options, processes, command, endpoint).run()
    except Exception:
        helpers = HELPERS_LOG.read_text() if HELPERS_LOG.exists() else ""
        command.send({"error": f"the lab failed:\n{helpers or traceback.format_exc()}"})


def _line(clock: Clock) -> dict[str, Any]:
    """Return the fields of a clock that can be sent to another process."""
    return {field.name: getattr(clock, field.name) for field in fields(Clock)}


class Supervisor:
    """Runs a lab from start to end.

    Convergence takes real time, so the clock runs slowly until the routers have converged, and then at full
    speed.
    """

    def __init__(
        self,
        scenario: Scenario,
        channel_model: ChannelModel,
        options: Options,
        processes: RouterProcesses,
        command: SyncClient,
        endpoint: ControlEndpoint,
    ) -> None:
        self._scenario, self._options, self._processes, self._command = scenario, options, processes, command
        self._channel_model = channel_model
        self._antenna_plans = PlanReader(scenario, self._channel_model, bool(options.stock))
        self._convergence = ConvergenceCheck(scenario, self._channel_model, processes)
        self._endpoint = endpoint
        self._flows: Flows | None = None
        self._report: dict[str, Any] | None = None
        self._is_up = False
        self._totals = CounterTotals()
        self._converged_at: float | None = None
        self._routed_at: float | None = None
        self._cold_start_s: float | None = None
        self._cold_start_bytes = 0
        self._measurements = Measurements()

        gc.collect()
        gc.freeze()
        speed = min(options.speed, max(1.0, scenario.longest_delay_s / _WARM_UP_DELAY_S))
        stretches = (options.stretch(scenario, each) for each in (speed, options.speed))
        self._clock = Clock(time.monotonic(), scenario.start, speed, *stretches)
        self._pacing = plan_pacing(scenario) if options.is_paced(scenario) else None
        if self._pacing:
            shared = self._pacing.shared
            shared.publish(Segment(0.0, scenario.start, speed, scenario.start))
            shared.expect("supervisor")
            self._clock = SharedClock(
                **_line(self._clock) | {"margin_scale": 1.0}, shared=shared, name="supervisor"
            )
        self._selector = open_selector(self._clock)
        self._selector.register(endpoint.listener, selectors.EVENT_READ)
        self._achieved_speed: float | None = None

    def run(self) -> None:
        scenario, capture, pacing = self._scenario, self._options.capture, self._pacing
        self._channel = start_helper(
            lambda connection: Channel(
                scenario, connection, capture, bool(self._options.stock), pacing
            ).run(),
            (capture.descriptors() if capture else []) + (pacing.shared.descriptors() if pacing else []),
        )
        model, processes = self._channel_model, self._processes
        self._faults = Faults(model, self._channel, processes, self._totals, self._progress)
        self._links = LinkWatch(model, self._channel, bool(self._options.stock))
        web = WebStatus(model, self._channel, processes)
        self._control_server = LabControlServer(
            self._endpoint,
            scenario,
            model,
            self._convergence,
            processes,
            self._faults,
            self._links,
            web,
            self,
        )
        self._ask_channel(None)
        self._clock = replace(self._clock, monotonic=time.monotonic())
        self._ask_channel(self._clock)
        is_bare = self._options.stock == "none"
        if daemons := len(scenario.colonies) + (0 if is_bare else len(scenario.routers)):
            self._progress(f"starting {daemons} daemons")
        for colony in scenario.colonies:
            self._processes.start(colony.router, self._clock)
        # A station with antennas starts first, because it must then acquire its first link.
        routers = sorted(scenario.routers.values(), key=lambda router: not router.antennas)
        for router in (*routers, *(mote.spec for mote in scenario.surface_nodes.values())):
            if scenario.is_alive(router, scenario.start):
                self._processes.start(router, self._clock)

        shortfalls = [] if is_bare and self._options.stay_up else self._converge()
        if not shortfalls:
            self._speed_up()
        if self._options.stay_up:
            self._is_up = True
            self._command.send({"result": self._control_server.status(self._clock, shortfalls)})
            self._wait(math.inf)
        else:
            probes = [Probes() for _ in scenario.flows] if shortfalls else self._probe()
            result = self._measure(probes, self._converged_at, scenario.duration_s, shortfalls)
            result["series"] = flow_series(scenario, probes)
            result["events"], result["log"] = processes.neighbor_changes(), processes.merged_log()
            self._command.send({"result": result | {"faults": fault_rows(model.scenario.faults)}})

    def start_flows(self, duration_s: float | None) -> list[str]:
        """Start the flows of a lab that stays up, and return the messages for the user."""
        self._check_up()
        if self._flows:
            raise InputError("the flows run once in a lab, and have been started; see `spaceospf lab report`")
        self._start_counting({} if self._converged_at else self._processes.ask_all(command="status"))
        monotonic = time.monotonic()
        clock = replace(self._clock, monotonic=monotonic, instant=self._clock.at(monotonic))
        end = clock.instant + (duration_s or self._scenario.duration_s)
        self._flows = Flows(self._channel_model, self._processes, clock, end)
        return self._flows.notes

    def poll_report(self, wait: bool) -> dict[str, Any] | None:
        """Return the report of a lab that stays up, or None until the flows have ended and their probes arrived."""
        self._check_up()
        if not (flows := self._flows):
            raise InputError("there is nothing to report yet; start the flows with `spaceospf lab flows`")
        if not (wait or flows.has_stopped):
            self._stop_flows(flows)
        if self._report or not flows.has_stopped:
            return self._report
        is_over = self._clock.now() > flows.end + self._scenario.arrival_wait_s + _POLL_S * self._clock.speed
        if is_over or not flows.are_in_flight():
            start = self._scenario.start
            result = self._measure(flows.finish(self._measurements), flows.start, flows.end - start, [])
            result["lab"]["flows_started"] = round(flows.start - start, 3)
            converged_after = round((self._converged_at or flows.start) - start, 3)
            self._report = result | {
                "converged_after": converged_after,
                "duration": round(flows.end - start, 3),
            }
        return self._report

    def _check_up(self) -> None:
        if not self._options.stay_up:
            raise InputError(
                "`lab run` starts the flows and prints the report by itself; use `lab up` instead"
            )
        if not self._is_up:
            raise InputError("the lab is still starting; wait for `lab up` to return")

    def _start_counting(self, statuses: dict[int, Any]) -> None:
        """Leave what has been sent so far out of the report's figures for the steady state."""
        channel = self._ask_channel(None)
        sent = channel["ospf"]
        self._measurements.start_links(channel["links"])
        self._cold_start_bytes = sent.get("bytes", 0) - sent.get("hello_bytes", 0)
        for number, status in statuses.items():
            self._totals.subtract(number, status["counters"], SINCE_CONVERGENCE)

    def _converge(self) -> list[str]:
        """Wait for routing to converge. If time runs out first, return what has not converged."""
        started = reported = time.monotonic()
        while True:
            if self._pacing and self._pacing.waits_at_start and self._clock.speed <= 1:
                self._wait(time.monotonic() + _PROGRESS_S, self._clock.now() + _POLL_S)
            else:
                self._wait(time.monotonic() + _POLL_S)
            now = self._clock.now()
            is_over = now >= self._scenario.end and not self._options.stay_up
            is_over |= time.monotonic() > started + self._options.timeout_s
            # Until the kernels have their routes, the daemons are too busy to answer status requests.
            shortfalls = self._convergence.unrouted(now) if self._routed_at is None else []
            if not shortfalls and self._routed_at is None:
                self._routed_at = now
            if is_over or not shortfalls:
                statuses, now = self._processes.ask_all(command="status"), self._clock.now()
                shortfalls = self._convergence.shortfalls(statuses, now)
            if not shortfalls:
                self._converged_at, self._cold_start_s = (
                    now,
                    round(time.monotonic() - self._clock.monotonic, 3),
                )
                self._start_counting(statuses)
                self._progress(f"routes converged after {format_duration(now - self._scenario.start)}")
                return []
            if is_over:
                return shortfalls
            if time.monotonic() > reported + _PROGRESS_S / 2:
                reported = time.monotonic()
                more = f", and {len(shortfalls) - 1} more like it" if len(shortfalls) > 1 else ""
                self._progress({"step": "converging", "detail": f"{shortfalls[0]}{more}"})

    def _speed_up(self) -> None:
        """Switch to full speed. All processes switch at the same instant, which is shortly in the future."""
        at = time.monotonic() + _SPEED_CHANGE_NOTICE_S + 0.002 * len(self._processes.running)
        instant, speed = self._clock.at(at), self._options.speed
        if self._pacing:  # The shared time has no need of notice.
            at, instant = time.monotonic(), self._clock.now()
        stretch = self._options.stretch(self._scenario, speed)
        clock = replace(self._clock, monotonic=at, instant=instant, speed=speed, stretch=stretch)
        if self._pacing or clock.speed != self._clock.speed:
            self._ask_channel(clock)
            self._processes.ask_all(with_motes=True, command="clock", clock=_line(clock))
        time.sleep(max(0.0, at - time.monotonic()))
        self._clock = clock

    def _measure(
        self, probes: list[Probes], since: float | None, duration_s: float, shortfalls: list[str]
    ) -> dict[str, Any]:
        """Return the report of flows that began at `since`, and ended `duration_s` after the scenario's start."""
        scenario = replace(self._channel_model.scenario, duration_s=duration_s)
        for number, status in self._processes.ask_all(with_motes=True, command="status").items():
            self._totals.add(number, status["counters"])
        channel = self._ask_channel(None)
        if channel["overflowed"]:
            self._progress(f"the channel fell behind and lost {channel['overflowed']} frames; lower --speed")
        self._antenna_plans.catch_up()
        del channel["links"]
        mark_dropped(probes, channel.pop("dropped_probes"))
        link_stats = self._measurements.link_stats
        result = report(
            scenario,
            self._channel_model,
            since,
            probes,
            self._totals,
            link_stats,
            self._measurements.modeled_delays,
        )
        overhead = self._measurements.use_modeled_delays(probes, result["flows"], self._options.speed)
        answers = [self._answers(index) for index in range(len(scenario.queries))]
        result |= query_report(scenario, answers, self._totals)
        sent = channel.pop("ospf")
        if self._options.stock:
            result["routing"] = dict.fromkeys(result["routing"])
            result["control"] = (
                dict.fromkeys(result["control"]) | {"bytes": 0, "hello_bytes": 0, "packets": 0} | sent
            )
            flooded = result["control"]["bytes"] - result["control"]["hello_bytes"]
            result["control"]["steady_flooding_bytes"] = flooded - self._cold_start_bytes
        late = self._totals.total("late_route_changes")
        if late and any(flow["lost"] for flow in result["flows"]):
            self._progress(
                f"{late} route changes were late because the processors were too busy; lower --speed"
            )
        stretch = round(self._clock.stretch, 2)
        lab: dict[str, object] = {
            "router": self._options.stock or "spaceospf",
            "speed": self._options.speed,
            "achieved_speed": self._achieved_speed,
            "stretch": stretch,
        }
        lab |= {"late_route_changes": None if self._options.stock else late, **channel, "overhead": overhead}
        lab["routed_after"] = self._routed_at and round(self._routed_at - scenario.start, 3)
        lab["cold_start"] = self._cold_start_s
        lab["memory"] = self._processes.mean_memory()
        return result | {"lab": lab, "shortfalls": shortfalls}

    def _answers(self, index: int) -> list[dict[str, Any]]:
        return self._processes.ask(self._scenario.queries[index].source, command="answers", index=index) or []

    def _probe(self) -> list[Probes]:
        """Run the traffic generators until the scenario ends, and return the probes of each flow."""
        scenario = self._scenario
        flows = Flows(self._channel_model, self._processes, self._clock, scenario.end)
        for note in flows.notes:
            self._progress(note)
        end = self._clock.to_monotonic(scenario.end)
        self._progress(
            f"running at {self._clock.speed:g} times real time, for {format_duration(max(0, end - time.monotonic()))}"
        )
        self._progress({"step": "running"})
        while not self._wait(time.monotonic() + _PROGRESS_S, scenario.end):
            sent, delivered = flows.counts()
            detail = f"{sent:,} probes sent, {sent - delivered:,} in flight or lost"
            done_s = self._clock.now() - scenario.start
            self._progress(
                {"step": "running", "done_s": done_s, "total_s": scenario.duration_s, "detail": detail}
            )
        self._progress({"step": "counting the probes"})
        self._stop_flows(flows)
        self._wait(time.monotonic() + _POLL_S)
        drained_at = self._clock.now() + scenario.arrival_wait_s
        while self._clock.now() < drained_at and flows.are_in_flight():
            self._wait(time.monotonic() + _POLL_S)
        return flows.finish(self._measurements)

    def _stop_flows(self, flows: Flows) -> None:
        flows.stop(self._clock)
        self._note_achieved_speed()
        self._measurements.end_links(self._ask_channel(None)["links"])

    def _note_achieved_speed(self) -> None:
        clock = self._clock
        self._achieved_speed = round((clock.now() - clock.instant) / (time.monotonic() - clock.monotonic), 2)
        if self._achieved_speed < _NEARLY * clock.speed:
            self._progress(
                f"the clock waited for busy processes, and ran at {self._achieved_speed:g} times real time "
                f"instead of {clock.speed:g}"
            )

    def _wait(self, until: float, instant: float = math.inf) -> bool:
        """Follow the scenario and answer requests, until the monotonic clock reads `until`.

        Return True, and sooner, if the lab's clock reaches `instant`.
        """
        while (now := self._clock.now()) < instant and (left_s := until - time.monotonic()) > 0:
            flows_end = self._flows.end if self._flows and not self._flows.has_stopped else math.inf
            if self._links.has_followers:
                self._antenna_plans.catch_up()
                left_s = min(left_s, _FOLLOW_POLL_S)
            wake_at = min(instant, self._faults.next_event_at, flows_end, self._links.poll(now))
            if self._faults.next_event_at <= now:
                self._faults.apply_next_event(self._clock)
            elif self._flows and flows_end <= now:
                self._stop_flows(self._flows)
            elif select_until(self._selector, self._clock, wake_at, min(left_s, 1)):
                self._antenna_plans.catch_up()
                self._control_server.serve(self._clock)
            for router in self._processes.reap():
                forget(self._clock, router.number)
                last = read_log(router).splitlines()[-1:]
                self._progress(f"the daemon of {router.name} has ended: {''.join(last)}")
            self._trim_logs()
        self._antenna_plans.catch_up()
        return now >= instant

    def _trim_logs(self) -> None:
        """Cut the oldest lines from large log and event files, because they are in memory and a lab may run for
        days.
        """
        for path in (*network.FOLDER.glob("*.log"), *network.FOLDER.glob("*.events")):
            if path.stat().st_size > _MAX_LOG_BYTES:
                path.write_bytes(path.read_bytes()[-_MAX_LOG_BYTES // 2 :].partition(b"\n")[2])

    def _ask_channel(self, clock: Clock | None) -> Any:
        return ask_helper(self._channel, clock and _line(clock))

    def _progress(self, message: str | dict[str, object]) -> None:
        """Send the command a line to print, or the step for its progress display."""
        # If the lab stays up, the command may have exited already.
        with contextlib.suppress(OSError):
            self._command.send({"progress": message})
