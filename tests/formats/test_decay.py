"""The day on which the object is lost comes from sgp4's own reader."""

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


def test_a_satellite_is_left_out_only_of_a_run_that_it_does_not_last(tmp_path, caplog):
    path = write(tmp_path, BESIDE)
    assert list(load_scenario(path).members) == ["low", "s"] and caplog.text == ""
    assert list(load_scenario(path, duration_s=DAYS * 86400).members) == ["s"]
    assert "left out as decayed during the run: low" in caplog.text


@pytest.mark.parametrize("day", ["2026-05-20", "2026-06-01", "2026-06-20", "2026-08-01", "2030-01-01"])
def test_it_stays_lost_whatever_sgp4_gives_later(tmp_path, caplog, day):
    assert DAYS < 23 and list(scenario(tmp_path, f"start = {day}\n{BESIDE}").members) == ["s"]
    assert "left out as decayed by the start: low" in caplog.text


@pytest.mark.parametrize(
    ("text", "key"), [(ALONE, "satellite"), (BESIDE + '[[flow]]\nfrom = "s"\nto = "low"', "flow")]
)
def test_what_needs_it_is_refused_with_the_cause(tmp_path, text, key):
    with pytest.raises(InputError, match=rf'{key}\[0\]: "low" has decayed'):
        scenario(tmp_path, f"start = 2027-01-01\n{text}")


def test_a_table_of_states_from_another_time_gets_a_warning(tmp_path, caplog):
    scenario(tmp_path, f'[[satellite]]\nname = "s"\noem = "{shared("orbits/LEO_60s.oem")}"')
    assert "has no state within the run" in caplog.text and "2020-06-01T12:00:00Z" in caplog.text
