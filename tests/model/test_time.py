import pytest

from spaceospf import InputError
from spaceospf.model.time import Duration, Instant


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), ("90s", 90), ("100min", 6000), ("2h", 7200), ("3d", 259200), ("1.5 min", 90)],
)
def test_durations_are_read_in_each_unit(text, seconds):
    assert Duration.parse(text) == seconds


@pytest.mark.parametrize("text", ["", "-5", "5 parsecs", "10m", "nan", "inf", True, "1e400"])
def test_an_invalid_duration_is_rejected(text):
    with pytest.raises(InputError):
        Duration.parse(text)


def test_a_time_without_a_zone_is_utc():
    assert Instant.parse("2001-09-09T01:46:40") == Instant.parse("2001-09-09T03:46:40+02:00") == 1e9
