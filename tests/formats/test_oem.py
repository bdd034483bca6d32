import struct

import numpy as np
import pytest

from spaceospf import InputError
from spaceospf.formats.ephemerides import read_ephemeris
from spaceospf.model.errors import Malformed
from spaceospf.model.time import Instant
from spaceospf.orbit.bodies import BODIES
from spaceospf.orbit.ephemeris import body_positions
from spaceospf.orbit.resampling import TOLERANCE_KM
from spaceospf.ospf.wire.lsa_space import Coordinates, decode_coordinates
from tests.support import shared, write

SEGMENT = """META_START
CENTER_NAME = EARTH
REF_FRAME = EME2000
TIME_SYSTEM = UTC
META_STOP
COMMENT a straight line
2026-04-28T00:00:00 10000 0 0 1 0 0
2026-04-28T00:01:40 10100 0 0 1 0 0
2026-04-28T00:03:20 10200 0 0 1 0 0
"""
START = Instant.parse("2026-04-28")


def read_oem(path):
    return read_ephemeris(path).trajectory()


def test_every_state_of_a_real_oem_is_kept_within_the_tolerance():
    path = shared("orbits/LEO_60s.oem")
    rows = [line.split() for line in path.read_text().splitlines() if line.startswith("2020-")]
    states = read_oem(path)
    actual = states.positions(np.array([Instant.parse(row[0]) for row in rows]))
    assert (
        np.linalg.norm(actual - np.array([row[1:4] for row in rows], dtype=float), axis=1).max()
        <= TOLERANCE_KM
    )
    assert len(states.segments[0]) < len(rows) / 2
    assert Coordinates.of(states, 0).trajectory == states


def test_a_real_mars_oem_has_positions_only_within_its_useable_times():
    states = read_oem(shared("orbits/OEMExample1.txt"))
    times = ("1996-12-18T12:00:00.331", "1996-12-18T12:10:00.331", "1996-12-28T21:28:30", "1996-12-28T22:09")
    positions = states.positions(np.array([Instant.parse(time) for time in times]))
    assert (states.body, np.isfinite(positions[:, 0]).tolist()) == ("mars", [False, True, False, True])


@pytest.mark.parametrize(("system", "ahead_s"), [("UTC", 0), ("TAI", 37), ("GPS", 18), ("TT", 69.184)])
def test_times_are_converted_to_utc(tmp_path, system, ahead_s):
    states = read_oem(write(tmp_path, SEGMENT.replace("UTC", system)))
    assert states.positions(np.array([START + 50]))[0] == pytest.approx([10050 + ahead_s, 0, 0], abs=1e-3)


def test_a_segment_with_another_central_body_is_converted_to_that_of_the_first(tmp_path):
    states = read_oem(write(tmp_path, SEGMENT + SEGMENT.replace("EARTH", "MOON").replace("T00:", "T01:")))
    then = np.array([START + 3650])
    moon = body_positions(BODIES["moon"], then) - body_positions(BODIES["earth"], then)
    assert states.positions(then) == pytest.approx(moon + np.array([10050, 0, 0]), abs=0.01)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("EME2000", "RTN", 'line 3: REF_FRAME: "RTN" is not supported; have the tool .* convert'),
        ("EARTH", "CERES", 'line 2: CENTER_NAME: "CERES" is not supported'),
        ("10100 0 0", "10100 0", "line 8: a state is a time"),
        ("10100", "nan", "line 8: a state is a time"),
        ("10100 0 0 1", "10100 0 0 7500", "line 8: its speed is over 1,000 km/s; write km"),
        ("10100", "10100000", "the spacecraft moves at over 1,000 km/s"),
        ("00:01:40", "00:00:00", "line 8: its time is not after"),
        ("TIME_SYSTEM = UTC", "", "line 1: TIME_SYSTEM: is missing"),
        ("META_STOP", "META_START", "line 1: begins a segment with fewer than two states"),
        ("META_START", "", "is not an OEM"),
    ],
)
def test_an_invalid_oem_is_rejected_with_the_place_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_oem(write(tmp_path, SEGMENT.replace(old, new)))


def test_a_file_with_two_spacecraft_is_rejected(tmp_path):
    text = "".join(SEGMENT.replace("CENTER", f"OBJECT_NAME = {name}\nCENTER") for name in "AB")
    with pytest.raises(InputError, match='line 12: OBJECT_NAME: "B" is not "A"'):
        read_oem(write(tmp_path, text))


def test_fortran_exponents_are_parsed(tmp_path):
    assert read_oem(write(tmp_path, SEGMENT.replace("10200", "1.02D+04"))) == read_oem(
        write(tmp_path, SEGMENT)
    )


def test_xml_and_kvn_give_the_same_states(tmp_path):
    keys = ("EPOCH", "X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
    lines = SEGMENT.splitlines()
    meta = "".join("<{0}>{1}</{0}>".format(*line.split(" = ")) for line in lines[1:4])
    rows = ("".join(f"<{k}>{v}</{k}>" for k, v in zip(keys, line.split(), strict=True)) for line in lines[6:])
    data = "".join(f"<stateVector>{row}</stateVector>" for row in rows)
    text = f"<oem><segment><metadata>{meta}</metadata><data>{data}</data></segment></oem>"
    assert read_oem(write(tmp_path, text)) == read_oem(write(tmp_path, SEGMENT))


def test_a_neighbor_cannot_flood_a_table_that_is_too_fast_to_predict(tmp_path):
    data = Coordinates.of(read_oem(write(tmp_path, SEGMENT)), 0).encoded
    with pytest.raises(Malformed, match="over 1,000 km/s"):
        decode_coordinates(data.replace(struct.pack("!d", 10200), struct.pack("!d", 1e12)))
