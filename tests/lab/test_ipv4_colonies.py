"""IPv4 between a host behind BIRD and one behind FRR, whose colonies run OSPFv2."""

import hashlib
import random
import re
import subprocess
import sys
from contextlib import ExitStack

import pytest

from spaceospf.scenario.load import BUILT_IN
from tests.lab.test_bird_frr import on
from tests.lab.test_bird_frr import stock_routers as stock_routers
from tests.support import SPACEOSPF, program, run, wait_for, write

WEST_HOSTS, EAST_HOSTS, EAST_HOST = "10.192.1.0/24", "10.192.2.0/24", "10.192.2.2"


@pytest.mark.parametrize(
    ("satellites", "handovers"),
    [pytest.param(8, 2, marks=pytest.mark.quiet), pytest.param(20, 100, marks=pytest.mark.long)],
)
def test_a_host_behind_bird_pings_one_behind_frr_without_loss_and_fetches_a_file(
    tmp_path, satellites, handovers
):
    text = BUILT_IN["colonies"].read_text().replace("per_plane = 8", f"per_plane = {satellites}")
    text = text.replace('duration = "1h"', 'duration = "24h"').replace("router = ", "ipv4 = true\nrouter = ")
    content = random.Random(1).randbytes(200_000)
    (tmp_path / "file").write_bytes(content)

    with ExitStack() as stack:

        def start(node, *command):
            """Run a command until the lab ends, and return a function that reads its output."""
            log = tmp_path / f"{node}.out"
            arguments = [*SPACEOSPF, "lab", "exec", node, "--", *map(str, command)]
            output = stack.enter_context(log.open("w"))
            stack.callback(subprocess.Popen(arguments, stdout=output, stderr=subprocess.STDOUT).wait)
            return log.read_text

        def replies():
            return [int(number) for number in re.findall(r"icmp_seq=(\d+) ttl", ping())]

        def next_hop_changes():
            """Count the handovers as the gateways' kernels saw them, on the routes to each other's hosts."""
            return sum(len(re.findall(rf"(?m)^{prefix} via inet6", read())) for prefix, read in monitors)

        run("lab", "up", write(tmp_path, text), "--speed", 100)
        try:
            server = start(
                "east-host", sys.executable, "-u", "-m", "http.server", "-b", EAST_HOST, "-d", tmp_path
            )
            ping = start("west-host", program("ping"), "-i", 0.02, EAST_HOST)
            wait_for(replies, "the first reply", 60)
            monitor = (program("ip"), "-4", "monitor", "route")
            monitors = [(EAST_HOSTS, start("macapa", *monitor)), (WEST_HOSTS, start("kampala", *monitor))]
            wait_for(lambda: "Serving" in server(), "the web server", 60)
            url = f"http://{EAST_HOST}:8000/file"
            digest = on("west-host", "sh", "-c", f"{program('curl')} -sS --noproxy '*' {url} | sha256sum")
            wait_for(lambda: next_hop_changes() >= handovers, "the handovers", 60 + 8 * handovers)
            last = max(replies()) + 50
            wait_for(lambda: max(replies()) > last + 50, "the replies after the last handover")
            print(f"{last} pings over {next_hop_changes()} handovers")
        finally:
            run("lab", "down")
    assert set(range(1, last + 1)) - set(replies()) == set()
    assert digest.split()[0] == hashlib.sha256(content).hexdigest()
