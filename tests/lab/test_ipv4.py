"""IPv4 in a running lab: flows, traceroute, path MTU discovery, and colonies that run OSPFv2."""

import json
import re

import pytest

from tests.lab.test_channel import loop as loop
from tests.support import program, run, run_json
from tools.benchmark._chain import IperfLab, write_chain


def test_an_ipv4_flow_has_the_delay_of_an_ipv6_flow_of_the_same_size(tmp_path, loop):
    flows = """
        flow = [
            { from = "r0", to = "r2", size = 1500, ipv4 = true },
            { from = "r2", to = "r0", size = 1500 },
        ]
    """
    file = write_chain(tmp_path, [1e6, 1e6], flows)
    ipv4, ipv6 = run_json("lab", "run", file, "--duration", 20, "--speed", 10)["flows"]
    assert (ipv4["ipv4"], ipv6["ipv4"]) == (True, False)
    assert ipv4["delivered"] == ipv4["sent"] > 100
    assert ipv4["delay"]["min"] == pytest.approx(ipv6["delay"]["min"], rel=1e-3)
    assert ipv4["delay"]["min"] > 2 * 1500 * 8 / 1e6
    assert "IPv6 only" in run("lab", "run", file, "--router", "bird", status=2).stderr


def test_traceroute_path_mtu_discovery_and_tcp_work_over_links_without_ipv4_addresses(tmp_path, loop):
    program("iperf3")
    with IperfLab(write_chain(tmp_path, [1e18] * 3)) as lab:

        def on_first(*command):
            return lab.exec("r0", *command, check=True).stdout

        addresses = [lab.address(f"r{n}", ipv4=True) for n in range(4)]
        assert addresses == ["10.0.0.1", "10.0.0.2", "10.0.0.3", "10.0.0.4"]
        assert run("lab", "address", "r3", "--ipv4", "--name", lab.name).stdout == "10.0.0.4\n"
        trace = on_first(program("traceroute"), "-n", "-q", "1", "-N", "1", addresses[3])
        assert re.findall(r"(?m)^ *\d+ +(\S+)", trace) == addresses[1:]
        assert "Redirect" not in on_first(program("ping"), "-c", "3", "-i", "0.2", addresses[3])

        # The route of r1 gets a smaller MTU than its device. Its lower metric makes the kernel prefer it.
        narrow = f"route add {addresses[3]} via inet6 fe80::3 dev space0 mtu lock 1300 metric 1"
        lab.exec("r1", program("ip"), *narrow.split(), check=True)
        too_large = f"{program('ping')} -c 1 -M do -s 1400 {addresses[3]} || true"
        assert f"From {addresses[1]} icmp_seq=1 Frag needed and DF set (mtu = 1300)" in on_first(
            "sh", "-c", too_large
        )
        assert "mtu 1300" in on_first(program("ip"), "route", "get", addresses[3])
        assert "1 received" in on_first(program("ping"), "-c", "1", "-M", "want", "-s", "4000", addresses[3])

        # TCP learns the smaller MTU too. Its segments cross the channel as offloaded frames.
        on_first(program("ip"), "route", "flush", "cache")
        lab.exec("r3", "iperf3", "--server", "--daemon", "--one-off", check=True)
        client = ("iperf3", "--client", addresses[3], "--json", "--bytes", "4M", "--window", "200K")
        assert json.loads(on_first(*client))["end"]["sum_received"]["bytes"] > 3e6
