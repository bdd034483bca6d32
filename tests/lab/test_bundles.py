import json
import random

import pytest

from tests.sim.test_bundles import MARS_RELAY
from tests.support import SPACEOSPF, bundle_capture, plan_file, run, run_json, write


@pytest.mark.long
def test_ten_megabytes_leave_mars_by_the_second_relay_when_the_first_dies_in_the_transfer(tmp_path):
    path = write(tmp_path, MARS_RELAY + '[[fault]]\nat = "137min"\nrouter = "relay-0-0"\n')
    result = run_json("lab", "run", path)
    assert (result["flows"][0]["sent"], result["flows"][0]["delivered"]) == (1, 1)
    assert result["flows"][0]["delay"]["max"] > 120 * 60  # The second relay sees the Earth at 222 min.


def test_a_file_is_sent_by_name_over_tcp_and_ltp_and_tshark_reads_both(tmp_path):
    plan = plan_file(tmp_path, [("rover", "base", 0, 900, 0.01), ("base", "earth", 0, 900, 0.6)])
    path = write(tmp_path, f'plan = "{plan}"\n[dtn]\nprotocol = "tcp"\n')
    (tmp_path / "file").write_bytes(data := random.Random(0).randbytes(100_000))
    run("lab", "up", path, "--pcap", tmp_path)

    def on(router, *arguments):
        return run("lab", "exec", router, "--", *SPACEOSPF, "bundle", *arguments).stdout

    on("rover", "send", "--to", "dtn://earth/inbox", tmp_path / "file", "--report", "delivery")
    name = on(
        "earth",
        "recv",
        "--endpoint",
        "dtn://earth/inbox",
        "--into",
        tmp_path / "in",
        "--count",
        1,
        "--timeout",
        30,
    )
    assert (tmp_path / name.strip()).read_bytes() == data
    (round_trip_s,) = json.loads(on("rover", "ping", "--to", "earth", "--count", 1, "--json"))["round_trips"]
    assert 2 * 0.61 <= round_trip_s < 3 * 0.61  # The long link is crossed twice, with no handshake first.
    assert "ipn:3.0 reports delivery of ipn:1.0/" in run("lab", "logs", "rover").stdout
    run("lab", "down")
    remarks, protocols = bundle_capture(tmp_path / "bundles.pcap")
    assert remarks == set() and {"tcpcl", "ltp", "bpv7"} <= protocols
