"""The first release, as a peer in a benchmark."""

import contextlib
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from tools.benchmark.figures import Missing

COMMIT = "213a472"
_ROOT = Path(__file__).parents[2]


@contextlib.contextmanager
def release() -> Iterator[Path]:
    """Unpack the release into a temporary folder. `python -m spaceospf` runs it when it starts in that folder."""
    if not shutil.which("git"):
        raise Missing("git is not installed")
    archive = subprocess.run(["git", "archive", COMMIT], cwd=_ROOT, capture_output=True, check=False)
    if archive.returncode:
        raise Missing(f"this is not a git checkout that has commit {COMMIT}")
    with tempfile.TemporaryDirectory(prefix="release-") as folder:
        subprocess.run(["tar", "-x", "-C", folder], input=archive.stdout, check=True)
        yield Path(folder)
