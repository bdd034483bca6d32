"""Scenarios with a satellite that decays. The expected day of decay comes from the sgp4 library's own TLE
reader.
"""

import pytest
from sgp4.api import Satrec

from spaceospf import InputError
from spaceospf.scenario.load import load_scenario
from tests.support import scenario, shared, write

LINES = (
    "1 90001U 26001A   26117.00000000  .00000000  00000+0  20000-2 0  999",
    "2 90001  51.6000 110.0000 0002000  90.0000 270.0000 16.2000000000001",
)
DAYS = next(day for day in range(99) if Satrec.twoline2rv(*LINES).sgp4_tsince(day * 1440)[0])
ALONE = f'[[satellite]]\nname = "low"\ntle = {list(LINES)}\n'
BESIDE = ALONE + '[[site]]\nname = "s"\nlat_deg = 0\nlon_deg = 0\n[[link]]\nbetween = ["low", "s"]\n'


def test_a_satellite_is_omitted_only_if_it_decays_before_the_run_ends(tmp_path, caplog):
    path = write(tmp_path, BESIDE)
    assert list(load_scenario(path).routers) == ["low", "s"] and caplog.text == ""
    assert list(load_scenario(path, duration_s=DAYS * 86400).routers) == ["s"]
    assert "left out as decayed during the run: low" in caplog.text


@pytest.mark.parametrize("day", ["2026-05-20", "2026-06-01", "2026-06-20", "2026-08-01", "2030-01-01"])
def test_a_decayed_satellite_stays_omitted_whatever_sgp4_returns_later(tmp_path, caplog, day):
    assert DAYS < 23 and list(scenario(tmp_path, f"start = {day}\n{BESIDE}").routers) == ["s"]
    assert "left out as decayed by the start: low" in caplog.text


@pytest.mark.parametrize(
    ("text", "key"), [(ALONE, "satellite"), (BESIDE + '[[flow]]\nfrom = "s"\nto = "low"', "flow")]
)
def test_a_reference_to_a_decayed_satellite_is_rejected_with_the_cause(tmp_path, text, key):
    with pytest.raises(InputError, match=rf'{key}\[0\]: "low" has decayed'):
        scenario(tmp_path, f"start = 2027-01-01\n{text}")


def test_a_state_table_outside_the_run_causes_a_warning(tmp_path, caplog):
    scenario(
        tmp_path, f'start = 2026-01-01\n[[satellite]]\nname = "s"\noem = "{shared("orbits/LEO_60s.oem")}"'
    )
    assert "has no state within the run" in caplog.text and "2020-06-01T12:00:00Z" in caplog.text
