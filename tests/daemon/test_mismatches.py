"""Two daemons whose routing parameters differ."""

import time

from tests.daemon.test_udp import config, free_ports
from tests.support import run, wait_for


def test_a_daemon_logs_counts_and_shows_a_different_settling_time(bench):
    ports, windows = free_ports(), [(time.time(), time.time() + 999)]
    one = bench.daemon("r1", config(1, ports, windows))
    bench.daemon("r2", config(2, ports, windows).replace("settle = 1", "settle = 2"))
    wait_for(lambda: "routing.settle differs: it is 1 s here, but 2 s at r2" in one.log, "the warning")
    assert one.counter("parameter_mismatches") == 1
    table = run("show", "mismatches", "--socket", one.socket).stdout
    assert table.splitlines()[1].split() == ["1.3.0.0", "0.0.0.2", "r2", "settle", "2", "s", "1", "s"]
