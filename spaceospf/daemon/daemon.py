"""The daemon's event loop, which connects a `Node` to sockets, netlink, the control socket and one timer."""

import asyncio
import contextlib
import logging
import math
import secrets
import signal
from collections.abc import Callable, Sequence
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from spaceospf.daemon import heap, state
from spaceospf.daemon.antenna_file import write_plan
from spaceospf.daemon.clock import Cancelable, Clock
from spaceospf.daemon.control.commands import BUNDLE_COMMANDS, QUERY_COMMANDS
from spaceospf.daemon.control.server import ClientConnection, Handler, Request, serve_control
from spaceospf.daemon.control.show import show_computed
from spaceospf.daemon.interfaces import InterfaceTable
from spaceospf.daemon.kernel_driver import KernelDriver
from spaceospf.daemon.log_limit import RateLimitedLog
from spaceospf.daemon.preload import preload
from spaceospf.daemon.sockets.ospf import OspfPort, ReceivedPacket
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.events import LogEntry
from spaceospf.model.time import format_instant
from spaceospf.node import commands
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show import views
from spaceospf.node.show.links import antenna_rows
from spaceospf.node.static_plan import StaticPlan, load_static_plan
from spaceospf.orbit.tracking import Track

if TYPE_CHECKING:
    from spaceospf.daemon.bpa_driver import BpaDriver
    from spaceospf.daemon.control.bundle_api import BundleApi
    from spaceospf.daemon.control.query_api import QueryApi

logger = logging.getLogger(__name__)

_MIN_CLOCK_STEP_S = 0.05
_HOUSEKEEPING_INTERVAL_S = 1.0


