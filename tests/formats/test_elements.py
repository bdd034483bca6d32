import json
import re

import numpy as np
import pytest
from sgp4 import omm
from sgp4.api import Satrec

from spaceospf import InputError
from spaceospf.formats.elements import read_elements
from tests.support import shared, write

FIRST = "1 90001U 26001A   26117.50000000  .00000000  00000+0 -12345-4 0  999"
SECOND = "2 90001  86.4000 110.0000 0002000  90.0000 270.0000 14.3400000000001"
FIELDS = {
    "OBJECT_NAME": "PROBE",
    "NORAD_CAT_ID": 90001,
    "EPOCH": "2026-04-27T12:00:00",
    "MEAN_MOTION": 14.34,
    "ECCENTRICITY": 0.0002,
    "INCLINATION": 86.4,
    "RA_OF_ASC_NODE": 110,
    "ARG_OF_PERICENTER": 90,
    "MEAN_ANOMALY": 270,
    "BSTAR": -1.2345e-5,
}
TLE = f"PROBE\n{FIRST}\n{SECOND}\n"
CSV = ",".join(FIELDS) + "\n" + ",".join(map(str, FIELDS.values())) + "\n"
XML = f"<omm><segment>{''.join(f'<{k}>{v}</{k}>' for k, v in FIELDS.items())}</segment></omm>"
KVN = "".join(f"{k} = {v}\n" for k, v in FIELDS.items())


def with_checksum(line):
    return f"{line}{sum(int(c) if c.isdigit() else c == '-' for c in line) % 10}"


FORMS = {
    "xml in a code page": f"<?xml version='1.0' encoding='cp1252'?><!-- é -->{XML}".encode("cp1252"),
    "named 0": f"0 {TLE}".encode(),
    "windows": f"# from the archive\n\n{TLE}".replace("\n", "\r\n").encode("utf-8-sig"),
    "from a web page": re.sub(" +", " ", f"PROBE\n{with_checksum(FIRST)}\n{with_checksum(SECOND)}").encode(),
    "one space lost": f"PROBE\n{FIRST}\n{with_checksum(SECOND).replace('  86', ' 86')}".encode(),
    "from a paper": TLE.replace("-", "\u2212").encode(),
    "utf-16": TLE.encode("utf-16"),
    "json": json.dumps([FIELDS]).encode(),
    "json of strings": json.dumps({key: str(value) for key, value in FIELDS.items()}).encode(),
    "csv": CSV.encode(),
    "csv with decimal commas": ("Elements\n" + CSV.replace(",", ";").replace(".", ",")).encode(),
    "kvn": "".join(
        f"{k} = {v}\n"
        for k, v in (FIELDS | {"EPOCH": "2026-117T12:00:00", "INCLINATION": "86.4 [deg]"}).items()
    ).encode(),
    "xml": XML.encode(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_format_gives_the_same_elements_as_the_plain_tle(tmp_path, form):
    (tmp_path / "other.txt").write_bytes(FORMS[form])
    assert read_elements(tmp_path / "other.txt") == read_elements(write(tmp_path, TLE, "plain.tle"))


def test_the_catalog_number_names_unnamed_objects_and_distinguishes_equal_names(tmp_path):
    text = TLE + TLE.replace("90001", "90002") + f"{FIRST}\n{SECOND}\n".replace("90001", "A0003")
    assert list(read_elements(write(tmp_path, text))) == ["PROBE 90001", "PROBE 90002", "A0003"]


def test_fictional_objects_may_share_a_catalog_number(tmp_path):
    other = TLE.replace("PROBE", "OTHER")
    assert list(read_elements(write(tmp_path, TLE + other))) == ["PROBE", "OTHER"]
    text = (TLE + other.replace("26117.5", "26118.5")).replace("90001", "99999")
    assert list(read_elements(write(tmp_path, text))) == ["PROBE", "OTHER"]


@pytest.mark.parametrize(
    "conflicting_set",
    [TLE.replace("PROBE", "TBA").replace("26117.5", "26116.5"), TLE.replace("270.0", "180.0")],
)
def test_discarding_a_set_that_may_belong_to_another_object_causes_a_warning(
    tmp_path, caplog, conflicting_set
):
    clean = read_elements(write(tmp_path, TLE + TLE))
    assert caplog.text == ""
    assert (
        read_elements(write(tmp_path, TLE + conflicting_set)) == clean
        and 'ignored in favor of "PROBE"' in caplog.text
    )


def test_a_drag_term_may_have_a_two_digit_exponent(tmp_path):
    assert read_elements(write(tmp_path, TLE.replace("-12345-4", "87000-10")))["PROBE"].bstar == 0.87e-10


def test_real_tles_parse_the_same_with_collapsed_spaces(tmp_path):
    for path in (shared("orbits/tdrss.tle"), shared("orbits/decaying.tle")):
        squeezed = read_elements(write(tmp_path, re.sub(" +", " ", path.read_text())))
        assert list(squeezed.values()) == list(read_elements(path).values())


def test_the_nearest_of_several_epochs_is_used(tmp_path):
    path = write(tmp_path, TLE + TLE.replace("26117.5", "26217.5"))
    latest, nearest = read_elements(path)["PROBE"], read_elements(path, near=0)["PROBE"]
    assert latest.epoch - nearest.epoch == 100 * 86400


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"PROBE\n{FIRST}1\n{SECOND}\n", "line 2: TLE line 1 fails its checksum"),
        (f"PROBE\n{FIRST}\n{SECOND}0\n", "line 3: TLE line 2 fails its checksum"),
        (json.dumps(FIELDS | {"TIME_SYSTEM": "TAI"}), 'TIME_SYSTEM: "TAI" is not supported'),
        (f"PROBE\n{FIRST}\n", "line 2: TLE line 2 must start with 2"),
        (TLE + "CUT\n1 90002U 26001A\n", "line 5: TLE line 1 must start with 1 and have 69 columns"),
        (TLE.replace("86.4000", "8x.4000"), "not a number"),
        (CSV.replace("14.34", "fast"), 'line 2: MEAN_MOTION: "fast" is not a number'),
        (CSV.replace("0.0002", "1.5"), "line 2: ECCENTRICITY: .*at most 0.99"),
        (KVN + KVN.replace("86.4", "x"), "line 16: INCLINATION: "),
        (
            KVN.replace("MEAN_ANOMALY", "MEAN_ANOMOLY"),
            'MEAN_ANOMALY: is missing; is "meananomoly" a misspelling',
        ),
        (KVN + "REF_FRAME = GCRF", 'line 11: REF_FRAME: "GCRF" is not supported'),
        (XML.replace("<BSTAR>", "\n\n<BSTAR>x"), "line 3: BSTAR: "),
        (json.dumps([FIELDS, FIELDS | {"EPOCH": "soon"}], indent=1), "line 17: object 2: EPOCH: "),
        (TLE.replace("-4 0 ", "-4 4 "), "line 2: ephemeris type 4 is for SGP4-XP"),
        (json.dumps(FIELDS | {"EPHEMERIS_TYPE": 4}), "EPHEMERIS_TYPE: ephemeris type 4"),
        (f"{TLE}> {FIRST}\n> {SECOND}", "line 4: TLE line 1 must start with 1"),
        (json.dumps([FIELDS, {}]), "object 2: EPOCH: is missing"),
        ("hello\n", "holds no element set"),
    ],
)
def test_an_invalid_file_is_rejected_with_the_place_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_elements(write(tmp_path, text))


