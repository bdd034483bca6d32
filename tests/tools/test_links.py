"""The commands that a release documented for the tools still start."""

import subprocess
import sys

import pytest

from tests.support import ROOT

SCRIPTS = "aggregation areas chaos failures frames kills llar long_links lookahead passes soak stability tcg"


@pytest.mark.parametrize("name", SCRIPTS.split())
def test_a_scripts_released_path_leads_to_the_script(name):
    path = ROOT / "tools" / f"{name}.py"
    assert path.resolve().name == path.name and '__name__ == "__main__"' in path.read_text()


@pytest.mark.parametrize(
    "command", ["tools/chaos.py", "-m tools.scaling", "-m tools.fuzz", "-m tools.benchmark"]
)
def test_a_released_command_prints_its_usage(command):
    words = [sys.executable, *command.split(), "--help"]
    assert "usage:" in subprocess.run(words, cwd=ROOT, capture_output=True, text=True, check=True).stdout
