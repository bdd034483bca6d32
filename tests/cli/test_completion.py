"""Shell completion, through the scripts that the shells load."""

import os
import shlex
import subprocess

import pytest

from spaceospf.scenario.built_in import BUILT_IN
from tests.support import SPACEOSPF, program


@pytest.fixture
def home(tmp_path):
    """Run a command in an empty home directory, with `spaceospf` on the PATH and one scenario file."""
    (script := tmp_path / "bin/spaceospf").parent.mkdir()
    script.write_text(f'#!/bin/sh\nexec {shlex.join(SPACEOSPF)} "$@"\n')
    script.chmod(0o755)
    (tmp_path / "iris.toml").touch()
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "ZDOTDIR"))}
    settings = inherited | {"HOME": str(tmp_path), "PATH": f"{script.parent}:{os.environ['PATH']}"}

    def run_there(*command, **more):
        done = subprocess.run(
            command, cwd=tmp_path, env=settings | more, capture_output=True, text=True, timeout=60
        )
        assert done.returncode == 0, done.stderr
        return done

    return run_there


def offered_by_bash(home, line):
    words = line.split(" ")
    script = f"""
        source ~/.bashrc
        COMP_WORDS=({shlex.join(words)}) COMP_CWORD={len(words) - 1}
        read -r _ _ _ _ function _ < <(complete -p spaceospf)
        $function spaceospf
        printf '%s\\n' "${{COMPREPLY[@]}}"
    """
    return home(program("bash"), "-c", script).stdout.split()


def test_bash_completes_commands_scenarios_topics_and_options_once_it_is_installed(home):
    assert "bash completion installed" in home("bash", "-c", "spaceospf --install-completion; exit").stdout
    for line, expected in {
        "spaceospf s": ["sim", "show", "sweep", "set"],
        "spaceospf sim ": [*BUILT_IN, "bin/", "iris.toml"],
        "spaceospf lab up iri": ["iridium", "iridium-ideal", "iris.toml"],
        "spaceospf check mars-": ["mars-relay"],
        "spaceospf sim ./": [],
        "spaceospf show rou": ["routers", "routes"],
        "spaceospf route ring --alg": ["--algorithm"],
    }.items():
        assert sorted(offered_by_bash(home, line)) == sorted(expected)


@pytest.mark.parametrize(
    ("line", "expected"), [("spaceospf sim earth", "earth-moon"), ("spaceospf show nei", "neighbors")]
)
@pytest.mark.parametrize("shell", ["zsh", "fish"])
def test_the_requests_of_zsh_and_fish_are_answered_without_numpy(home, shell, line, expected):
    request = {"_TYPER_COMPLETE_ARGS": line, "_TYPER_COMPLETE_FISH_ACTION": "get-args"}
    done = home("spaceospf", _SPACEOSPF_COMPLETE=f"complete_{shell}", PYTHONPROFILEIMPORTTIME="1", **request)
    assert expected in done.stdout and "ring" not in done.stdout
    assert "typer" in done.stderr and "numpy" not in done.stderr
