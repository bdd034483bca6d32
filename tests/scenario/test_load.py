"""Loading an invalid scenario raises an `InputError` that names the file and the key, and gives a hint."""

import copy
import tomllib

import pytest

from spaceospf import InputError
from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig
from spaceospf.scenario.builders.scenario import ScenarioBuilder
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.schema import ScenarioFile
from tests.support import RING, ROOT, write


def ring(old, new):
    assert old in RING
    return RING.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "key", "hint"),
    [
        (ring("lat_deg", "lat_dge"), "site[0].lat_dge", 'did you mean "lat_deg"?'),
        (ring("lat_deg = -0.18", "lat_deg = 91"), "site[0].lat_deg", "at most 90"),
        (ring("lat_deg = -0.18", 'lat_deg = "north"'), "site[0].lat_deg", "write a number"),
        (ring("lat_deg = -0.18", "lat_deg = nan"), "site[0].lat_deg", "write a number"),
        (ring("lat_deg = -0.18", ""), "site[0].lat_deg", "is missing; add it"),
        (ring('"1h"', '"1 fortnight"'), "duration", '"100min"'),
        (ring('"delta"', '"delat"'), "constellation[0].walker.pattern", 'did you mean "delta"?'),
        (ring("planes = 1", "planes = 0"), "constellation[0].walker.planes", "at least 1"),
        (ring("walker =", 'elements = "gone.tle"\n#'), "constellation[0].elements", "check the path"),
        (ring('to = "nairobi"', 'to = "nairobbi"'), "flow[0].to", 'did you mean "nairobi"?'),
        (ring('name = "nairobi"', 'name = "quito"'), "site[1].name", "choose another name"),
        (ring("[[flow]]", "[flow]"), "flow", "[[double brackets]]"),
        (
            RING + '[[fault]]\nat = 5\nlink = ["sat-0-0", "sat-0-4"]',
            "fault[0].link",
            "links to sat-0-1, sat-0-7",
        ),
        (RING + "[[fault]]\nat = 5", "fault[0].link", "give either"),
        (
            RING + '[[manoeuvre]]\nat = 5\nrouter = "quito"\ndelta_v_m_s = [0, 1, 0]',
            "manoeuvre[0].router",
            "name a satellite",
        ),
        (RING + "[timers]\nhello_interval = 0.5", "timers.hello_interval", "whole seconds"),
        (RING + "oops", "is not valid TOML", "key = value"),
        ("0,Tokyo,35.6895,139.6917,0", "is neither TOML nor a contact plan", "needs its header"),
        ("", "has no routers", "add a [[constellation]]"),
        ('{"contacts": [{"source": 1, "dest": 2, "startTime": 0}]}', "contacts[0].endTime", "is missing"),
    ],
)
def test_an_invalid_scenario_is_reported_with_its_key_and_a_hint(tmp_path, text, key, hint):
    file = write(tmp_path, text)
    with pytest.raises(InputError) as raised:
        load_scenario(file)
    assert str(raised.value).startswith(f"{file}: {key}") and hint in str(raised.value)


def mutations(document):
    """Yield copies of `document`, each with one value replaced by an unusual one."""
    for key, value in document.items() if isinstance(document, dict) else enumerate(document):
        inner = mutations(value) if isinstance(value, dict | list) else ()
        for odd in (*inner, "", "x\0", -1, 0, 1e300, float("nan"), 2**70, True, [], [[]], {}):
            changed = copy.copy(document)
            changed[key] = odd
            yield changed


def test_no_odd_value_raises_anything_but_an_input_error(tmp_path):
    extras = '[[fault]]\nat = 1\nuntil = 2\nrouter = "quito"\n'
    extras += '[[manoeuvre]]\nat = 5\nrouter = "sat-0-1"\ndelta_v_m_s = [0, 1, 0]'
    cases = [
        (RING + extras, lambda data: ScenarioBuilder("f", tmp_path, convert("f", data, ScenarioFile)).build())
    ]
    cases += [
        (file.read_text(), lambda data: convert("f", data, RouterConfig))
        for file in (ROOT / "conf").glob("*.toml")
    ]
    refused = 0
    for text, load in cases:
        for data in mutations(tomllib.loads(text)):
            try:
                load(data)
            except InputError as error:
                assert str(error).startswith("f: ")
                refused += 1
    assert refused > 500
