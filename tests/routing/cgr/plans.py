"""Random contact plans, and a brute-force search for routes through them."""

from hypothesis import strategies as st

from spaceospf.model.contact import Contact

NODES = st.sampled_from("12345")

CONTACTS = st.builds(
    lambda a, b, start, length, delay, rate: Contact(a, b, start, start + length, delay, rate),
    NODES,
    NODES,
    st.integers(0, 12),
    st.integers(1, 12),
    st.integers(0, 3),
    st.sampled_from([8, 16]),
)

PLANS = st.lists(CONTACTS, min_size=12, max_size=30, unique=True)


def every_route(contacts, here, destination, ready, size=0, visited=()):
    if here == destination:
        yield ready, ()
        return
    for c in contacts:
        departure = max(ready, c.start)
        sent = departure + size * 8 / c.rate
        if c.source == here and c.destination not in (*visited, here) and departure < c.end and sent <= c.end:
            for arrival, rest in every_route(
                contacts, c.destination, destination, sent + c.delay, size, (*visited, here)
            ):
                yield arrival, (c, *rest)
