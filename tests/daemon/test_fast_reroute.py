"""Fast reroute when a real link between real daemons fails."""

import signal
import time

from tests.support import wait_for
from tools.benchmark.repair import Grid, Space


def test_loss_of_carrier_moves_routes_to_their_lfas(bench):
    grid = Grid(bench, Space, 2, 2)
    first, host = grid.routers[1].daemon, grid.hosts[1]
    wait_for(lambda: len(host.routes()) == 3 and host.pings("fd00::4"), "a route across the square")
    time.sleep(5)  # Links that are still settling have no loop-free alternates (LFAs).
    used = host.routes()["fd00::4"]["dev"]
    # Stop the far end. Otherwise its LSA update could travel around the square and arrive before the
    # notification from our own kernel.
    (far := grid.routers[int(used[2:])].daemon.process).send_signal(signal.SIGSTOP)
    grid.hosts[int(used[2:])].ip("link set to1 down")
    wait_for(lambda: first.counter("routes_detoured") == 1, "the far corner's route to switch to its LFA")
    far.send_signal(signal.SIGCONT)
    assert host.routes()["fd00::4"]["dev"] != used and "it has no carrier" in first.log
    wait_for(lambda: all(host.pings(f"fd00::{n}") for n in (2, 3, 4)), "alternate paths to the other routers")
