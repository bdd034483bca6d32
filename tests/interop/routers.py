"""One interface for running BIRD, FRR and our own daemon. Router N has the ID 0.0.0.N and the address fd00::N."""

import os
import re
from dataclasses import dataclass

from tests.support import missing, program, wait_for


@dataclass
class Link:
    name: str = "eth0"
    network: str = "point-to-point"
    priority: int = 1
    area: int = 0
    secret: str | None = None
    dialect: str = "rfc"
    algorithm: str = "hmac-sha-256"
    stub: bool = False
    summaries: bool = True


class Router:
    def __init__(self, bench, host, number, links, externals=()):
        self.bench, self.host, self.number, self.links, self.externals = bench, host, number, links, externals
        self.folder = bench.folder / f"router{number}"
        self.folder.mkdir()
        self.processes = []

    def routes(self):
        return self.host.routes(self.PROTOCOL)

    def spawn(self, *command):
        with (self.folder / "log").open("a") as log:
            self.processes.append(self.bench.start([*self.host.prefix, *command], stdout=log, stderr=log))

    def restart(self):
        for process in reversed(self.processes):
            process.kill()
            process.wait()
        self.processes = []
        self.host.ip(f"-6 route flush proto {self.PROTOCOL}")
        self.start()


class Ours(Router):
    PROTOCOL = 89
    daemon = None

    def start(self, extra=""):
        if self.daemon:
            return self.daemon.start()
        text = f'router_id = "0.0.0.{self.number}"\naddress = "fd00::{self.number}"\n{extra}\n'
        for link in self.links:
            text += f"""[[interface]]
                name = "{link.name}"
                network = "{link.network}"
                priority = {link.priority}
                area = "0.0.0.{link.area}"
                hello_interval = 1
                dead_interval = 4
                retransmit_interval = 2
            """
            text += "stub = true\ndefault_cost = 7\n" * link.stub + "summaries = false\n" * (
                not link.summaries
            )
            if link.network == "point-to-multipoint":
                text += 'neighbor = [{ router_id = 2, link_local = "fe80::2" }]\n'
            if link.secret:
                key = f'secret = "{link.secret}", dialect = "{link.dialect}", algorithm = "{link.algorithm}"'
                text += f"key = [{{ id = 7, {key} }}]\n"
        self.daemon = self.bench.daemon(f"r{self.number}", text, self.host)
        return self

    def restart(self):
        self.daemon.process.kill()
        self.daemon.process.wait()
        self.host.ip("-6 route flush proto 89")
        self.start()

    def full(self):
        return {int(row["router_id"][6:]) for row in self.daemon.show("neighbors") if row["state"] == "Full"}


class Bird(Router):
    PROTOCOL = "bird"

    def start(self):
        kinds = {"point-to-point": "ptp", "point-to-multipoint": "ptmp", "broadcast": "broadcast"}
        areas = {self.links[0].area: f"stubnet fd00::{self.number}/128;"}
        for link in self.links:
            algorithm = link.algorithm.replace("sha-", "sha").replace("-", " ")
            key = (
                f'authentication cryptographic; password "{link.secret}" {{ id 7; algorithm {algorithm}; }};'
            )
            peers = "neighbors { fe80::1; };" * (link.network == "point-to-multipoint")
            timers = f"hello 1; dead 4; wait 4; retransmit 2; poll 1; priority {link.priority};"
            options = f"type {kinds[link.network]}; {timers} {peers} {key * bool(link.secret)}"
            areas[link.area] = areas.get(link.area, "") + f'interface "{link.name}" {{ {options} }};'
            if link.stub:
                areas[link.area] += f"stub; default cost 7; summary {'yes' if link.summaries else 'no'};"
        exported = "none" if all(link.stub for link in self.links) else "where source = RTS_STATIC"
        (self.folder / "conf").write_text(f"""
            router id 0.0.0.{self.number};
            log stderr all;
            protocol device {{ scan time 1; }}
            protocol kernel {{ ipv6 {{ export where source != RTS_STATIC; }}; merge paths on; }}
            protocol static {{ ipv6; {" ".join(f"route {prefix} blackhole;" for prefix in self.externals)} }}
            protocol ospf v3 {{
                ipv6 {{ export {exported}; }};
                {" ".join(f"area {number} {{ {text} }};" for number, text in areas.items())}
            }}
        """)
        self.spawn(program("bird"), "-f", "-c", self.folder / "conf", "-s", self.folder / "socket")
        return self

    def ask(self, words):
        return self.host.run(program("birdc"), "-s", self.folder / "socket", words, check=False).stdout

    def full(self):
        return {int(n) for n in re.findall(r"(?m)^0\.0\.0\.(\d+)\s.*Full", self.ask("show ospf neighbors"))}


