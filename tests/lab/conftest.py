import uuid

import pytest

from tests.hosts import need_namespaces
from tests.lab.inside import processes
from tests.support import run, wait_for


@pytest.fixture(autouse=True)
def lab_name(monkeypatch):
    """Every process of a test's lab has this name in its environment, and none may outlive the test."""
    need_namespaces()
    name = uuid.uuid4().hex
    monkeypatch.setenv("SPACEOSPF_LAB", name)
    yield name
    run("lab", "down")
    wait_for(lambda: not processes(name), "the lab's processes to end", seconds=10)
