"""The pytest plugin. pytest loads it in every project where spaceospf is installed, so it only defines a fixture."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from spaceospf.testing import Lab


@pytest.fixture
def spaceospf_lab() -> Iterator[Callable[..., "Lab"]]:
    """A function that starts a `spaceospf.testing.Lab`, with the same arguments. Its labs end with the test."""
    from spaceospf.testing import Lab

    with ExitStack() as labs:
        yield lambda *arguments, **options: labs.enter_context(Lab(*arguments, **options))
