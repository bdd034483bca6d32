"""A file that an editor or a spreadsheet has changed in common ways gives the same result as the original."""

import gzip
import json
import lzma
import unicodedata
from dataclasses import replace

import pytest

from spaceospf import InputError, load_plan
from spaceospf.formats.elements import read_elements
from spaceospf.formats.sites import read_sites
from spaceospf.formats.text import read_secret, read_text
from spaceospf.node.config import load_config
from spaceospf.scenario.load import load_scenario
from tests.support import RING, write
from tools.faults.fuzz.files import READERS, SAMPLES

ANY_FILE = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 with no mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "code page": lambda text: text.encode("cp1252"),
    "separate accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "crlf": lambda text: text.replace("\n", "\r\n").encode() + b"\x1a",
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank lines": lambda text: f"\n{text}".replace("\n", " \n\n").encode(),
    "no-break spaces": lambda text: text.replace(" ", "\xa0").encode(),
    "code fence": lambda text: f"```text\n{text}\n```\n".encode(),
}
TABLE = {
    "title": lambda text: f"Exported on Tuesday\n\n{text}",
    "comments": lambda text: text.replace("\n", '\n# a,"b\n'),
    "decimal commas": lambda text: "sep=;\n" + text.replace(",", ";").replace(".", ","),
    "markdown": lambda text: "".join(
        f"| {line} |\n".replace(",", " | ") for line in text.splitlines()
    ).replace("\n", "\n|---|:-:|\n", 1),
    "first row again": lambda text: text + text.partition("\n")[0],
    "tabs": lambda text: text.replace(",", "\t"),
    "empty cells": lambda text: text.replace("\n", ",\n") + ",,,\n",
    "quotes": lambda text: "".join(f'"{line}"\n'.replace(",", '", "') for line in text.splitlines()),
}
PLAN = "from,to,start,end,rate\n"


def read(folder, sample, data):
    for name, text in SAMPLES.items():
        (folder / name).write_text(text, encoding="utf-8")
    (folder / "wrong.doc").write_bytes(data)
    found = READERS[sample.partition(".")[0]](folder / "wrong.doc")
    if sample.startswith("sites"):
        return [site for _, site in found]
    if sample.startswith("scenario"):
        return replace(found, name="", links=[(link.a, link.b, link.rule) for link in found.links])
    return found


@pytest.mark.parametrize("sample", [name for name in SAMPLES if name != "secret"])
def test_every_kind_of_file_reads_the_same_however_it_was_saved(tmp_path, sample):
    text = SAMPLES[sample]
    variants = {name: save(text) for name, save in ANY_FILE.items()}
    if sample.endswith((".csv", ".txt", ".dated")):
        variants |= {name: save(text).encode() for name, save in TABLE.items()}
    if sample.endswith(".txt"):
        del variants["markdown"]  # A Markdown table always has a header.
    clean = read(tmp_path, sample, text.encode())
    assert [name for name, data in variants.items() if read(tmp_path, sample, data) != clean] == []


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("São-Paulo", "cp1252"), ("Łódź", "cp1250"), ("Москва", "cp1251"), ("東京", "cp932"), ("서울", "cp949")],
)
def test_a_code_page_is_guessed_and_the_warning_shows_the_decoded_text(tmp_path, caplog, name, encoding):
    (path := tmp_path / "sites").write_bytes(f"name,lat,lon\n{name},1,2\n".encode(encoding))
    assert read_sites(path)[0][1]["name"] == name
    assert "line 2: is not UTF-8" in caplog.text and f'gives "{name[:2]}' in caplog.text


def test_a_guessed_encoding_that_affects_only_comments_causes_no_warning(tmp_path, caplog):
    (path := tmp_path / "ring").write_bytes(f"# Réseau\n{RING}".replace("= 5", "= 5 # é").encode("cp1252"))
    assert len(load_scenario(path).routers) == 10 and caplog.text == ""


def test_a_cp1252_letter_in_utf8_text_does_not_corrupt_other_letters(tmp_path):
    (path := tmp_path / "text").write_bytes("Bogotá São ".encode() + "Chía".encode("cp1252"))
    assert read_text(path) == "Bogotá São Chía"


