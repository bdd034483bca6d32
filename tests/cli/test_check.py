"""The `check` command."""

import pytest

from tests.support import ROOT, run


@pytest.mark.parametrize("file", sorted((ROOT / "conf").glob("*.toml")), ids=lambda path: path.name)
def test_each_shipped_configuration_is_valid(file):
    assert run("check", file).stdout.startswith((f"{file}: router ", f"{file}: bundle node "))
