import pytest

from spaceospf import InputError
from spaceospf.model.time import Instant


def test_a_zone_after_a_bare_date_is_not_a_time_of_day():
    assert Instant.parse("2026-04-28+02:00") == Instant.parse("2026-04-27T22:00:00Z")


@pytest.mark.parametrize(
    "text",
    [
        "2026-04-28 13:05 UTC",
        "2026/04/28-13:05:00",
        "2026-118T13:05:00Z",
        "28 Apr 2026 13:05:00.000",
        "April 28, 2026, 1:05 PM",
        "28.04.2026 15:05 +02:00",
        "4/28/2026 13:05",
        "Tue, 28 Apr 2026 13:05:00 GMT",
        "Tuesday 28/04/2026 15:05 UTC+2",
        "April 28th, 2026 at 1:05 PM",
        "28 Apr 2026 13:05:00.000 UTCG",
        "2026:118:13:05:00",
        "2026年4月28日 13:05",
        "20260428T130500Z",
    ],
)
def test_every_unambiguous_date_format_is_parsed(text):
    assert Instant.parse(text) == Instant.parse("2026-04-28T13:05:00Z")


@pytest.mark.parametrize(
    "text", ["04/05/2026", "4.5.2026", "28/04/26", "2026-366", "2026-04-28 13:05 EST", "2026-04-28 13.05"]
)
def test_an_ambiguous_or_invalid_date_is_rejected(text):
    with pytest.raises(InputError):
        Instant.parse(text)
