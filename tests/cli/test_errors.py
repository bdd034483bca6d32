"""The message for invalid input names the file and the key, and gives a hint."""

import errno
import os

import pytest

from spaceospf import InputError, cli
from spaceospf.cli.check import check
from spaceospf.node.config import load_config
from tests.hosts import colony
from tests.support import RING, messages, run, write

ROUTER = colony(1, "eth0")


def ring(old, new):
    assert old in RING
    return RING.replace(old, new, 1)


@pytest.mark.parametrize(
    ("text", "key", "hint"),
    [
        (ROUTER.replace("0.0.0.1", "1.2.3"), "router_id", '"0.0.0.1"'),
        (ROUTER.replace("fd00::1", "10.0.0"), "address", '"10.0.0.1"'),
        (ROUTER.replace("fd00::1", "fd00:::1"), "address", '"fd00::1"'),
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
            "from the center",
        ),
        (colony(1, "eth0", "eth0"), "interface[0].name", "remove one"),
    ],
)
def test_an_invalid_configuration_is_reported_with_its_key_and_a_hint(tmp_path, text, key, hint):
    file = write(tmp_path, text)
    with pytest.raises(InputError) as raised:
        load_config(file)
    assert str(raised.value).startswith(f"{file}: {key}: ") and hint in str(raised.value)


@pytest.mark.parametrize(
    "command", ["check", "sim", "contacts", "route --from a", "lab run", "lab up", "daemon --config"]
)
def test_every_command_exits_with_2_and_one_line(tmp_path, command):
    file = write(tmp_path, ring("duration", "durration"))
    done = run(*command.split(), file, status=2)
    assert (done.stdout, messages(done).count("\n")) == ("", 1)
    assert messages(done).startswith(f"spaceospf: {file}: ")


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
def test_an_invalid_argument_is_explained(arguments, message):
    assert message in run(*arguments.split(), status=2).stderr


def test_check_does_not_mistake_a_pipe_for_an_empty_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="is a pipe"):
        check(str(tmp_path / "pipe"))


def test_a_full_disk_is_reported(monkeypatch, capsys):
    def fill(**_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cli, "app", fill)
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    assert "cannot write its output: No space left" in capsys.readouterr().err