def test_a_secret_is_never_normalized_guessed_or_shown(tmp_path, caplog):
    secret, path = "e\u0301\xa0x", tmp_path / "file"
    path.write_bytes(f"{secret}\r\n".encode("utf-16"))
    assert read_secret(path) == secret and "has a no-break space" in caplog.text
    inline = 'router_id = 1\n[[interface]]\nname = "e"\nkey = [{{ id = 1, secret = "{}" }}]'
    path.write_bytes(inline.format(secret).encode())
    assert load_config(path).interface[0].key[0].secret.value == secret.encode()
    path.write_bytes(inline.format("sésame").encode("cp1252"))
    load_config(path)
    assert "line 4: is not UTF-8" in caplog.text and "same" not in caplog.text
    with pytest.raises(InputError, match="the encoding of a secret is never guessed"):
        read_secret(path)


@pytest.mark.parametrize(("read", "frame"), [(read_secret, "{}"), (read_text, 'secret = "{}"')])
def test_a_secret_with_invisible_differences_causes_a_warning(tmp_path, caplog, read, frame):
    read(write(tmp_path, frame.format("s\xe9same")))
    assert caplog.text == ""
    read(write(tmp_path, frame.format("se\u0301same")))
    assert "an accent as a separate character" in caplog.text


def test_keys_and_keywords_may_be_in_any_case(tmp_path):
    clean = load_scenario(write(tmp_path, RING))
    text = RING.replace("[[site]]", "[[Site]]").replace("lat_deg", "LAT_DEG").replace('"delta"', '"Delta"')
    assert load_scenario(write(tmp_path, text)) == clean


def test_json_may_have_comments_trailing_commas_and_keys_in_any_case(tmp_path):
    text = '// mine\n[{"Source": "a//b", "dest": 2, "starttime": 0, "endTime": 9, "rateBitsPerSec": 8, "OWLT": 3,},]'
    (contact,) = load_plan(write(tmp_path, text)).contacts
    assert (contact.source, contact.end, contact.delay) == ("a//b", 9, 3)


def test_json_lines_are_read_as_a_list_and_keep_their_line_numbers(tmp_path):
    line = '{"from": "a", "to": "b", "start": %d, "end": %s, "delay": 1, "rate": 8}\n'
    text = line % (0, 5) + "# later {}\n" + line % (7, 9)
    assert [contact.end for contact in load_plan(write(tmp_path, text)).contacts] == [5, 9]
    with pytest.raises(InputError, match=r"contacts\[2\]\.end: .*\(line 4\)"):
        load_plan(write(tmp_path, text + line % (10, '"soon"')))

    (omm,) = json.loads(SAMPLES["elements.json"])
    sets = [omm, omm | {"NORAD_CAT_ID": 90002, "OBJECT_NAME": "other"}]
    listed = read_elements(write(tmp_path, json.dumps(sets)))
    assert read_elements(write(tmp_path, "\n".join(map(json.dumps, sets)))) == listed
    assert len(listed) == 2


def test_one_unambiguous_date_sets_the_day_and_month_order_for_the_file(tmp_path):
    plan = load_plan(write(tmp_path, f"{PLAN}a,b,12/05/2026 00:00,13/05/2026 00:00,8\n"))
    assert plan.contacts[0].end == 86400


