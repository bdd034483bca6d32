import pytest

from tests.web.browser import chromium


@pytest.fixture(scope="module")
def browser():
    """Not for longer than a module, since playwright keeps an event loop running in this thread."""
    with chromium() as browser:
        yield browser
