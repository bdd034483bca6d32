import pytest

from spaceospf import Contact, InputError, Route
from spaceospf.model.ids import AreaId, RouterId, dotted
from spaceospf.model.time import Duration, Instant


@pytest.mark.parametrize(
    ("text", "seconds"),
    [(90, 90), ("90s", 90), ("100min", 6000), ("2h", 7200), ("3d", 259200), ("1.5 min", 90)],
)
def test_durations_are_read_in_each_unit(text, seconds):
    assert Duration.parse(text) == seconds


@pytest.mark.parametrize("text", ["", "-5", "5 parsecs", "10m", "nan", "inf", True, "1e400"])
def test_what_is_no_duration_is_refused(text):
    with pytest.raises(InputError):
        Duration.parse(text)


def test_a_time_without_a_zone_is_utc():
    assert Instant.parse("2001-09-09T01:46:40") == Instant.parse("2001-09-09T03:46:40+02:00") == 1e9


def test_a_zone_after_a_bare_date_is_not_a_time_of_day():
    assert Instant.parse("2026-04-28+02:00") == Instant.parse("2026-04-27T22:00:00Z")


@pytest.mark.parametrize(
    ("text", "area"), [("1:3:1:2", "1.3.1.2"), ("1:3", "1.3.0.0"), ("0.0.0.7", "0.0.0.7")]
)
def test_a_celestial_area_is_the_prefix_of_its_id(text, area):
    assert dotted(AreaId.parse(text)) == area


@pytest.mark.parametrize(
    ("kind", "text"), [(AreaId, "1:300"), (AreaId, 1), (RouterId, "0.0.0.0"), (RouterId, "::1")]
)
def test_impossible_or_ambiguous_ids_are_refused(kind, text):
    with pytest.raises(InputError):
        kind.parse(text)


def test_volume_counts_only_bytes_that_make_every_later_hop():
    # The second hop closes at 10 and the first takes 2 s, so the first can send from 0 to 8, at a byte a second.
    hops = (Contact("a", "b", 0, 60, 2, 8), Contact("b", "c", 0, 10, 1, 800))
    route = Route.along("c", hops, 0)
    assert (route.departures, route.arrival, route.volume) == ((0, 2), 3, 8)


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
def test_a_date_is_read_in_any_spelling_that_leaves_no_doubt(text):
    assert Instant.parse(text) == Instant.parse("2026-04-28T13:05:00Z")


@pytest.mark.parametrize(
    "text", ["04/05/2026", "4.5.2026", "28/04/26", "2026-366", "2026-04-28 13:05 EST", "2026-04-28 13.05"]
)
def test_a_date_is_never_guessed(text):
    with pytest.raises(InputError):
        Instant.parse(text)
