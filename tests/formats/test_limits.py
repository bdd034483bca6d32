"""A file that exceeds a limit is rejected, and does not cause a hang or a crash.

Large files are read with limits on memory and processor time. The other tests lower the limit under test.
"""

import resource

import pytest

from spaceospf import InputError
from spaceospf.formats.text import read_secret
from tests.support import messages, run, write
from tools.faults.fuzz.files import READERS, SAMPLES

WALKER = '[[constellation]]\nname = "{}"\nwalker = {{ pattern = "star", planes = {}, per_plane = 200, {} }}\n'
ORBIT = "altitude_km = 500, inclination_deg = 50"
ELEMENTS = '[[constellation]]\nname = "c"\nelements = "data"'
NESTED_ENTITIES = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))
CASES = {
    "larger than 128 MiB": lambda: ('sites = "data"', None),
    "larger than 8 MiB": lambda: ("a = 1\n" + f"#{'x' * 999}\n" * 9000, ""),
    "line 1: is nested over 32 deep": lambda: ("a." * 200_000 + "a = 1", ""),
    "is nested too deeply": lambda: ('{"contacts":' + "[" * 200_000, ""),
    "over 1,100,000 objects and lists": lambda: ('{"contacts":[' + "[]," * 2_000_000, ""),
    "data: line 1: is nested over 32 deep": lambda: (ELEMENTS, "<segment>" * 200_000),
    "declares an entity": lambda: (ELEMENTS, f'<!DOCTYPE a [<!ENTITY e0 "x">{NESTED_ENTITIES}]><a>&e12;</a>'),
    "over 1,000,000 contacts": lambda: ("from,to,start,end,rate\n" + "a,b,0,1,8\n" * 1_001_000, ""),
    "over 50,000 routers": lambda: ("".join(WALKER.format(n, 200, ORBIT) for n in range(100)), ""),
    "over 2,000,000 links": lambda: (WALKER.format("a", 11, ORBIT) + 'crosslinks = "visible"', ""),
}


def limit_resources():
    resource.setrlimit(resource.RLIMIT_AS, (768 << 20, 768 << 20))
    resource.setrlimit(resource.RLIMIT_CPU, (10, 10))


@pytest.mark.parametrize("message", CASES)
def test_a_file_over_a_limit_is_rejected(tmp_path, message):
    text, data = CASES[message]()
    with (tmp_path / "data").open("w") as file:
        file.truncate(1 << 30) if data is None else file.write(data)
    done = run("check", write(tmp_path, text), status=2, preexec_fn=limit_resources)
    assert message in done.stderr and messages(done).count("\n") == 1


@pytest.mark.parametrize(
    ("limit", "sample", "copies", "count", "item_name"),
    [
        ("text.MAX_LINES", "sites.csv", 1, 3, "lines"),
        ("json_xml.MAX_VALUES", "plan.hdtn", 1, 5, "values"),
        ("json_xml.MAX_VALUES", "elements.xml", 1, 24, "tags"),
        ("csv_table.MAX_VALUES", "plan.csv", 1, 15, "values"),
        ("json_plan.MAX_CONTACTS", "plan.json", 1, 1, "contacts"),
        ("csv_plan.MAX_CONTACTS", "plan.csv", 1, 2, "contacts"),
        ("ion.MAX_CONTACTS", "plan.ionrc", 3, 3, "contacts"),
        ("tle.MAX_ELEMENT_SETS", "elements.tle", 3, 3, "element sets"),
        ("omm.MAX_ELEMENT_SETS", "elements.json", 1, 1, "element sets"),
        ("omm.MAX_ELEMENT_SETS", "elements.kvn", 3, 3, "element sets"),
        ("omm.MAX_ELEMENT_SETS", "elements.csv", 1, 1, "element sets"),
        ("omm.MAX_ELEMENT_SETS", "elements.xml", 1, 1, "records"),
        ("oem.MAX_OEM_STATES", "oem.kvn", 1, 15, "lines"),
        ("sites.MAX_ROUTERS", "sites.csv", 1, 2, "sites"),
        ("sites.MAX_ROUTERS", "sites.txt", 1, 2, "sites"),
    ],
)
def test_a_file_is_read_at_its_limit_and_rejected_above_it(
    tmp_path, monkeypatch, limit, sample, copies, count, item_name
):
    path, read = write(tmp_path, SAMPLES[sample] * copies), READERS[sample.partition(".")[0]]
    monkeypatch.setattr(f"spaceospf.formats.{limit}", count)
    read(path)
    monkeypatch.setattr(f"spaceospf.formats.{limit}", count - 1)
    with pytest.raises(InputError, match=f"over {count - 1} {item_name}"):
        read(path)


SEGMENT = SAMPLES["oem.kvn"][SAMPLES["oem.kvn"].rindex("META_START") :]
BASE = 'site = [{ name = "b", lat_deg = 0, lon_deg = 0 }]\n'
FIELDS = "".join(f'[[field]]\nname = "f{n}"\nbase = "b"\nrows = 16\ncolumns = 16\n' for n in range(4))
COLONIES = "".join(f'[[colony]]\nname = "c{n}"\nsite = "b"\n' for n in range(1001))
SMALL_CASES = {
    "over 5,000 segments": ("oem", SEGMENT * 5001),
    "over 1,000 rovers": ("scenario", BASE + FIELDS),
    "at most 1,000 tables": ("scenario", BASE + COLONIES),
    "1 to 64 printable": ("sites", "x\x07,1,2"),
}


@pytest.mark.parametrize("message", SMALL_CASES)
def test_a_small_file_over_a_limit_is_rejected(tmp_path, message):
    kind, text = SMALL_CASES[message]
    with pytest.raises(InputError, match=message):
        READERS[kind](write(tmp_path, text))


def test_a_secret_has_at_most_1024_characters(tmp_path):
    assert read_secret(write(tmp_path, "x" * 1024)) == "x" * 1024
    with pytest.raises(InputError, match="up to 1,024 characters"):
        read_secret(write(tmp_path, "x" * 1025))
