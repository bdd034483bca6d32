"""Rates, queues and delays in a running lab, with each of the channel's loops."""

import pytest

from tests.support import missing, program, run, run_json
from tools.benchmark import tcp
from tools.benchmark._chain import IperfLab, received_bps, summary, write_chain


@pytest.fixture(params=["compiled", pytest.param("python", marks=pytest.mark.long)])
def loop(request, monkeypatch):
    if request.param == "compiled":
        try:
            import spaceospf.lab.compiled_loop  # noqa: F401
        except ImportError:
            missing("the channel's compiled loop is not built")
    monkeypatch.setenv("SPACEOSPF_CHANNEL", request.param)
    return request.param


@pytest.mark.quiet
def test_a_fast_lab_reports_the_simulators_delays_and_drops(tmp_path, loop):
    flows = """
        flow = [
            { from = "r0", to = "r3", size = 1500, rate_bps = 400e3 },
            { from = "r3", to = "r0", size = 1000, rate_bps = 100e3 },
            { from = "r1", to = "r0" },
        ]
    """
    file = write_chain(tmp_path, [10e6, 200e3, 10e6], flows)
    simulated = run_json("sim", file, "--duration", 100)
    real = run_json("lab", "run", file, "--duration", 100, "--speed", 25)
    assert real["lab"]["channel"] == loop and real["lab"]["overhead"]["mean"] > 0
    for ours, theirs in zip(real["flows"], simulated["flows"], strict=True):
        assert ours["delay"]["mean"] == pytest.approx(theirs["delay"]["mean"], rel=0.05)
        assert ours["lost"] == 0 and ours["delivered"] + ours["lost_to_congestion"] == ours["sent"]
    assert real["flows"][0]["lost_to_congestion"] / real["flows"][0]["sent"] == pytest.approx(0.5, abs=0.03)
    links = {(link["from"], link["to"]): link for link in real["links"]}
    assert links["r1", "r2"]["utilization"] > 0.9 and links["r1", "r2"]["dropped_queue_full"] > 1000
    assert links["r2", "r1"]["utilization"] == pytest.approx(0.5, abs=0.05)
    assert real["control"]["links_withdrawn"] == 0


@pytest.mark.parametrize("router", ["spaceospf", pytest.param("bird", marks=pytest.mark.long)])
def test_tcp_gets_no_more_than_the_rate_and_is_cut_into_frames(tmp_path, loop, router):
    program("iperf3")
    with IperfLab(write_chain(tmp_path, [1e9, 2e6], 'channel.queue = "6kB"'), router=router) as lab:
        assert "gso_max_segs 1 " in lab.exec("r0", "ip -d link", check=True).stdout
        assert (
            0.5e6
            < received_bps(lab.start_iperf("r0", "r2", 5201, "--time", 2, "--congestion", "reno"))
            <= 2e6
        )


def test_an_unknown_loop_is_refused(monkeypatch):
    monkeypatch.setenv("SPACEOSPF_CHANNEL", "fast")
    assert 'write "compiled" or "python"' in run("lab", "run", "ring", status=2).stderr


@pytest.mark.long
def test_iperf3_fills_a_long_path_and_shares_a_bottleneck():
    program("iperf3")
    assert [figure.row() for figure in tcp.run(quick=False) if not figure.is_met] == []


def test_links_without_limits_carry_offloaded_segments(tmp_path, loop):
    program("iperf3")
    with IperfLab(write_chain(tmp_path, [1e18, 1e18])) as lab:
        assert "gso_max_segs 1 " not in lab.exec("r0", "ip -d link", check=True).stdout
        result = summary(lab.start_iperf("r0", "r2", 5201, "--bytes", "8M", "--window", "200K"))
        assert result["sum_received"]["bytes"] > 7e6 and result["sum_sent"]["retransmits"] < 200
