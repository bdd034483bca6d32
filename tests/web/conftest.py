import pytest

from tests.web.browser import chromium


@pytest.fixture(scope="module")
def browser():
    """Share one browser within a module only, because Playwright keeps an event loop running in this thread."""
    with chromium() as browser:
        yield browser
