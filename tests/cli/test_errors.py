"""Bad input gets the file, the key and the mend."""

import copy
import errno
import os
import tomllib

import pytest

from spaceospf import InputError, cli
from spaceospf.cli.planning import check
from spaceospf.formats.toml import convert
from spaceospf.node.config import RouterConfig, load_config
from spaceospf.scenario.builders.scenario import Builder
from spaceospf.scenario.load import load_scenario
from spaceospf.scenario.schema import ScenarioFile
from tests.hosts import colony
from tests.support import RING, ROOT, run, write

ROUTER = colony(1, "eth0")


def ring(old, new):
    assert old in RING
    return RING.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "key", "mend"),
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
def test_a_bad_scenario(tmp_path, text, key, mend):
    file = write(tmp_path, text)
    with pytest.raises(InputError) as raised:
        load_scenario(file)
    assert str(raised.value).startswith(f"{file}: {key}") and mend in str(raised.value)


@pytest.mark.parametrize(
    ("text", "key", "mend"),
    [
        (ROUTER.replace("0.0.0.1", "1.2.3"), "router_id", '"0.0.0.1"'),
        (ROUTER.replace("fd00::1", "10.0.0.1"), "address", '"fd00::1"'),
        (
            ROUTER.replace("hello_interval", "helo_interval"),
            "interface[0].helo_interval",
            '"hello_interval"?',
        ),
        (
            ROUTER.replace("dead_interval = 4", "dead_interval = 1"),
            "interface[0].dead_interval",
            "longer than",
        ),
        (ROUTER + 'kind = "space"', "trajectory", "add a [trajectory]"),
        (ROUTER + 'area = "1:999"', "interface[0].area", "up to 255"),
        (ROUTER + 'listen = "[::1]:8900"', "interface[0].neighbor", "UDP has no multicast"),
        (ROUTER + '[trajectory]\ntle = ["1", "2"]', "trajectory", "69 columns"),
        (ROUTER + '[trajectory]\nfile = "gone.tle"', "trajectory.file", "check the path"),
        (
            ROUTER + "[trajectory.kepler]\nepoch = 2026-01-01\nsemi_major_axis_km = 780",
            "trajectory.kepler",
            "from the centre",
        ),
        (colony(1, "eth0", "eth0"), "interface[0].name", "remove one"),
    ],
)
def test_a_bad_configuration(tmp_path, text, key, mend):
    file = write(tmp_path, text)
    with pytest.raises(InputError) as raised:
        load_config(file)
    assert str(raised.value).startswith(f"{file}: {key}: ") and mend in str(raised.value)


@pytest.mark.parametrize(
    "command", ["check", "sim", "contacts", "route --from a", "lab run", "lab up", "daemon --config"]
)
def test_every_command_exits_with_2_and_one_line(tmp_path, command):
    file = write(tmp_path, ring("duration", "durration"))
    done = run(*command.split(), file, status=2)
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert done.stderr.startswith(f"spaceospf: {file}: ")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sim iridum", 'did you mean "iridium"?'),
        ("sim ring --duration soon", "--duration"),
        ("sim ring --loss 20", "write 0.2 for 20%"),
        ("sim ring --pcap /dev/null/x", "cannot hold a capture"),
        ("route ring --from qito", '--from: ring has no router "qito"; did you mean "quito"?'),
        ("lab run ring --speed 0", "--speed"),
        ("lab address quito --name not-there", "spaceospf lab up"),
        ("show routes --socket /nonexistent", "no daemon answers"),
        ("check /", "cannot be read"),
    ],
)
def test_a_bad_argument(arguments, message):
    assert message in run(*arguments.split(), status=2).stderr


def test_check_does_not_take_a_pipe_for_an_empty_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        check(str(tmp_path / "pipe"))


def test_a_full_disk_gets_a_message(monkeypatch, capsys):
    def fill(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cli, "app", fill)
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert "cannot write its output: No space left" in capsys.readouterr().err


def spoiled(document):
    """Copies of `document`, each with one value replaced by something odd."""
    for key, value in document.items() if isinstance(document, dict) else enumerate(document):
        inner = spoiled(value) if isinstance(value, dict | list) else ()
        for odd in (*inner, "", "x\0", -1, 0, 1e300, float("nan"), 2**70, True, [], [[]], {}):
            changed = copy.copy(document)
            changed[key] = odd
            yield changed


def test_no_odd_value_raises_anything_but_an_input_error(tmp_path):
    extras = '[[fault]]\nat = 1\nuntil = 2\nrouter = "quito"\n'
    extras += '[[manoeuvre]]\nat = 5\nrouter = "sat-0-1"\ndelta_v_m_s = [0, 1, 0]'
    cases = [(RING + extras, lambda data: Builder("f", tmp_path, convert("f", data, ScenarioFile)).build())]
    cases += [
        (file.read_text(), lambda data: convert("f", data, RouterConfig))
        for file in (ROOT / "conf").glob("*.toml")
    ]
    refused = 0
    for text, load in cases:
        for data in spoiled(tomllib.loads(text)):
            try:
                load(data)
            except InputError as error:
                assert str(error).startswith("f: ")
                refused += 1
    assert refused > 500
