"""Runs the daemon as a service: systemd notification, configuration reload and graceful restart."""

import asyncio
import contextlib
import gc
import logging
import os
import signal
import socket
import sys
from collections.abc import Callable
from pathlib import Path

from msgspec.structs import replace

from spaceospf.daemon import state
from spaceospf.daemon.control.server import ClientConnection, Handler, Request
from spaceospf.daemon.daemon import Daemon
from spaceospf.daemon.preload import preload
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.node.config import RouterConfig, load_config
from spaceospf.node.static_plan import StaticPlan, describe_change, reload_static_plan

logger = logging.getLogger(__name__)

_SIGNALS = (signal.SIGHUP, signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


def _handler(action: Callable[[], object]) -> Handler:
    """Make the handler of a command that has no arguments."""

    async def handle(request: Request, client: ClientConnection) -> object:
        return action()

    return handle


class ServiceDaemon(Daemon):
    """One run of the service, which adds the `reload` and `restart` commands.

    When the run stops for a restart, `next_config` and `next_plan` are the configuration and the static contact plan
    of the next run. If `wants_exec` is true the program is executed again, and otherwise the next run starts in this
    process.
    """

    def __init__(
        self,
        path: Path,
        config: RouterConfig,
        plan: StaticPlan | None,
        restart_file: state.RestartFile | None,
    ) -> None:
        super().__init__(config, restart_file=restart_file)
        self._path, self.static_plan = path, plan
        self.next_config: RouterConfig | None = None
        self.next_plan: StaticPlan | None = None
        self.wants_exec = False
        self.handlers |= {"reload": _handler(self._reload), "restart": _handler(self._restart)}

    def started(self) -> None:
        super().started()
        for number, action in ((signal.SIGHUP, self._reload), (signal.SIGUSR1, self._restart)):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, action)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        notify("READY=1")

    def stop(self) -> None:
        self.next_config = None
        notify("STOPPING=1")
        super().stop()

    def _on_signal(self, action: Callable[[], str]) -> None:
        with contextlib.suppress(InputError):  # `_load_config` has already logged the error.
            action()

    def _load_config(self) -> tuple[RouterConfig, StaticPlan | None]:
        """Read and validate the configuration and every file that it names. An error is logged, and then raised."""
        try:
            if self.next_config or self.is_stopping:
                raise InputError("the daemon is stopping or restarting already")
            config = load_config(self._path)
            running = self.static_plan or StaticPlan({})
            plan = reload_static_plan(config.dtn, self.clock.now(), running) if config.dtn else None
        except InputError as error:
            self.node.log.counters["reloads_refused"] += 1
            self.log(f"the running configuration is kept: {error}", logging.WARNING)
            raise
        return config, plan

    def _reload(self) -> str:
        config, plan = self._load_config()
        if not self.reconfigure(config):
            self.next_plan = plan
            return self._stop_for_restart(config)
        outcome = "the configuration has been reloaded"
        if (agent := self.node.dtn) and plan and plan != self.static_plan:
            outcome += f", and {describe_change(self.static_plan or StaticPlan({}), plan, self.clock.now())}"
            self.static_plan = plan
            self.call(lambda: agent.set_static_plan(plan.links))
        self.node.log.counters["reloads"] += 1
        self.log(outcome)
        return outcome

    def _restart(self) -> str:
        config, _ = self._load_config()
        self.wants_exec = True
        return self._stop_for_restart(config)

    def _stop_for_restart(self, config: RouterConfig) -> str:
        """Stop this run so that the next can start with `config`, gracefully if the routes can stay."""
        old, now, self.next_config = self.config, self.clock.now(), config
        if config.trajectory != old.trajectory:
            self.given_trajectory = None
        if (
            config.router_id == old.router_id
            and replace(config.kernel, filter=old.kernel.filter) == old.kernel
        ):
            outcome = "restarting, while forwarding goes on"
            self.node.prepare_restart(now)
        else:
            outcome = "stopping and starting, since router_id or [kernel] has changed"
            self.node.shut_down(now)
        self.log(outcome)
        notify("RELOADING=1")
        self.flush_outputs()
        return outcome


def notify(message: str) -> None:
    """Send a status message to systemd, if it has asked for them (sd_notify)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock,
        ):
            sock.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


def run_service(path: Path) -> None:
    """Run the daemon until SIGTERM or SIGINT, and start it again after each restart.

    Signals are blocked between runs and across an exec, so that they wait for the next run to handle them.
    """
    config = load_config(path)
    restart_file = state.take_restart_file(config)
    plan: StaticPlan | None = None
    fallback: tuple[RouterConfig, StaticPlan | None] | None = None
    preload(config)
    gc.collect()
    gc.freeze()  # Keep the imported modules out of later garbage collections, to make those shorter.
    while True:
        daemon = ServiceDaemon(path, config, plan, restart_file)
        try:
            asyncio.run(_run(daemon))
        except (InputError, Unavailable) as error:
            if daemon.has_started or fallback is None:
                raise
            logger.warning("returning to the previous configuration: %s", error)
            (config, plan), fallback = fallback, None
            continue
        if daemon.next_config is None:
            return
        fallback = daemon.config, daemon.static_plan
        config, plan, restart_file = daemon.next_config, daemon.next_plan, daemon.restart_file()
        if daemon.wants_exec:
            if restart_file:
                state.write_restart_file(config, restart_file)
            os.execv(sys.executable, sys.orig_argv)


async def _run(daemon: Daemon) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        await daemon.run()
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