@pytest.mark.parametrize("rate", ['"1,234,567.5"', "1 234 567.5", '"1.234.567,5"'])
def test_unambiguous_thousands_separators_are_accepted(tmp_path, rate):
    assert load_plan(write(tmp_path, f"{PLAN}a,b,0,9,{rate}\n")).contacts[0].rate == 1234567.5


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (f'{PLAN}"Deep\nSpace",b,0,9,8\n', "line 2: a line break within quotes was read as a space"),
        (
            "from,to,start,end,rate,dealy\nDeep Space,b,0,9,8,5\n",
            '"dealy" is ignored; did you mean "delay"?',
        ),
        ("from,to,start,end,rate,Range (km)\nDeep Space,b,0,9,8,5\n", 'every delay is 0, since "Range (km)"'),
        (f"{PLAN}\nDeep Space,b,0,9,8\nb,Deep Space,9,9,8\n", "they start, the first on line 4"),
        (f"{PLAN}Deep Space,b,46140.5,46140.6,8\n", "look like a spreadsheet's days"),
    ],
)
def test_input_that_may_be_misread_causes_a_warning(tmp_path, caplog, text, warning):
    assert load_plan(write(tmp_path, text)).nodes == ("Deep Space", "b") and warning in caplog.text


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (PLAN, "line 1: is a header with no contact below it"),
        ('{"contacts": []}', "is a contact plan with no contact"),
        (f"{PLAN}a,b,04/05/2026 00:00,05/05/2026 00:00,8\n", "line 2: start: .* as 2026-05-04 or 2026-04-05"),
        (
            'from,to,start,end,rate,note\na,b,0,9,8,"5\nb,a,0,9,8,x\n',
            "line 2: has a quotation mark that is never",
        ),
        (f"{PLAN}a,b,0,9,100,000\n".replace(",", "\t", 8), "may have its thousands grouped"),
        ("a range +0 +9 1 2 1\na contcat +0 +9 1 2 1\n", 'line 2: .* did you mean "a contact"'),
        (RING.replace("[[site]]", "[[sites]]"), 'did you mean "site"'),
        ("plan = \u201cp\u201d", "line 1.*straight quotes"),
        ('plan = "C:\\Users\\p"', "line 1.*in place of each backslash"),
        (gzip.compress(b"x", mtime=0), "is compressed"),
        (bytes.fromhex("d4c3b2a1 0200 0400"), "is a capture"),
        ('{"contact": []}', "is JSON with no list of contacts"),
        (lzma.compress(b"x"), "is compressed"),
        ("{\\rtf1\\ansi a contact +0 +9 1 2 1}", "is rich text"),
        ("\n<!DOCTYPE html>\n<pre>\na contact +0 +9 1 2 1", "is a web page"),
        ("version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        ("lat_deg = 4,7", "line 1.*a decimal point"),
        ("[routing]\npredict = False", "line 2.*in lower case"),
        (b"a\nb\0c", "line 2: holds a NUL"),
    ],
)
def test_unreadable_input_is_reported_with_its_file_line_and_cause(tmp_path, data, message):
    (path := tmp_path / "input").write_bytes(data if isinstance(data, bytes) else data.encode())
    with pytest.raises(InputError, match=f"^{path}: .*{message}"):
        load_scenario(path)


@pytest.mark.parametrize(
    "sample", [name for name in SAMPLES if name.startswith(("elements", "oem", "sites.csv"))]
)
def test_the_error_for_a_file_that_needs_a_scenario_shows_how_to_refer_to_it(tmp_path, sample):
    key = {"elements": "elements", "oem": "oem", "sites": "file"}[sample.partition(".")[0]]
    with pytest.raises(InputError, match=f'name it in a scenario, as `{key} = "{sample}"`'):
        load_scenario(write(tmp_path, SAMPLES[sample], sample))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("lat_deg = -1.29", "lat_dge = 1"),
        ("planes = 1,", "planes = 0,"),
        ('to = "nairobi"', 'to = "x"'),
        ("speed =", "sped ="),
    ],
)
def test_an_invalid_key_is_reported_with_its_line(tmp_path, old, new):
    line = RING[: RING.index(old)].count("\n") + 1
    with pytest.raises(InputError, match=rf"\(line {line}\)$"):
        load_scenario(write(tmp_path, RING.replace(old, new)))


def test_a_key_in_a_nested_table_is_reported_with_its_line(tmp_path):
    interface = '[[interface]]\nname = "{}"\n[[interface.neighbor]]\nrouter_id = {}\n'
    with pytest.raises(InputError, match=r"interface\[1\].neighbor\[0\].router_id: .*\(line 9\)$"):
        load_config(write(tmp_path, "router_id = 1\n" + interface.format("a", 2) + interface.format("b", 0)))
