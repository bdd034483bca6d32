"""The daemon as a service: readiness, reloading its configuration, and restarting without dropping forwarding."""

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

from spaceospf.daemon import state
from spaceospf.daemon.control.handlers import plain
from spaceospf.daemon.daemon import Daemon
from spaceospf.model.errors import InputError, Unavailable
from spaceospf.node.config import RouterConfig, load_config, load_static_plan

log = logging.getLogger(__name__)

_SIGNALS = (signal.SIGHUP, signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)


class ServiceDaemon(Daemon):
    """One run. As it stops, `successor` is the configuration of the next, which `wants_exec` or stays in-process."""

    def __init__(self, path: Path, config: RouterConfig, legacy: state.RestartFile | None) -> None:
        super().__init__(config, legacy=legacy)
        self._path = path
        self.successor: RouterConfig | None = None
        self.wants_exec = False
        self.handlers |= {"reload": plain(self._reload), "restart": plain(self._restart)}

    def started(self) -> None:
        super().started()
        for number, action in ((signal.SIGHUP, self._reload), (signal.SIGUSR1, self._restart)):
            asyncio.get_running_loop().add_signal_handler(number, self._on_signal, action)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, _SIGNALS)
        notify("READY=1")

    def stop(self) -> None:
        self.successor = None
        notify("STOPPING=1")
        super().stop()

    def _on_signal(self, action: Callable[[], str]) -> None:
        with contextlib.suppress(InputError):  # It has been logged.
            action()

    def _load(self) -> RouterConfig:
        try:
            if self.successor or self.is_stopping:
                raise InputError("the daemon is stopping or restarting already")
            config = load_config(self._path)
            if config.dtn:
                load_static_plan(config.dtn, self.clock.now())
        except InputError as error:
            self.node.log.counters["reloads_refused"] += 1
            self.say(f"the running configuration is kept: {error}", logging.WARNING)
            raise
        return config

    def _reload(self) -> str:
        config = self._load()
        if not self.reconfigure(config):
            return self._give_way(config)
        self.node.log.counters["reloads"] += 1
        self.say(outcome := "the configuration has been reloaded")
        return outcome

    def _restart(self) -> str:
        config = self._load()
        self.wants_exec = True
        return self._give_way(config)

    def _give_way(self, config: RouterConfig) -> str:
        old, now, self.successor = self.config, self.clock.now(), config
        if config.trajectory != old.trajectory:
            self.given_trajectory = None
        if (config.router_id, config.kernel) == (old.router_id, old.kernel):
            outcome = "restarting, while forwarding goes on"
            self.node.prepare_restart(now)
        else:
            outcome = "stopping and starting, since router_id or [kernel] has changed"
            self.node.shut_down(now)
        self.say(outcome)
        notify("RELOADING=1")
        self.serve()
        return outcome


def notify(message: str) -> None:
    """Tell systemd, if it asked (sd_notify)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock,
        ):
            sock.sendto(message.encode(), f"\0{address[1:]}" if address[0] == "@" else address)


def run_service(path: Path) -> None:
    """Until SIGTERM or SIGINT. Signals wait while no run is there to take them, across an exec too."""
    config = load_config(path)
    legacy = state.inherit(config)
    fallback: RouterConfig | None = None
    gc.freeze()  # What has been imported need not lengthen each collection.
    while True:
        daemon = ServiceDaemon(path, config, legacy)
        try:
            asyncio.run(_run(daemon))
        except (InputError, Unavailable) as error:
            if daemon.has_started or fallback is None:
                raise
            log.warning("the earlier configuration is taken up again: %s", error)
            config, fallback = fallback, None
            continue
        if daemon.successor is None:
            return
        fallback, config, legacy = daemon.config, daemon.successor, daemon.legacy()
        if daemon.wants_exec:
            if legacy:
                state.leave(config, legacy)
            os.execv(sys.executable, sys.orig_argv)


async def _run(daemon: Daemon) -> None:
    signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
    try:
        await daemon.run()
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)
