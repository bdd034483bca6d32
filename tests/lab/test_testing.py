"""`spaceospf.testing` and its pytest fixture."""

import os
import subprocess
import sys
import tomllib

import pytest

from spaceospf import InputError, Unavailable
from spaceospf.testing import Lab
from tests.lab.inside import processes
from tests.support import ROOT, plan_file, run, wait_for, write


@pytest.fixture
def pair(tmp_path):
    plan_file(tmp_path, [("a", "b", 0, 9000, 0.01)])
    return write(tmp_path, 'plan = "plan.json"')


def pytest_in(folder):
    """Run pytest with only the plugin that pyproject.toml declares."""
    (plugin,) = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["entry-points"][
        "pytest11"
    ].values()
    environment = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    command = [sys.executable, "-m", "pytest", "-p", plugin]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True).stdout


def test_the_fixture_ends_its_lab_after_a_failure_and_loads_nothing_until_it_is_used(tmp_path, pair):
    tests = f"""
import sys, pytest, spaceospf
labs = []
def test_unused():
    assert not {{"numpy", "typer", "spaceospf.lab"}} & sys.modules.keys()
def test_failing(spaceospf_lab):
    labs.append(spaceospf_lab("{pair}", router="none"))
    raise KeyError("on purpose")
def test_ended():
    with pytest.raises(spaceospf.Unavailable):
        labs[0].status()
"""
    write(tmp_path, tests, "test_it.py")
    output = pytest_in(tmp_path)
    assert "1 failed, 2 passed" in output and "on purpose" in output


def test_two_labs_are_apart_and_their_programs_end_with_them(pair):
    with Lab(pair, router="none") as one, Lab(pair, router="none") as other:
        one.link("a", "b", "down")
        assert (len(one.links()), len(other.links())) == (0, 2)
        sleeper = one.popen("a", "sleep", 600)
        for command in (["echo 'x  y'"], [["echo", "x  y"]], ["echo", "x  y"]):
            assert other.exec("a", *command).stdout == "x  y\n"
        assert other.exec("b", "sh", "-c", "cat; exit 3", input="z").returncode == 3
        with pytest.raises(InputError, match='there is no router "c"'):
            other.exec("c", "true")
        with pytest.raises(subprocess.TimeoutExpired):
            other.exec("a", "sleep 600", timeout=1)
    assert sleeper.returncode is not None


@pytest.mark.parametrize("router", ["none", "spaceospf"], ids=["when up", "while converging"])
def test_a_lab_ends_when_the_process_of_its_test_is_killed(pair, lab_name, router):
    script = f"""
from spaceospf.testing import Lab
lab = Lab("{pair}", router="{router}", loss=1)
print(lab.name, flush=True)
with lab:
    lab.exec("a", "sh -c 'echo started; sleep 600'", stdout=None)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, text=True) as test:
        try:
            name = test.stdout.readline().strip()
            if router == "none":
                assert test.stdout.readline() == "started\n"
            else:
                wait_for(lambda: run("lab", "address", "a", "--name", name, status=None).stdout, "the lab")
            assert len(processes(lab_name)) > 4
        finally:
            test.kill()
    wait_for(lambda: not processes(lab_name), "the lab's processes to end", seconds=10)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"source": "rnig"}, InputError, "ring"),
        ({"speed": 0}, InputError, "speed: is out of range"),
        ({"router": "quagga"}, InputError, '"quagga" is not known'),
        ({"loss": 1, "timeout": 1}, Unavailable, "routes have not converged"),
    ],
)
def test_a_lab_that_cannot_start_says_why_and_leaves_nothing(pair, options, error, message):
    with pytest.raises(error, match=message), Lab(**{"source": pair} | options):
        pytest.fail("the lab started")
