"""Runs BIRD and FRR.

Each router has its own mount namespace, so `birdc` and `vtysh` find its sockets at the usual paths.
"""

import os
import shutil
import subprocess
import time
from pathlib import Path

from spaceospf.lab import linux
from spaceospf.lab.bird_frr_config import StockRouter, bird_config, ospf6d_config, ospfd_config
from spaceospf.model.errors import Unavailable
from spaceospf.scenario.schema import RouterProgram

_PROGRAMS = {"bird": ("bird",), "frr": ("zebra", "ospf6d")}
_IPV4_PROGRAMS = {"bird": (), "frr": ("ospfd",)}
_PACKAGES = {"bird": "bird2", "frr": "frr"}
_FOLDERS = ("/usr/sbin", "/sbin", "/usr/local/sbin", "/usr/lib/frr", "/usr/libexec/frr")
_RUN = Path("/run")


def find_programs(stock: RouterProgram, ipv4: bool = False) -> list[str]:
    """Return the paths of the programs that make up BIRD or FRR. Raises `Unavailable` if one is missing."""
    search, found = os.pathsep.join([*os.get_exec_path(), *_FOLDERS]), []
    for name in _PROGRAMS[stock] + _IPV4_PROGRAMS[stock] * ipv4:
        if not (path := shutil.which(name, path=search)):
            hint = f"install it, as with `apt install {_PACKAGES[stock]}`, or put it on the PATH"
            raise Unavailable(f"this lab has {stock.upper()} routers, but `{name}` was not found; {hint}")
        found.append(os.path.abspath(path))
    return found


def make_files(router: StockRouter) -> int:
    """Write a router's configuration files in a new mount namespace, and return that namespace."""
    try:
        return linux.new_mount_namespace(lambda: _mount_files(router))
    except OSError as error:
        raise Unavailable(f"the lab cannot mount the files of {router.program.upper()} ({error})") from None


def _mount_files(router: StockRouter) -> None:
    linux.mount("spaceospf", str(_RUN), "tmpfs")
    folder = _RUN / router.program
    folder.mkdir()
    if router.program == "bird":
        (folder / "bird.conf").write_text(bird_config(router))
        return
    files = {
        **({"ospf6d.conf": ospf6d_config(router)} if router.prefix else {}),
        **({"ospfd.conf": ospfd_config(router)} if router.ipv4_prefix else {}),
        # Next-hop groups are turned off, because /proc shows only one next hop of a group.
        "zebra.conf": "no zebra nexthop kernel enable\n",
        "vtysh.conf": "",
        # FRR requires the group frrvty, and a user namespace has only one group ID.
        "group": "root:x:0:\nfrrvty:x:0:root\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    linux.mount(str(folder / "group"), "/etc/group", "", linux.BIND)
    for mount_point in filter(os.path.isdir, ("/etc/frr", "/var/tmp", "/var/lib/frr")):
        linux.mount(str(folder), mount_point, "", linux.BIND)


def run_stock(stock: RouterProgram, network_namespace: int, mount_namespace: int, *gateway: int) -> None:
    """Replace this process with the routing daemon. FRR's other daemons run as its children, in its process group.

    `gateway` holds the same two namespaces for another child, which is the OSPFv2 daemon on the colony's gateway.
    """
    programs, folder = find_programs(stock), _RUN / stock
    if gateway and not os.fork():
        network_namespace, mount_namespace = gateway
    for namespace in (network_namespace, mount_namespace):
        linux.setns(namespace)
    os.nice(10)
    if stock == "bird":
        os.execv(programs[0], [programs[0], "-f", "-c", f"{folder}/bird.conf", "-s", f"{folder}/bird.ctl"])
    if (folder / "ospfd.conf").exists():
        programs = find_programs(stock, ipv4=True)
    api = folder / "zserv.api"
    shared = ["-u", "root", "-g", "root", "-P", "0", "--log", "stdout", "-z", str(api)]
    configs = {path: folder / f"{Path(path).name}.conf" for path in programs}
    zebra, ospf, *others = (
        [path, *shared, "-f", str(file)] for path, file in configs.items() if file.exists()
    )
    api.unlink(missing_ok=True)
    child = subprocess.Popen(zebra)
    while not api.exists():  # If ospf6d found no zebra, it would wait seconds before it retried.
        if child.poll() is not None:
            return
        time.sleep(0.02)
    for command in others:
        subprocess.Popen(command)
    os.execv(ospf[0], ospf)
