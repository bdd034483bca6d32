"""The benchmarks' frame, and those of them that need no quiet machine. No time is judged here."""

import re

from tests.hosts import need_namespaces
from tests.support import ROOT
from tools.benchmark import __main__ as benchmark
from tools.benchmark import memory
from tools.benchmark.figures import Figure
from tools.benchmark.standalone import orbit_error, scaling


def test_a_row_has_the_medians_their_spread_and_the_verdict():
    assert Figure("work", "ms", [1, 2, 6], "peer", [4, 4, 4], at_most=0.5).row() == (
        "| work | 2 ms (1 to 6) | peer: 4 ms | 0.5 (0.25 to 1.5) | ratio ≤ 0.5: met |"
    )
    assert not Figure("work", "", [1], limit=0).is_met
    assert not Figure("work", "", [9], "peer", [1], at_least=10).is_met


def test_the_tables_benchmark_agrees_with_its_peer_and_its_daemon_installs_the_shell(capsys):
    need_namespaces()
    assert benchmark.main(["--quick", "tables"]) == 0
    assert re.search(r"(?s)among 287 routers.*bare Dijkstra.*worst lag", capsys.readouterr().out)


def test_the_memory_benchmark_measures_a_daemon_that_holds_a_bundle():
    assert memory._megabytes(memory._bundles, ROOT, settle_s=0) > 0


def test_scaling_is_tabulated_and_drawn(tmp_path, capsys):
    scaling.main(["--quick", str(tmp_path / "scaling.png")])
    assert "| routers, in areas | 66 |" in capsys.readouterr().out
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_the_orbit_error_plot_shows_no_loss_for_routers_that_are_told(tmp_path, capsys):
    orbit_error.main([str(tmp_path / "plot.png"), "--hours", "0.3"], errors_km=(100,))
    told, _, unpredicted = (float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[1:])
    assert told == 0 < unpredicted and (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
