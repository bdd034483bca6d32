"""Two ION nodes joined by TCPCL, with bpdriver on one and bpcounter on the other.

ION finds its shared memory by fixed keys and leaves daemons behind, so each node has namespaces of its own, inside
a network namespace that the two share. All of it ends with the first process.
"""

import re
import shutil
import subprocess
from pathlib import Path

from tools.benchmark._agents import folder_on_disk

ON_DISK = "configFlags 13\n"
"""ION's default: the heap in memory, and the log of each transaction in a file."""
IN_MEMORY = "configFlags 1\n"

_PATIENCE_S = 60
_PAUSE_S = 0.1
"""bpdriver sleeps this long after its pilot bundle. That time is not counted against ION."""
_NODE = """mount -t tmpfs none /dev/shm; cd {node}
ionadmin ionrc; echo 1 | ionsecadmin; bpadmin bprc
"""
_BOTH = """ip link set lo up
unshare -impf --kill-child --mount-proc sh 1/script >1/output 2>&1 &
unshare -impf --kill-child --mount-proc sh 2/script
"""


def is_installed() -> bool:
    if not all(map(shutil.which, ("ionadmin", "bpdriver", "unshare", "ip"))):
        return False
    return subprocess.run(["unshare", "-Urn", "true"], capture_output=True).returncode == 0


def version() -> str:
    program = Path(shutil.which("ionadmin") or "")
    found = re.search(rb"ION-OPEN-SOURCE-([0-9.]+)", program.read_bytes())
    return f"ION {found[1].decode()}" if found else "ION"


def bundles_a_second(count: int, size: int, storage: str) -> float:
    """Measure by bpcounter's clock, which bpdriver's pilot bundle starts. An earlier bundle opens the session."""
    jobs = {
        1: f"{_await('ready')}; bpdriver 1 ipn:1.1 ipn:2.1 -{size}; {_await('warm')}; sleep 0.2\n"
        f"bpdriver {count} ipn:1.1 ipn:2.1 -{size}; sleep {_PATIENCE_S}",
        2: f"touch ready; bpcounter ipn:2.1 1 >warming; touch warm; bpcounter ipn:2.1 {count}",
    }
    with folder_on_disk() as folder:
        for node, job in jobs.items():
            _configure(folder / str(node), node, storage)
            (folder / str(node) / "script").write_text(_NODE.format(node=node) + job)
        output = subprocess.run(
            ["unshare", "-Urnipmf", "--kill-child", "--mount-proc", "sh", "-c", _BOTH],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=_PATIENCE_S,
        ).stdout
    found = re.search(rf"Time \(seconds\): ([0-9.]+)\s+Total bytes: {count * size}\b", output)
    if not found:
        raise RuntimeError(f"ION did not carry {count} bundles of {size} bytes:\n{output[-2000:]}")
    return count / (float(found[1]) - _PAUSE_S)


def _await(name: str) -> str:
    return f"until [ -e ../2/{name} ]; do sleep 0.05; done"


def _configure(folder: Path, node: int, storage: str) -> None:
    far = 3 - node
    contacts = "".join(f"a contact +0 +3600 {a} {b} 1000000000\n" for a in (1, 2) for b in (1, 2))
    folder.mkdir()
    for name, text in {
        "config": f"wmSize 50000000\nheapWords 50000000\npathName {folder}\n{storage}",
        "ionrc": f"1 {node} config\ns\n{contacts}a range +0 +3600 1 2 1\nm horizon +0\n",
        "bprc": f"1\na scheme ipn 'ipnfw' 'ipnadminep'\na endpoint ipn:{node}.0 q\na endpoint ipn:{node}.1 q\n"
        f"a protocol tcp 1400 100\na induct tcp 127.0.0.1:400{node} tcpcli\n"
        + f"a outduct tcp 127.0.0.1:400{far} ''\na plan ipn:{far}.0 1000000000\n"
        f"a planduct ipn:{far}.0 tcp 127.0.0.1:400{far}\n" * (node == 1) + "s\n",
    }.items():
        (folder / name).write_text(text)
