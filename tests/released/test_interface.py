"""No change may drop a name that a release has had. Each folder beside this file records one release."""

import ast
from pathlib import Path

import pytest

from spaceospf import InputError, Unavailable
from spaceospf.daemon.control.client.sync import ask
from spaceospf.scenario.load import BUILT_IN
from tests.hosts import need_namespaces
from tests.released import interface
from tests.support import ROOT

RAISED_LIMITS = {
    # A bundle of up to 256 MiB is valid as before, and so is any larger one that fits in the quota.
    "router.dtn.largest_bundle defaults to 268435456.0",
    "scenario.dtn.largest_bundle defaults to 268435456.0",
}


def released(part):
    lines = {
        line for path in Path(__file__).parent.glob(f"*/{part}.txt") for line in path.read_text().splitlines()
    }
    assert lines, f"no release records {part}"
    return lines


@pytest.mark.parametrize("part", interface.PARTS, ids=lambda part: part.__name__)
def test_the_released_interface_is_still_there(part):
    if part is interface.lab_json_fields:
        need_namespaces()
    assert sorted(released(part.__name__) - part() - RAISED_LIMITS) == []


def test_the_released_scenarios_are_still_built_in():
    assert released("scenarios") <= set(BUILT_IN)


def test_the_source_still_names_every_released_counter():
    """A counter appears only once it has counted, so the source is searched. `|` marks where a name is joined."""
    strings = set()
    for path in (ROOT / "spaceospf").rglob("*.py"):
        if "conformance" not in path.parts:
            for node in ast.walk(ast.parse(path.read_text())):
                match node:
                    case ast.Constant(str(text)):
                        strings.add(text)
                    case ast.ClassDef(name) | ast.Assign([ast.Name(name)]):
                        strings.add(name.lower())  # Some are named after a class or a member of an enum.

    def is_named(counter):
        return counter.replace("|", "") in strings or set(counter.split("|")) <= strings

    assert [counter for counter in sorted(released("counters")) if not is_named(counter)] == []


def test_a_daemon_still_knows_every_released_control_request(bench):
    def is_known(command):
        try:
            ask(str(daemon.socket), {"command": command})
        except (InputError, Unavailable) as error:
            return "is not a command" not in str(error)
        return True

    daemon = bench.daemon("n1", "[diffusion]\nid = 1\n")
    assert not is_known("no-such-command")
    # The daemon stops answering once it has been told to restart.
    requests = sorted(released("control_requests"), key=lambda command: command == "restart")
    assert [command for command in requests if not is_known(command)] == []
