"""A point-to-point adjacency with BIRD, checked in both kernels and in a packet capture."""

import subprocess

import pytest

from tests.hosts import colony
from tests.support import assert_tshark_accepts, program, tshark, wait_for

BIRD = """
router id 0.0.0.5;
log stderr all;
protocol device { scan time 1; }
protocol kernel { ipv6 { export all; }; }
protocol ospf v3 {
    area 0 {
        interface "eth0" { type ptp; hello 1; dead 4; };
        stubnet fd00::5/128;
        stubnet fd00:5::/48;
    };
}
"""


@pytest.mark.parametrize("number", [1, 9], ids=["as slave", "as master"])
def test_bird_and_our_daemon_reach_full_and_install_each_others_prefixes(bench, number):
    ours, theirs = bench.host(f"fd00::{number}"), bench.host("fd00::5")
    ours.join(theirs)
    capture, control = bench.folder / "wire.pcapng", bench.folder / "bird.socket"
    command = [*ours.prefix, program("dumpcap"), "-q", "-i", "eth0", "-f", "ip6 proto 89", "-w", capture]
    dumpcap = bench.start(command, stderr=subprocess.PIPE, text=True)
    assert "Capturing on" in dumpcap.stderr.readline()

    (bench.folder / "bird.conf").write_text(BIRD)
    with (bench.folder / "bird.log").open("w") as log:
        bench.start(
            [*theirs.prefix, program("bird"), "-f", "-c", bench.folder / "bird.conf", "-s", control],
            stderr=log,
        )
    daemon = bench.daemon("ours", colony(number, "eth0", extra='prefixes = ["fd00:1::/48"]'), ours)

    wait_for(lambda: set(ours.routes()) == {"fd00::5", "fd00:5::/48"}, "BIRD's prefixes")
    wait_for(lambda: {f"fd00::{number}", "fd00:1::/48"} <= set(theirs.routes("bird")), "our prefixes")
    daemon.wait_for_state("Full")
    assert "Full/PtP" in theirs.run(program("birdc"), "-s", control, "show ospf neighbors").stdout
    assert ours.pings("fd00::5")
    wait_for(lambda: daemon.show("neighbors")[0]["unacknowledged"] == 0, "BIRD's acknowledgments")

    daemon.process.terminate()
    assert daemon.process.wait(10) == 0
    wait_for(lambda: "fd00:1::/48" not in theirs.routes("bird"), "BIRD to drop our prefix", seconds=3)
    assert ours.routes() == {}
    assert "Bad" not in (bench.folder / "bird.log").read_text()

    dumpcap.terminate()
    dumpcap.wait()
    from_us = f"ospf.srcrouter == 0.0.0.{number}"
    assert set(tshark(capture, "-Y", from_us, "-T", "fields", "-e", "ospf.msg").split()) == set("12345")
    assert_tshark_accepts(capture, from_us)
