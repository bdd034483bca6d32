"""Network namespaces and daemons that belong to one test. No root is needed where user namespaces are allowed."""

import inspect
import json
import os
import subprocess
import sys
from functools import cache
from tempfile import TemporaryDirectory

from spaceospf.daemon.control.client.sync import ask
from spaceospf.model.errors import Unavailable
from tests.support import ROOT, SPACEOSPF, missing, program, wait_for

_OUTER_NAMESPACE = "SPACEOSPF_TEST_OUTER_NAMESPACE"


@cache
def _can_unshare():
    return subprocess.run([program("unshare"), "-Urn", "true"], capture_output=True).returncode == 0


def need_namespaces():
    if not _can_unshare():
        missing("user namespaces are not allowed here")


def in_own_namespace(test):
    """Decorate a test whose own code must run in new network and mount namespaces.

    The test is replaced by one that runs pytest again, for that test only, in a new namespace. The original runs
    only if the namespace differs from that of the outer pytest, so it cannot change the host's network.
    """
    if _OUTER_NAMESPACE in os.environ and os.environ[_OUTER_NAMESPACE] != os.readlink("/proc/self/ns/net"):
        return test

    def rerun():
        need_namespaces()
        test_id = f"{inspect.getfile(test)}::{test.__name__}"
        command = [
            program("unshare"),
            "-Urnm",
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-p",
            "no:cacheprovider",
        ]
        environment = os.environ | {_OUTER_NAMESPACE: os.readlink("/proc/self/ns/net"), "PYTEST_ADDOPTS": ""}
        with TemporaryDirectory() as folder:
            done = subprocess.run(
                [*command, "--basetemp", folder, test_id],
                cwd=ROOT,
                env=environment,
                capture_output=True,
                text=True,
                timeout=120,
            )
        assert done.returncode == 0 and "1 passed" in done.stdout, done.stdout + done.stderr

    return rerun


class Bench:
    """Starts the hosts and daemons of a test, and kills all their processes when it is closed."""

    def __init__(self, folder):
        self.folder, self._processes, self._first = folder, [], None

    def start(self, command, **options):
        self._processes.append(subprocess.Popen(list(map(str, command)), **options))
        return self._processes[-1]

    def host(self, address=None):
        need_namespaces()
        unshare = [*self._first.prefix, "unshare", "-n"] if self._first else ["unshare", "-Urn"]
        holder = self.start(
            [*unshare, "sh", "-c", "echo; exec cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
        )
        assert holder.stdout.readline()
        host = Host(holder.pid)
        self._first = self._first or host
        host.ip("link set lo up")
        host.run("sh", "-c", "echo 1 > /proc/sys/net/ipv6/conf/all/forwarding")
        if address:
            host.ip(f"address add {address}/128 dev lo")
        return host

    def daemon(self, name, config, host=None):
        return Daemon(self, name, config, host)

    def close(self):
        for process in reversed(self._processes):
            with process:
                process.kill()


class Host:
    def __init__(self, pid):
        self.pid = pid
        self.prefix = [program("nsenter"), "-t", str(pid), "-U", "-n", "--preserve-credentials"]

    def run(self, *command, check=True):
        done = subprocess.run([*self.prefix, *map(str, command)], capture_output=True, text=True, timeout=60)
        assert not check or done.returncode == 0, done.stdout + done.stderr
        return done

    def ip(self, words):
        return self.run(program("ip"), *words.split()).stdout

    def join(self, other, name="eth0", far_name="eth0"):
        self.ip(f"link add name {name} up type veth peer name {far_name} netns {other.pid}")
        other.ip(f"link set {far_name} up")

    def routes(self, protocol=89):
        return {route["dst"]: route for route in json.loads(self.ip(f"-6 -j route show proto {protocol}"))}

    def pings(self, address):
        return self.run(program("ping"), "-6", "-c", "1", "-W", "2", address, check=False).returncode == 0


class Daemon:
    def __init__(self, bench, name, config, host):
        self._bench, self._prefix = bench, host.prefix if host else []
        self.socket = bench.folder / f"{name}.socket"
        self.config, self._log = bench.folder / f"{name}.toml", bench.folder / f"{name}.log"
        self.config.write_text(f'control_socket = "{self.socket}"\n{config}')
        self.start()

    def start(self):
        with self._log.open("a") as log:
            command = [*self._prefix, *SPACEOSPF, "daemon", "--config", self.config]
            self.process = self._bench.start(
                command, stderr=log, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}
            )
        wait_for(self._answers, "the daemon to answer")

    def restart(self):
        self.process.kill()
        self.process.wait()
        self.start()

    def _answers(self):
        assert self.process.poll() is None, self.log
        try:
            return self.show("areas") is not None
        except Unavailable:
            return False

    @property
    def log(self):
        return self._log.read_text()

    def show(self, what):
        return ask(str(self.socket), {"command": "show", "what": what})

    def counter(self, name):
        return next((row["value"] for row in self.show("counters") if row["counter"] == name), 0)

    def wait_for_state(self, state):
        wait_for(lambda: [row["state"] for row in self.show("neighbors")] == [state], f"state {state}")


def colony(number, *interfaces, extra=""):
    """Return the configuration of a plain OSPFv3 router with short timers."""
    tables = (
        f'[[interface]]\nname = "{name}"\nhello_interval = 1\ndead_interval = 4\n' for name in interfaces
    )
    return f'router_id = "0.0.0.{number}"\naddress = "fd00::{number}"\n{extra}\n' + "".join(tables)


def agent(number, listen=None, peers=(), extra=""):
    """Return a [dtn] table. `listen` maps protocols to addresses, and each peer is a node, a protocol and an
    address.
    """
    listens = ", ".join(
        f'{{ protocol = "{kind}", address = "{address}" }}' for kind, address in (listen or {}).items()
    )
    others = ", ".join(
        f'{{ node = {far}, protocol = "{kind}", address = "{address}" }}' for far, kind, address in peers
    )
    return f"[dtn]\nnode = {number}\nlisten = [{listens}]\npeer = [{others}]\n{extra}\n"


def satellite(number, extra=""):
    """Return the configuration of a space router. Each is ten degrees ahead of the one before, in one orbit."""
    orbit = f"semi_major_axis_km = 7158, inclination_deg = 86, raan_deg = 0, true_anomaly_deg = {10 * number}"
    return f"""router_id = "0.0.0.{number}"
        address = "fd00::{number}"
        trajectory.kepler = {{ epoch = 2026-04-28T00:00:00Z, {orbit} }}
        {extra}
        [[interface]]
        name = "eth0"
        kind = "space"
    """