class Frr(Router):
    """FRR requires a system group and system directories, so it gets private ones in a mount namespace."""

    PROTOCOL = "ospf"

    def start(self):
        lines = [f"interface lo\n ipv6 ospf6 area 0.0.0.{self.links[0].area}"]
        for link in self.links:
            settings = [
                f"area 0.0.0.{link.area}",
                f"network {link.network}",
                f"priority {link.priority}",
                "cost 10",
            ]
            settings += ["hello-interval 1", "dead-interval 4", "retransmit-interval 2"]
            if link.secret:
                settings.append(f"authentication key-id 7 hash-algo {link.algorithm} key {link.secret}")
            lines += [f"interface {link.name}", *(f" ipv6 ospf6 {setting}" for setting in settings)]
        lines += [
            "router ospf6",
            f" ospf6 router-id 0.0.0.{self.number}",
            " redistribute kernel",
            " graceful-restart helper enable",
            *(
                f" area 0.0.0.{link.area} stub{'' if link.summaries else ' no-summary'}"
                for link in self.links
                if link.stub
            ),
            "",
        ]
        return self.start_with("ospf6d", "\n".join(lines))

    def start_with(self, daemon, config, zebra_config=""):
        if not os.path.exists(f"/usr/lib/frr/{daemon}"):
            missing("FRR is not installed")
        (self.folder / f"{daemon}.conf").write_text(config)
        (self.folder / "zebra.conf").write_text(f"no zebra nexthop kernel enable\n{zebra_config}")
        (self.folder / "group").write_text("root:x:0:\nfrrvty:x:0:root\n")
        (self.folder / "batch").write_text("".join(f"route replace blackhole {p}\n" for p in self.externals))
        self.host.ip(f"-batch {self.folder / 'batch'}")
        (self.folder / "zserv").unlink(missing_ok=True)
        mount_script = (
            'mount --bind "$0/group" /etc/group; mount -t tmpfs x /run; mkdir /run/frr "$0/tmp" -p; '
        )
        mount_script += 'mount --bind "$0/tmp" /var/tmp; exec "$@"'
        for name in ("zebra", daemon):
            path_options = [
                "-f",
                self.folder / f"{name}.conf",
                "-z",
                self.folder / "zserv",
                "--vty_socket",
                self.folder,
            ]
            command = [
                f"/usr/lib/frr/{name}",
                "-u",
                "root",
                "-g",
                "root",
                "-P",
                "0",
                "--log",
                "stdout",
                *path_options,
            ]
            self.spawn("unshare", "-m", "sh", "-c", mount_script, self.folder, *command)
            wait_for((self.folder / "zserv").exists, "zebra to listen")
        return self

    def ask(self, words):
        return self.host.run(program("vtysh"), "--vty_socket", self.folder, "-c", words, check=False).stdout

    def full(self):
        return {
            int(n) for n in re.findall(r"(?m)^0\.0\.0\.(\d+)\s.*Full", self.ask("show ipv6 ospf6 neighbor"))
        }


def hosts(bench, count):
    created = {number: bench.host(f"fd00::{number}") for number in range(1, count + 1)}
    for host in created.values():
        host.run("sh", "-c", "echo 0 > /proc/sys/net/ipv6/conf/default/accept_dad")
    return created


def lan(bench, attached):
    switch = bench.host()
    switch.ip("link add name br0 up type bridge mcast_snooping 0")
    for number, host in attached.items():
        host.join(switch, far_name=f"port{number}")
        switch.ip(f"link set port{number} master br0")
        host.ip(f"address add fd00:1a::{number}/64 dev eth0 nodad")
    return switch


def agree(routers, extra=(), seconds=40):
    """Wait until every kernel has routes to the other routers and to the `extra` prefixes, and pings succeed."""
    for router in routers:
        wanted = {f"fd00::{other.number}" for other in routers if other is not router} | set(extra)
        wanted -= set(router.externals)
        wait_for(
            lambda r=router, w=wanted: w <= set(r.routes()),
            f"router {router.number}'s routes",
            seconds=seconds,
        )
    for router in routers[1:]:
        wait_for(
            lambda r=router: routers[0].host.pings(f"fd00::{r.number}"), f"a ping to router {router.number}"
        )