class Daemon:
    """Runs one node until it is stopped.

    If a `clock` is given, the daemon keeps that time. Otherwise it uses the wall clock, and follows it when it
    steps.
    """

    node: Node
    """Created by `run`, after the bundle store has been opened."""

    def __init__(
        self,
        config: RouterConfig,
        clock: Clock | None = None,
        *,
        restart_file: state.RestartFile | None = None,
    ) -> None:
        self.config = config
        self._inherited = (
            restart_file if restart_file and restart_file.router_id == config.router_id else None
        )
        self.given_trajectory = self._inherited.trajectory if self._inherited else None
        self.has_started = False
        self.static_plan: StaticPlan | None = None
        self.clock, self._follows_wall_clock = clock or Clock.wall(), clock is None
        self._bpa_driver: BpaDriver | None = None
        self.applications: BundleApi | None = None
        self.queries: QueryApi | None = None
        self._timer: Cancelable | None = None
        self._wake_at = self._lag_measured_from = math.inf
        self._scipy_import: asyncio.Task[object] | None = None
        self._stop_requests = 0
        self._node_log = RateLimitedLog(self.count_and_warn)
        self.handlers: dict[str, Handler] = {
            "show": self._handle_show,
            "trajectory": self._handle_trajectory,
            "outage": self._handle_outage,
            **dict.fromkeys(BUNDLE_COMMANDS, self._handle_bundle_request),
            **dict.fromkeys(QUERY_COMMANDS, self._handle_query_request),
        }
        self._stopped = asyncio.Event()

    async def run(self) -> None:
        """Run until SIGTERM or SIGINT. Raises `Unavailable` if the daemon cannot start."""
        config, loop = self.config, asyncio.get_running_loop()
        preload(config)
        heap.blocks_at_start()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop)
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(state.lock(config.state_dir))
            jobs = await self._start_node(stack)
            self._create_ports(stack)
            if config.interface and config.kernel.install:
                await self._kernel.open_fib(stack, self._keeps_routes)
            max_payload_bytes = config.dtn.max_memory_bytes if config.dtn else 0
            control = serve_control(
                Path(config.control_socket), self.handle, self._count_drop, max_payload_bytes
            )
            await stack.enter_async_context(control)
            if config.metrics:
                from spaceospf.daemon.metrics import serve_metrics

                stack.enter_context(serve_metrics(config.metrics, self.node))
            self.log(f"{config.title} has started; its control socket is {config.control_socket}")
            self.started()

            tasks = [
                asyncio.create_task(job)
                for job in (
                    self._stopped.wait(),
                    self._kernel.monitor_interfaces(self._start_measuring_lag),
                    self._kernel.import_routes(),
                    self._housekeeping(),
                    heap.release_regularly(),
                )
            ]
            done, _ = await asyncio.wait([*tasks, *jobs], return_when=asyncio.FIRST_COMPLETED)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            if self._timer:
                self._timer.cancel()
            for task in done:
                task.result()
        self.log(
            "stopped, with all routes kept" if self.restart_file() else "stopped, with all routes withdrawn"
        )

    def started(self) -> None:
        """Record that the daemon has started. `run` calls this once every socket is open."""
        self.has_started = True

    @property
    def is_stopping(self) -> bool:
        return self._stop_requests > 0

    @property
    def is_writing_bundles(self) -> bool:
        return bool(self._bpa_driver and self._bpa_driver.is_writing)

    def restart_file(self) -> state.RestartFile | None:
        """Return the state that the next run needs, or None unless this run stopped for a graceful restart."""
        saved = None if self.is_stopping else self.node.restart_state
        return saved and state.RestartFile(1, int(self.config.router_id), saved, self.given_trajectory)

    def reconfigure(self, config: RouterConfig) -> bool:
        """Apply a new configuration in place. Return False, and change nothing, if that needs a restart."""
        if not self.node.reconfigure(self.clock.now(), config):
            return False
        preload(config)
        if config.trajectory != self.config.trajectory:
            self.given_trajectory = None
        old, self.config = self.config, config
        self._kernel.reconfigure(old, config)
        self.flush_outputs()
        return True

    async def _start_node(self, stack: contextlib.AsyncExitStack) -> "list[asyncio.Task[None]]":
        """Create the node, with its bundle store and its APIs. Return the tasks that must keep running."""
        config, clock = self.config, self.clock
        store, plan = None, None
        if config.dtn:
            from spaceospf.daemon.sqlite_store import SqliteStore

            assert config.state_dir
            self.static_plan = self.static_plan or load_static_plan(config.dtn, clock.now())
            plan = self.static_plan.links
            store = stack.enter_context(contextlib.closing(SqliteStore(Path(config.state_dir))))
        sequence = state.first_sequence(config, clock.now())
        self._sequence_reserve = state.SequenceReserve(sequence)
        self.node = Node(
            config,
            clock.now(),
            clock.timer_values(),
            store=store,
            plan=plan,
            seed=secrets.randbits(64),
            restart=self._inherited.handover if self._inherited else None,
            sequence=sequence,
            in_real_time=True,
        )
        self._interfaces = InterfaceTable(self.node, bool(config.interface and config.kernel.install))
        self._kernel = KernelDriver(self, self.node, self._interfaces)
        if self.given_trajectory:
            with contextlib.suppress(InputError):  # The router may no longer have a space interface.
                commands.set_trajectory(self.node, clock.now(), self.given_trajectory)
        self.node.retime(clock.now(), timer_values=clock.timer_values())
        if self.node.diffusion and self.node.queries:
            from spaceospf.daemon.control.query_api import QueryApi

            self.queries = QueryApi(self.node.diffusion, self.node.queries, self.call, self.receive_diffusion)
            stack.callback(self.queries.close)
        if not (store and self.node.dtn):
            return []
        from spaceospf.daemon.bpa_driver import BpaDriver
        from spaceospf.daemon.control.bundle_api import BundleApi

        self._bpa_driver, self.applications = (
            BpaDriver(self.node.dtn, store, self.call),
            BundleApi(self.node.dtn, self.call),
        )
        writer = asyncio.create_task(self._bpa_driver.write_batches())
        stack.push_async_callback(self._bpa_driver.finish, writer)
        await self._bpa_driver.sockets.open()
        return [writer]

    def _create_ports(self, stack: contextlib.AsyncExitStack) -> None:
        interfaces, ports = self.config.interface, self._interfaces.ports
        for name in dict.fromkeys(interface.name for interface in interfaces):
            on_device = [interface for interface in interfaces if interface.name == name]
            ports[name] = OspfPort(on_device, partial(self._receive_ospf, name), self._count_drop)
            stack.callback(ports[name].close)

    def call(self, action: Callable[[], object]) -> None:
        """Advance the node's time, run an action on the node, and flush the outputs that result."""
        self.node.set_time(self.clock.now())
        try:
            action()
        finally:
            self.flush_outputs()

    def receive_diffusion(self, neighbor: str, data: bytes) -> None:
        """Pass the node a datagram that was received from the proximity network."""
        self.call(lambda: self.node.receive_diffusion(self.node.now, neighbor, data))

    def stop(self) -> None:
        """Start an orderly shutdown. A second call stops the daemon at once."""
        self._stop_requests += 1
        self.node.shut_down(self.clock.now(), at_once=self._stop_requests > 1)
        self.flush_outputs()

    async def handle(self, request: Request, client: ClientConnection) -> object:
        """Dispatch one request from the control socket, and return its result."""
        command = str(request.get("command"))
        if command not in self.handlers:
            raise InputError(f'"{command}" is not a command; {suggest(command, self.handlers)}')
        return await self.handlers[command](request, client)

    async def _handle_show(self, request: Request, client: ClientConnection) -> object:
        what = str(request.get("what"))
        self.node.handle_timer(self.clock.now())
        self.flush_outputs()
        if what not in views.VIEWS:
            return await show_computed(self.node, self.config, request)
        try:
            return views.VIEWS[what](self.node)
        finally:
            self.flush_outputs()

    async def _handle_trajectory(self, request: Request, client: ClientConnection) -> object:
        outcome = commands.set_trajectory(self.node, self.clock.now(), request.get("table"))
        self.given_trajectory = request["table"]
        self.flush_outputs()
        return outcome

    async def _handle_outage(self, request: Request, client: ClientConnection) -> object:
        outcome = commands.plan_outage(self.node, self.clock.now(), request.get("table"))
        self.flush_outputs()
        return outcome

    async def _handle_bundle_request(self, request: Request, client: ClientConnection) -> object:
        if self.applications is None:
            raise InputError("this router has no bundle agent; add a [dtn] table to its configuration")
        return await self.applications.handle(request, client)

    async def _handle_query_request(self, request: Request, client: ClientConnection) -> object:
        if self.queries is None:
            raise InputError("this router takes no queries; add a [diffusion] table to its configuration")
        return await self.queries.handle(request, client)

    def _start_measuring_lag(self) -> None:
        """Reset the worst timer lag. A timer that is late before the sockets are open delays no neighbor."""
        self.node.handle_timer(self.clock.now())
        self.node.worst_lag_s, self._wake_at = 0.0, math.inf

    def set_clock(self, clock: Clock, step_s: float = 0.0) -> None:
        """Change to another clock. `step_s` is how far the time jumps, if the system clock was stepped."""
        self.clock, self._wake_at = clock, math.inf
        self.node.retime(clock.now(), step_s, clock.timer_values())
        self.flush_outputs()

    def flush_outputs(self) -> None:
        """Carry out everything that the node has requested, and set the timer for its next deadline.

        This must follow every call into the node. Route changes go first, because they have deadlines.
        """
        node = self.node
        if changes := node.route_changes():
            self._kernel.install_routes(changes)
        if (tracks := node.antenna_plan_change()) is not None:
            self.point_antennas(tracks)
        for name, destination, data in node.datagrams():
            if transport := self._interfaces.ports[name].transport:
                transport.send(destination, data)
        if self._bpa_driver:
            self._bpa_driver.flush_outputs()
        if self.queries:
            self.queries.send_datagrams()
        if entries := node.log_entries():
            self.write_log_entries(entries)
        if node.has_stopped:
            self._stopped.set()
        elif (wake_at := node.next_timer()) < self._wake_at:
            if self._timer:
                self._timer.cancel()
            # If the deadline has already passed, lag is measured from now and not from the deadline.
            self._wake_at, self._lag_measured_from = wake_at, max(wake_at, node.now)
            self._timer = self.clock.call_at(wake_at, self._handle_timer)

    def _handle_timer(self) -> None:
        # The event loop may call this slightly early, because of rounding.
        now = max(self.clock.now(), self._wake_at)
        self.node.worst_lag_s = max(self.node.worst_lag_s, (now - self._lag_measured_from) / self.clock.speed)
        self._wake_at = math.inf
        try:
            self.node.handle_timer(now)
        finally:
            self.flush_outputs()

    def _receive_ospf(self, interface: str, batch: list[ReceivedPacket]) -> None:
        now = self.clock.now()
        try:
            for source, destination, data in batch:
                self.node.receive(now, interface, source, destination, data)
        finally:
            self.flush_outputs()
        if not self._scipy_import and self.node.may_have_large_area:
            # The import takes a quarter of a second. In a thread, it does not delay the timers.
            self._scipy_import = asyncio.create_task(asyncio.to_thread(import_module, "scipy.sparse.csgraph"))

    def _count_drop(self, kind: str, what: str) -> None:
        self.node.log.drop(kind, what)

    def count_and_warn(self, counter: str, text: str) -> None:
        self.node.set_time(self.clock.now())
        self.node.log.count_and_warn(counter, text)

    def log(self, text: str, level: int = logging.INFO) -> None:
        """Log a message of the daemon's own, with the time on the node's clock."""
        logger.log(level, "%s %s", format_instant(self.clock.now()), text)

    def write_log_entries(self, entries: Sequence[LogEntry]) -> None:
        self._node_log.write(entries)

    def point_antennas(self, tracks: Sequence[Track]) -> None:
        """Write the new antenna plan to `antenna_file`, if one is configured."""
        if path := self.config.antenna_file:
            try:
                write_plan(Path(path), antenna_rows(self.node, tracks))
            except OSError as error:
                self.node.log.count_and_warn("antenna_file_errors", f"cannot write {path}: {error.strerror}")

    def _keeps_routes(self) -> bool:
        """Whether the next run needs our routes in the kernel.

        They stay during a graceful restart. They also stay if this run took them over and then failed to start.
        """
        return bool(self.restart_file() or (self._inherited and not self.has_started))

    def _count_overflows(self) -> None:
        """Count the packets that the kernel dropped because a socket's receive buffer was full."""
        for name, lost in self._interfaces.take_overflows():
            self.node.log.counters["dropped_overflow"] += lost - 1
            self.count_and_warn(
                "dropped_overflow", f"dropped {lost:,} packets on {name}: they came too fast to read"
            )
        if self.node.log.entries:
            self.flush_outputs()

    async def _housekeeping(self) -> None:
        """Once a second, retry sockets and routes, remove stale routes, and check for overflows and clock steps."""
        loop = asyncio.get_running_loop()
        stale_since = loop.time()
        while True:
            await asyncio.sleep(_HOUSEKEEPING_INTERVAL_S)
            self._node_log.refill()
            self._count_overflows()
            self._kernel.retry_sockets()
            self._sequence_reserve.renew(self.config, self.node.crypto_sequence)
            if self.node.is_restarting:
                stale_since = loop.time()
            self._kernel.maintain_fib(loop.time() - stale_since)
            if (
                self._follows_wall_clock
                and abs(step_s := Clock.wall().now() - self.clock.now()) > _MIN_CLOCK_STEP_S
            ):
                self.log(f"the system clock stepped by {step_s:+.3f} s", logging.WARNING)
                self.set_clock(Clock.wall(), step_s)
