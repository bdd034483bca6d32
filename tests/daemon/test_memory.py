"""A daemon imports only what its configuration needs, does so before it starts, and returns unused memory."""

import platform
import re
import subprocess
import sys

import pytest

from spaceospf.node.show.views import VIEWS
from tests.daemon.test_bpsec import pair, rules, write_keys
from tests.daemon.test_bundles import recv, send
from tests.daemon.test_queries import addresses, table
from tests.dtn.security.vectors import KEY
from tests.hosts import agent, colony, need_namespaces, satellite
from tests.interop.routers import hosts
from tests.support import RING, SPACEOSPF, run, wait_for, write

NEVER = {"typer", "pyroute2", "scipy", "aiohttp", "prometheus_client", "chardet", "spaceospf.scenario"}
ORBITS = {"numpy", "skyfield"}
BUNDLES = {"sqlite3", "spaceospf.dtn.agent"}
CIPHERS = {"cryptography"}


@pytest.fixture
def log_imports(monkeypatch):
    monkeypatch.setenv("PYTHONVERBOSE", "1")


def large_imports(daemon):
    """Return which of the large modules a daemon has imported, and fail if it imported anything after it started."""
    for view in VIEWS:
        daemon.show(view)
    before, after = (re.findall(r"(?m)^import '(\S+)'", part) for part in daemon.log.split(" has started; "))
    assert after == []
    return set(before) & (NEVER | ORBITS | BUNDLES | CIPHERS)


def two_routers(bench, config):
    near, far = hosts(bench, 2).values()
    near.join(far)
    daemons = [bench.daemon(f"r{n}", config(n), host) for n, host in enumerate((near, far), 1)]
    wait_for(lambda: near.routes() and far.routes(), "the routes")
    return daemons


def test_a_plain_router_loads_neither_orbits_nor_bundles(bench, log_imports):
    one, _ = two_routers(bench, lambda number: colony(number, "eth0") + 'network = "point-to-point"')
    assert large_imports(one) == set()


def test_a_space_router_loads_orbits_and_not_bundles(bench, log_imports):
    assert large_imports(two_routers(bench, satellite)[0]) == ORBITS


@pytest.mark.parametrize("is_secured", [False, True])
def test_a_bundle_node_loads_no_orbits(bench, tmp_path, log_imports, is_secured):
    write_keys(bench.folder, KEY)
    one, two = pair(bench, rules("source") * is_secured, rules("acceptor") * is_secured)
    send(one, "ipn:2.1", write(tmp_path, "hello"))
    assert recv(two, "ipn:2.1", tmp_path / "in", "--count", 1, "--timeout", 20) == [b"hello"]
    assert large_imports(one) == large_imports(two) == (BUNDLES | CIPHERS if is_secured else BUNDLES)


def test_a_query_needs_no_import_in_mid_run(bench, log_imports):
    a, b = addresses(2)
    base = bench.daemon("base", agent(1) + table(1, a, [b]))
    sensor = bench.daemon("sensor", table(2, b, [a], "reading = { light = 3 }"))
    assert "light = 3" in run("query", "--socket", base.socket, "max light within 9km of mars:0,0").stdout
    assert not (large_imports(base) | large_imports(sensor)) & NEVER


def test_the_daemon_reports_an_error_alike_with_and_without_the_parser(tmp_path):
    path = write(tmp_path, "router_idd = 1")
    direct, parsed = (run("daemon", *words, status=2) for words in (["--config", path], [f"--config={path}"]))
    assert direct.stderr == parsed.stderr and "router_idd" in direct.stderr


WASTEFUL_DAEMON = """
import asyncio, gc, sys, weakref
from pathlib import Path
import psutil
from spaceospf.daemon import heap
from spaceospf.daemon.daemon import Daemon
from spaceospf.node.config import load_config

class Cycle:
    pass

async def main():
    gc.disable()
    heap._INTERVAL_S, heap._MAX_SHARE_OF_TIME = 0.05, 1
    running = asyncio.create_task(Daemon(load_config(Path(sys.argv[1]))).run())
    blocks = [b"x" * 50_000 for _ in range(1000)]
    peak, cycle = psutil.Process().memory_info().rss, Cycle()
    cycle.itself, garbage = cycle, weakref.ref(cycle)
    blocks = blocks[::50]  # These keep the freed blocks away from the top of the heap, which free() itself trims.
    del cycle
    while garbage() or psutil.Process().memory_info().rss > peak - 25_000_000:
        assert not running.done()
        await asyncio.sleep(0.05)

asyncio.run(asyncio.wait_for(main(), 20))
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has malloc_trim")
def test_a_quiet_daemon_frees_its_garbage_and_returns_free_pages(bench):
    config = write(bench.folder, 'control_socket = "socket"\n' + agent(1))
    subprocess.run([sys.executable, "-c", WASTEFUL_DAEMON, config], check=True)


def test_a_lab_imports_everything_before_it_forks(tmp_path, log_imports):
    need_namespaces()
    flow = '[[flow]]\nfrom = "quito"\nto = "nairobi"\nkind = "bundle"\nper_second = 0.1\n'
    command = [*SPACEOSPF, "lab", "run", write(tmp_path, RING + flow), "--duration", "3min", "--log"]
    log = subprocess.run(command, capture_output=True, text=True, timeout=120).stderr
    # The lab puts each router's name after the first word of its lines.
    assert "-> Full" in log and re.findall(r"(?m)^import \S+: '(\S+)'", log) == []
