import json

import pytest

from tests.support import write
from tools.plot_iperf import main, read_run


def test_a_run_is_plotted_in_megabits_and_milliseconds(tmp_path):
    interval = {"sum": {"end": 0.5, "bits_per_second": 2e7}, "streams": [{"rtt": 81000}]}
    file = write(tmp_path, json.dumps({"intervals": [interval]}), "bbr.json")
    assert read_run(file) == ("bbr", [0.5], [20], [81])
    main([str(file), "--output", str(tmp_path / "out.png")])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("text", ["", "[]", '{"error": "no route"}', '{"intervals": [{"sum": {"end": 1}}]}'])
def test_another_file_is_refused(tmp_path, text):
    with pytest.raises(SystemExit, match="give the output of `iperf3 --json`"):
        read_run(write(tmp_path, text, "run.json"))
