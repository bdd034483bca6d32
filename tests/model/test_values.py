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
