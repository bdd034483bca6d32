from spaceospf import Contact, Route


def test_volume_counts_only_bytes_that_are_in_time_for_every_later_hop():
    # The second hop ends at 10 s and the first has a delay of 2 s, so the first can send from 0 to 8 s, at one
    # byte per second.
    hops = (Contact("a", "b", 0, 60, 2, 8), Contact("b", "c", 0, 10, 1, 800))
    route = Route.along("c", hops, 0)
    assert (route.departures, route.arrival, route.volume) == ((0, 2), 3, 8)
