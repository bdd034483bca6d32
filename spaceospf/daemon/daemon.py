"""Joins sockets, netlink and the control socket to a `Node`, with one re-armed timer."""

import asyncio
import contextlib
import logging
import math
import secrets
import signal
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from spaceospf.daemon import state
from spaceospf.daemon.bpa_driver import BpaDriver
from spaceospf.daemon.clock import Clock
from spaceospf.daemon.control import handlers
from spaceospf.daemon.control.bundle_api import BundleApi
from spaceospf.daemon.control.query_api import QueryApi
from spaceospf.daemon.control.server import ClientConnection, serve_control
from spaceospf.daemon.log_limit import RateLimitedLog
from spaceospf.daemon.netlink.link_monitor import InterfaceMonitor
from spaceospf.daemon.sockets.ospf import Port
from spaceospf.daemon.sockets.transports import Received
from spaceospf.daemon.sqlite_store import SqliteStore
from spaceospf.model.errors import InputError, suggest
from spaceospf.model.time import format_instant
from spaceospf.node import commands
from spaceospf.node.config import RouterConfig, load_static_plan
from spaceospf.node.node import Node
from spaceospf.node.rib.space import NextHop
from spaceospf.orbit.earth import timescale

if TYPE_CHECKING:
    from spaceospf.daemon.netlink.fib import Fib, Gateways

log = logging.getLogger(__name__)

_CLOCK_STEP_S = 0.05
_CHORES_S = 1.0