@pytest.mark.parametrize(
    ("file", "count"),
    [
        ("iridium-NEXT.tle", 80),
        ("tdrss.tle", 26),
        ("decaying.tle", 67),
        ("analyst.json", 589),
        ("iridium-NEXT.json", 80),
        ("glonass_32275.kvn", 1),
        ("glonass_32275.xml", 1),
        ("starlink.tle", 10238),
    ],
)
def test_every_object_in_a_real_file_is_read(file, count):
    assert len(read_elements(shared(f"orbits/{file}"))) == count


def test_a_real_omm_propagates_the_same_as_with_the_sgp4_librarys_reader():
    path = shared("orbits/stations.csv")
    with path.open() as file:
        for actual, fields in zip(read_elements(path).values(), omm.parse_csv(file), strict=True):
            omm.initialize(record := Satrec(), fields)
            assert actual.positions(np.array([actual.epoch + 6000]))[0] == pytest.approx(
                record.sgp4_tsince(100)[1], abs=0.01
            )


def test_a_six_digit_number_may_widen_a_tle_and_counts_in_its_checksum(tmp_path):
    lines = [line.replace("90001", "290001", 1) for line in (FIRST, SECOND)]
    text = "\n".join(map(with_checksum, lines))
    assert read_elements(write(tmp_path, text)) == {"290001": read_elements(write(tmp_path, TLE))["PROBE"]}


def test_a_title_above_unnamed_objects_is_not_used_as_a_name(tmp_path):
    text = "My fleet\n" + "".join(f"{FIRST}\n{SECOND}\n".replace("90001", f"9000{n}") for n in "123")
    assert list(read_elements(write(tmp_path, text))) == ["90001", "90002", "90003"]


def test_kvn_messages_need_no_version_line_between_them(tmp_path):
    text = FORMS["kvn"].decode()
    assert list(
        read_elements(write(tmp_path, text + text.replace("PROBE", "B [x]").replace("90001", "2")))
    ) == [
        "PROBE",
        "B [x]",
    ]
