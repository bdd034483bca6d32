import tempfile
from contextlib import closing
from pathlib import Path

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support", "tests.hosts")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=200)
settings.load_profile("seeded")


@pytest.fixture
def bench():
    from tests.hosts import Bench

    # The path of a Unix socket must be short, and pytest's temporary folders have long paths.
    with tempfile.TemporaryDirectory() as folder, closing(Bench(Path(folder))) as bench:
        yield bench
        for log in bench.folder.glob("*.log"):
            text = log.read_text()
            print(f"--- {log.name}\n{text}")
            assert "Traceback" not in text