class Daemon:
    """With a `clock` it keeps that time; without, it follows the wall clock and its steps."""

    node: Node
    """There once `run` has opened the store."""

    def __init__(
        self, config: RouterConfig, clock: Clock | None = None, *, legacy: state.RestartFile | None = None
    ) -> None:
        self.config = config
        self._inherited = legacy if legacy and legacy.router_id == config.router_id else None
        self.given_trajectory = self._inherited.trajectory if self._inherited else None
        self.has_started = False
        self.clock, self._follows_wall = clock or Clock.wall(), clock is None
        self._bundles: BpaDriver | None = None
        self.applications: BundleApi | None = None
        self.queries: QueryApi | None = None
        self.ports: dict[str, Port] = {}
        self._kernel: Fib | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._wake_at = self._awaited_from = math.inf
        self._signals = 0
        self._journal = RateLimitedLog(self._warn)
        self.handlers = handlers.handlers(self)
        self._stopped = asyncio.Event()

    async def run(self) -> None:
        """Until SIGTERM or SIGINT. Raises `Unavailable` if it cannot start."""
        config, loop = self.config, asyncio.get_running_loop()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, self.stop)
        async with contextlib.AsyncExitStack() as stack:
            stack.enter_context(state.lock(config.state_dir))
            jobs = await self._start_node(stack)
            for name in dict.fromkeys(interface.name for interface in config.interface):
                sharing = [interface for interface in config.interface if interface.name == name]
                self.ports[name] = Port(sharing, partial(self._receive, name), self._complain)
                stack.callback(self.ports[name].close)
            if config.interface and config.kernel.install:
                await self._open_kernel(stack)
            largest = config.dtn.largest_bundle if config.dtn else 0
            control = serve_control(Path(config.control_socket), self.handle, self._complain, largest)
            await stack.enter_async_context(control)
            if config.metrics:
                from spaceospf.daemon.metrics import serve_metrics

                stack.enter_context(serve_metrics(config.metrics, self.node))
            self.say(f"{config.title} has started; its control socket is {config.control_socket}")
            self.started()

            tasks = [
                asyncio.create_task(job)
                for job in (
                    self._stopped.wait(),
                    InterfaceMonitor(self, bool(self._kernel)).run(),
                    self._chores(),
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
        self.say("stopped, with all routes kept" if self.legacy() else "stopped, with all routes withdrawn")

    def started(self) -> None:
        """Called once every socket is open."""
        self.has_started = True

    @property
    def is_stopping(self) -> bool:
        return self._signals > 0

    def legacy(self) -> state.RestartFile | None:
        """What the next run needs, if this one has stopped for a graceful restart."""
        left = None if self.is_stopping else self.node.restart_state
        return left and state.RestartFile(1, int(self.config.router_id), left, self.given_trajectory)

    def reconfigure(self, config: RouterConfig) -> bool:
        """Returns False, and changes nothing, if the change takes a restart."""
        if not self.node.reconfigure(self.clock.now(), config):
            return False
        if config.trajectory != self.config.trajectory:
            self.given_trajectory = None
        self.config = config
        self.serve()
        return True

    async def _start_node(self, stack: contextlib.AsyncExitStack) -> "list[asyncio.Task[None]]":
        """Returns the tasks that must keep running."""
        config, clock = self.config, self.clock
        store, plan = None, None
        if config.trajectory:
            timescale()  # Loading it takes longer than a Hello can wait.
        if config.dtn:
            assert config.state_dir
            plan = load_static_plan(config.dtn, clock.now())
            store = stack.enter_context(contextlib.closing(SqliteStore(Path(config.state_dir))))
        self.node = Node(
            config,
            clock.now(),
            clock.timer_values(),
            store=store,
            plan=plan,
            seed=secrets.randbits(64),
            restart=self._inherited.handover if self._inherited else None,
            sequence=state.first_sequence(config, clock.now()),
            in_real_time=True,
        )
        if self.given_trajectory:
            with contextlib.suppress(InputError):  # The router may have left space.
                commands.set_trajectory(self.node, clock.now(), self.given_trajectory)
        self.node.retime(clock.now(), timer_values=clock.timer_values())
        if self.node.diffusion and self.node.queries:
            self.queries = QueryApi(self.node.diffusion, self.node.queries, self.call, self.hear)
            stack.callback(self.queries.close)
        if not (store and self.node.dtn):
            return []
        self._bundles, self.applications = (
            BpaDriver(self.node.dtn, store, self.call),
            BundleApi(self.node.dtn, self.call),
        )
        writer = asyncio.create_task(self._bundles.write())
        stack.push_async_callback(self._bundles.finish, writer)
        await self._bundles.sockets.open()
        return [writer]

    def call(self, action: Callable[[], object]) -> None:
        self.node.set_time(self.clock.now())
        try:
            action()
        finally:
            self.serve()

    def hear(self, neighbor: str, data: bytes) -> None:
        """A datagram of the proximity network."""
        self.call(lambda: self.node.receive_diffusion(self.node.now, neighbor, data))

    def stop(self) -> None:
        """Withdraw in good order, or at once when asked a second time."""
        self._signals += 1
        self.node.shut_down(self.clock.now(), at_once=self._signals > 1)
        self.serve()

    async def handle(self, request: dict[str, Any], caller: ClientConnection) -> object:
        """A request on the control socket."""
        command = str(request.get("command"))
        if command not in self.handlers:
            raise InputError(f'"{command}" is not a command; {suggest(command, self.handlers)}')
        return await self.handlers[command](request, caller)

    def start_timing(self) -> None:
        """Until the ports open, no one is kept waiting."""
        self.node.handle_timer(self.clock.now())
        self.node.worst_lag_s, self._wake_at = 0.0, math.inf

    def set_clock(self, clock: Clock, step_s: float = 0.0) -> None:
        self.clock, self._wake_at = clock, math.inf
        self.node.retime(clock.now(), step_s, clock.timer_values())
        self.serve()

    def serve(self) -> None:
        """Carry out what the node asks for after it was called. Routes go first: they have deadlines."""
        node = self.node
        if changes := node.route_changes():
            self.install(changes)
        for name, destination, data in node.datagrams():
            if transport := self.ports[name].transport:
                transport.send(destination, data)
        if self._bundles:
            self._bundles.serve()
        if self.queries:
            self.queries.serve()
        self._journal.write(node.log_entries())
        if node.has_stopped:
            self._stopped.set()
        elif (wake_at := node.next_timer()) < self._wake_at:
            if self._timer:
                self._timer.cancel()
            # A timer may be set for a time that has passed, and is not late for that.
            self._wake_at, self._awaited_from = wake_at, max(wake_at, node.now)
            self._timer = asyncio.get_running_loop().call_at(self.clock.to_monotonic(wake_at), self._wake)

    def _wake(self) -> None:
        # The loop may be early by a rounding error.
        now = max(self.clock.now(), self._wake_at)
        self.node.worst_lag_s = max(self.node.worst_lag_s, (now - self._awaited_from) / self.clock.speed)
        self._wake_at = math.inf
        try:
            self.node.handle_timer(now)
        finally:
            self.serve()

    def _receive(self, interface: str, batch: list[Received]) -> None:
        now = self.clock.now()
        try:
            for source, destination, data in batch:
                self.node.receive(now, interface, source, destination, data)
        finally:
            self.serve()

    def _complain(self, kind: str, what: str) -> None:
        self.node.log.drop(kind, what)

    def _warn(self, counter: str, text: str) -> None:
        self.node.set_time(self.clock.now())
        self.node.log.count_and_warn(counter, text)

    def say(self, text: str, level: int = logging.INFO) -> None:
        log.log(level, "%s %s", format_instant(self.clock.now()), text)

    def install(self, routes: Mapping[str, NextHop | None]) -> None:
        if self._kernel:
            self._kernel.apply({prefix: hop and self._gateways(hop) for prefix, hop in routes.items()})

    def _gateways(self, first: NextHop) -> "Gateways":
        return tuple(self.ports[hop.interface].gateway(hop.address) for hop in (first, *first.others))

    async def _open_kernel(self, stack: contextlib.AsyncExitStack) -> None:
        from spaceospf.daemon.netlink.fib import Fib

        kernel = stack.enter_context(contextlib.closing(Fib(self.config.kernel, self._warn)))
        await kernel.open()
        stack.callback(self._withdraw, kernel)
        self._kernel = kernel
        if kernel.stale:
            keep_s = self.config.kernel.keep_stale
            self.say(
                f"found {len(kernel.stale)} routes from an earlier run; those not confirmed go in {keep_s:g} s"
            )

    def _withdraw(self, kernel: "Fib") -> None:
        """A run that takes over from another and then fails to start leaves the routes to the next."""
        if not self.legacy() and (self.has_started or not self._inherited):
            kernel.withdraw()

    def _count_overflows(self) -> None:
        for name, port in self.ports.items():
            if port.transport and (lost := port.transport.overflow.take()):
                self.node.log.counters["dropped_overflow"] += lost - 1
                self._warn(
                    "dropped_overflow", f"dropped {lost:,} packets on {name}: they came too fast to read"
                )
        if self.node.log.entries:
            self.serve()

    async def _chores(self) -> None:
        loop = asyncio.get_running_loop()
        stale_since = loop.time()
        while True:
            await asyncio.sleep(_CHORES_S)
            self._journal.second_passed()
            self._count_overflows()
            if self.node.is_restarting:
                stale_since = loop.time()
            if kernel := self._kernel:
                kernel.retry()
                if kernel.stale and loop.time() >= stale_since + self.config.kernel.keep_stale:
                    self.say(f"removing {len(kernel.stale)} stale routes")
                    kernel.remove_stale()
            if self._follows_wall and abs(step_s := Clock.wall().now() - self.clock.now()) > _CLOCK_STEP_S:
                self.say(f"the system clock stepped by {step_s:+.3f} s", logging.WARNING)
                self.set_clock(Clock.wall(), step_s)
