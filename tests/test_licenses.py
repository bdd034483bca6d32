"""docs/reference/licenses.md lists every dependency, and says truly what loads scapy."""

import re
import subprocess
import sys
import tomllib
from importlib.metadata import metadata, requires

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from tests.support import ROOT, run

PAGE = (ROOT / "docs/reference/licenses.md").read_text()
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


def row_of(name):
    return next((line for line in PAGE.splitlines() if line.startswith("|") and f"`{name}`" in line), "")


def installed_with(requirements):
    """Return the names of the packages that pip installs here for these requirements."""
    names, waiting = set(), list(requirements)
    while waiting:
        requirement = Requirement(waiting.pop())
        name, marker = canonicalize_name(requirement.name), requirement.marker
        if name not in names and (not marker or marker.evaluate({"extra": ""})):
            names.add(name)
            waiting += requires(name) or []
    return names


def test_every_declared_dependency_is_listed():
    groups = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
    assert [each for group in groups for each in group if not row_of(Requirement(each).name)] == []


def test_every_package_under_the_gpl_is_listed_as_such():
    def is_gpl(name):
        fields = metadata(name)
        stated = [fields.get("License-Expression", ""), fields.get("License", "").partition("\n")[0]]
        return "GPL" in " ".join(stated + fields.get_all("Classifier", []))

    found = set(filter(is_gpl, installed_with(PROJECT["dependencies"])))
    assert "scapy" in found
    assert {name for name in found if "GPL" not in row_of(name)} == set()


def test_no_module_outside_conformance_loads_scapy():
    files = [path.relative_to(ROOT).with_suffix("") for path in ROOT.glob("spaceospf/**/*.py")]
    names = {".".join(path.parts).removesuffix(".__init__") for path in files if path.name != "__main__"}
    names = sorted(name for name in names if not name.startswith("spaceospf.conformance"))
    script = f"import sys, {', '.join(names)}; print('scapy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True) == "False\n"


@pytest.mark.parametrize(
    ("command", "is_loaded"),
    [
        ("decode CAPTURE", True),
        ("conformance --profile space --list", True),
        ("sim ring --duration 20s --pcap out", False),
    ],
)
def test_scapy_is_loaded_by_the_listed_commands_and_not_by_writing_a_capture(
    tmp_path, monkeypatch, command, is_loaded
):
    capture = min(ROOT.glob("tests/fixtures/*/ospf.pcap"))
    monkeypatch.setenv("PYTHONPROFILEIMPORTTIME", "1")
    done = run(*(capture if word == "CAPTURE" else word for word in command.split()), cwd=tmp_path)
    assert bool(re.search(r"(?m)\| +scapy$", done.stderr)) == is_loaded
