"""Running BIRD and FRR. Each router has a mount namespace, where `birdc` and `vtysh` find it in the usual place."""

import os
import shutil
import subprocess
import time
from pathlib import Path

from spaceospf.lab import linux
from spaceospf.lab.bird_frr_config import StockRouter, bird_config, ospf6d_config
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.schema import Stock

_PROGRAMS = {"bird": ("bird",), "frr": ("zebra", "ospf6d")}
_PACKAGES = {"bird": "bird2", "frr": "frr"}
_FOLDERS = ("/usr/sbin", "/sbin", "/usr/local/sbin", "/usr/lib/frr", "/usr/libexec/frr")
_RUN = Path("/run")


def find_programs(stock: Stock) -> list[str]:
    """Raises `Unavailable`."""
    search, found = os.pathsep.join([*os.get_exec_path(), *_FOLDERS]), []
    for name in _PROGRAMS[stock]:
        if not (path := shutil.which(name, path=search)):
            mend = f"install it, as with `apt install {_PACKAGES[stock]}`, or put it on the PATH"
            raise Unavailable(
                f"this lab has {stock.upper()} routers, but `{name}` is not to be found; {mend}"
            )
        found.append(os.path.abspath(path))
    return found


def make_files(router: StockRouter) -> int:
    """Returns the mount namespace that holds them."""
    try:
        return linux.new_mount_namespace(lambda: _furnish(router))
    except OSError as error:
        raise Unavailable(f"the lab cannot mount the files of {router.program.upper()} ({error})") from None


def _furnish(router: StockRouter) -> None:
    linux.mount("spaceospf", str(_RUN), "tmpfs")
    folder = _RUN / router.program
    folder.mkdir()
    if router.program == "bird":
        (folder / "bird.conf").write_text(bird_config(router))
        return
    files = {
        "ospf6d.conf": ospf6d_config(router),
        "zebra.conf": "no zebra nexthop kernel enable\n",  # /proc shows only one way of a next-hop group.
        "vtysh.conf": "",
        "group": "root:x:0:\nfrrvty:x:0:root\n",  # FRR insists on that group, and a user namespace has only one.
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    linux.mount(str(folder / "group"), "/etc/group", "", linux.BIND)
    for place in filter(os.path.isdir, ("/etc/frr", "/var/tmp", "/var/lib/frr")):
        linux.mount(str(folder), place, "", linux.BIND)


def run_stock(stock: Stock, network_namespace: int, mount_namespace: int) -> None:
    """Becomes the routing daemon. FRR's zebra is its child, and in its process group."""
    programs, folder = find_programs(stock), _RUN / stock
    for namespace in (network_namespace, mount_namespace):
        linux.setns(namespace)
    os.nice(10)
    if stock == "bird":
        os.execv(programs[0], [programs[0], "-f", "-c", f"{folder}/bird.conf", "-s", f"{folder}/bird.ctl"])
    api = folder / "zserv.api"
    shared = ["-u", "root", "-g", "root", "-P", "0", "--log", "stdout", "-z", str(api)]
    zebra, ospf6d = ([path, *shared, "-f", str(folder / f"{Path(path).name}.conf")] for path in programs)
    api.unlink(missing_ok=True)
    child = subprocess.Popen(zebra)
    while not api.exists():  # ospf6d would wait seconds before it tried again.
        if child.poll() is not None:
            return
        time.sleep(0.02)
    os.execv(ospf6d[0], ospf6d)
