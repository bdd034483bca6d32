from statistics import fmean

import pytest

from tests.sim.test_queries import MEAN, matching, network, rover
from tests.support import run_json, scenario, write


@pytest.mark.quiet
def test_a_mean_query_waits_for_the_mars_contact_and_survives_a_move_and_a_failed_relay(tmp_path):
    contacts = [("madrid", "base", 0, 25, 0.1), ("madrid", "base", 50, 900, 0.1)]
    extra = rover(68) + 'fault = [{ at = 68, router = "s-1-0" }]\nlab = { speed = 5 }'
    text = network(
        tmp_path, f"{MEAN} every 25s for 50s", contacts=contacts, extra=extra, rows=3, columns=4, duration=100
    )
    expected = matching(scenario(tmp_path, text))
    result = run_json("lab", "run", write(tmp_path, text))
    results = result["queries"][0]["results"]
    assert [each["value"] for each in results] == [pytest.approx(fmean(expected.values()))] * 2
    assert 50 < results[0]["time"] < 68 < results[1]["time"]
    assert result["diffusion"]["readings_sent"] == 2 * len(expected) > 4
