"""Tests of the query parser and of the message encoding."""

import contextlib

import msgpack
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spaceospf import InputError
from spaceospf.diffusion import wire
from spaceospf.diffusion.query import Condition, Point, Query
from spaceospf.diffusion.syntax import parse_query
from spaceospf.model.errors import Malformed

FULL = "mean temperature within 500m of Mars:-14.5, 175 where light<10 and kind = 'rover' every 10min for 1h by greedy"


def test_every_clause_is_parsed():
    where = (Condition("light", "<", 10), Condition("kind", "=", "rover"))
    assert parse_query(FULL) == Query(
        ("temperature",), "mean", where, Point("mars", -14.5, 175), 0.5, True, 600, 6
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "expected an attribute"),
        ("mean a, b", "takes one attribute"),
        ("a where b", "expected one of < <="),
        ("a where b < c", "expected a number"),
        ("a where b < 1e999", "too large"),
        ("a where b < 1 + 1", 'not "\\+ 1"'),
        ("a near marz:0,0", 'did you mean "mars"'),
        ("a near mars:91,0", "out of range"),
        ("a within 0km of mars:0,0", "above zero"),
        ("a near mars:0,0 within 1km of mars:0,0", "repeats"),
        ("a by greedy", "needs a region"),
        ("a for 1h", "needs a period"),
        ("a every 0", "too short"),
        ("a every 1s for 100d", "over 1,000,000"),
        ("a" * 33, "32 characters"),
        ("a,b,c,d,e,f,g,h,i", "8 at most"),
        ("a\x1b", "printable"),
    ],
)
def test_an_invalid_query_is_rejected_with_the_reason(text, message):
    with pytest.raises(InputError, match=message):
        parse_query(text)


@pytest.mark.parametrize(
    ("comparison", "expected"),
    [("<", [1]), ("<=", [1, 2]), ("=", [2]), ("!=", [1, 3]), (">=", [2, 3]), (">", [3])],
)
def test_a_comparison_holds_only_between_values_of_the_same_type(comparison, expected):
    query = parse_query(f"a where a {comparison} 2")
    assert [value for value in (1, 2, 3, "2") if query.values({"a": value})] == expected
    assert query.values({"b": 2}) is None


@given(st.integers(0, len(FULL)), st.integers(0, 12), st.text(max_size=4))
def test_every_query_that_parses_survives_encoding_and_decoding(at, length, text):
    try:
        ask = wire.Ask(1, parse_query(FULL[:at] + text + FULL[at + length :]))
    except InputError:
        return
    assert wire.decode_payload(wire.encode(ask)) == ask


def test_another_msgpack_library_reads_the_documented_layout():
    data = wire.encode(wire.Interest(7, 8, 9, 1, wire.FLOOD, parse_query("max t near mars:1,2 where l < 3")))
    query = [["t"], "max", [["l", "<", 3]], ["mars", 1, 2], None, False, None, 1]
    assert (data[0], msgpack.unpackb(data[1:])) == (1, [1, 7, 8, 9, 1, 0, query])


@given(st.integers(0, 120), st.binary(max_size=3))
def test_a_damaged_datagram_decodes_or_is_malformed(at, damage):
    data = wire.encode(wire.Interest(7, 8, 9, 1, wire.FLOOD, parse_query(FULL)))
    with contextlib.suppress(Malformed):
        assert isinstance(wire.decode_datagram(data[:at] + damage + data[at + 1 :]), wire.Message)
