"""Writes that are on disk when they return, so that a power failure cannot undo them."""

import os
from pathlib import Path


def sync_path(path: Path | str) -> None:
    """Sync a file or a directory. A new name is durable only once its directory has been synced."""
    sync_and_close(os.open(path, os.O_RDONLY))


def sync_and_close(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def create_file(path: Path, data: bytes, mode: int = 0o666) -> None:
    """Write and sync a file that does not exist yet. If that fails, no part of it is left."""
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode)
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(descriptor)
    except OSError:
        path.unlink()
        raise
