"""The resident memory (RSS) of one daemon that shares no pages with a lab, in three roles, once it has converged.

A plain OSPFv3 router has one neighbor, as BIRD and FRR have. A space router has one neighbor in its own orbit. A bundle
node has received a bundle over TCP.
"""

import contextlib
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import psutil

from tests.hosts import Bench, Daemon, agent, satellite
from tests.interop.routers import Bird, Frr, Link, Ours, agree, hosts
from tests.support import ROOT, wait_for
from tests.support import run as run_command
from tools.benchmark._release import release
from tools.benchmark.figures import Figure

_Processes = list[subprocess.Popen[bytes]]
_SETTLE_S = 12


def _plain(kind: type[Ours | Bird | Frr], bench: Bench) -> _Processes:
    near, far = hosts(bench, 2).values()
    near.join(far)
    routers = [kind(bench, near, 1, [Link()]).start(), Bird(bench, far, 2, [Link()]).start()]
    agree(routers)
    return routers[0].processes or [routers[0].daemon.process]


def _space(bench: Bench) -> _Processes:
    near, far = hosts(bench, 2).values()
    near.join(far)
    ours, _ = (bench.daemon(f"r{n}", satellite(n), host) for n, host in enumerate((near, far), 1))
    wait_for(lambda: near.pings("fd00::2"), "a route to the neighbor")
    return [ours.process]


def _bundles(bench: Bench) -> _Processes:
    host = bench.host()

    def start(n: int) -> Daemon:
        peer = (3 - n, "tcp", f"[::1]:{4559 - n}")
        return bench.daemon(
            f"n{n}", f'state_dir = "n{n}"\n' + agent(n, {"tcp": f"[::1]:{4556 + n}"}, [peer]), host
        )

    ours, sender = start(1), start(2)
    run_command("bundle", "send", "--socket", sender.socket, "--to", "ipn:1.1", __file__)
    wait_for(lambda: ours.show("bundles"), "the bundle")
    return [ours.process]


def _megabytes(start: Callable[[Bench], _Processes], source: Path, settle_s: float) -> float:
    """Run the version that is in `source`, from compiled bytecode as an installed one would."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(Bench(Path(folder))) as bench,
        contextlib.chdir(source),
        patch.dict(os.environ, PYTHONPATH=str(source)),
    ):
        subprocess.run([sys.executable, "-m", "compileall", "-q", "spaceospf"], check=True)
        processes = start(bench)
        time.sleep(settle_s)
        return sum(psutil.Process(process.pid).memory_info().rss for process in processes) / 1e6


def run(quick: bool) -> Iterator[Figure]:
    measure = partial(_megabytes, settle_s=0 if quick else _SETTLE_S)
    plain = partial(_plain, Ours)
    with release() as released:
        for role, start in {
            "space router": _space,
            "bundle node": _bundles,
            "plain OSPFv3 router": plain,
        }.items():
            work, ours = f"memory (RSS) of a lone {role}", [measure(start, ROOT)]
            yield Figure(work, "MB", ours, "the release", [measure(start, released)], at_most=1)
    for name, kind in (("FRR", Frr), ("BIRD", Bird)):
        yield Figure(work, "MB", ours, name, [measure(partial(_plain, kind), ROOT)])
