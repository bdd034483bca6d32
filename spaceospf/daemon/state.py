"""What one run leaves on disk for the next. docs/operation.md describes the formats."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from spaceospf.model.errors import Unavailable
from spaceospf.model.time import LAST_INSTANT
from spaceospf.node.config import RouterConfig
from spaceospf.ospf.graceful_restart import RestartState

log = logging.getLogger(__name__)


T = TypeVar("T")

FORMAT = 1


class _Versioned(msgspec.Struct):
    format: int


class _Sequence(msgspec.Struct):
    format: Literal[1]
    high: Annotated[int, msgspec.Meta(ge=0, lt=2**32 - 2)]


class RestartFile(msgspec.Struct):
    """Across a graceful restart. `trajectory` is the table of one that was given at run time."""

    format: Literal[1]
    router_id: int
    handover: RestartState
    trajectory: dict[str, Any] | None

    def __post_init__(self) -> None:
        outages = [window for windows in self.handover.outages.values() for window in windows]
        if not all(0 <= start <= end <= LAST_INSTANT for start, end in [(0, self.handover.until), *outages]):
            raise ValueError("a time is out of range")


@contextlib.contextmanager
def lock(folder: str | None) -> Iterator[None]:
    """One daemon to a state folder. The lock file holds its process ID, if the disk has room for that."""
    with contextlib.ExitStack() as stack:
        if folder:
            try:
                os.makedirs(folder, 0o700, exist_ok=True)
                file = stack.enter_context(open(Path(folder) / "lock", "ab", buffering=0))
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                reason = (
                    "another daemon is using it" if isinstance(error, BlockingIOError) else error.strerror
                )
                raise Unavailable(f"state_dir: cannot use {folder}: {reason}; choose another") from None
            with contextlib.suppress(OSError):
                file.truncate(0)
                file.write(b"%d\n" % os.getpid())
        yield


def first_sequence(config: RouterConfig, now: float) -> int:
    """A cryptographic sequence number above all those of earlier runs (RFC 7166 4.1).

    It is the time, in 2**-32 s. A state folder keeps it rising when the clock has gone back.
    """
    sequence = int(now * 2**32)
    if not (config.state_dir and any(interface.key for interface in config.interface)):
        return sequence
    path = Path(config.state_dir) / "sequence.json"
    try:
        if path.exists():
            sequence = max(sequence, _decode(path, path.read_bytes(), _Sequence).high << 32)
        # Two more, since the low half may carry during this run.
        _write(path, _Sequence(1, (sequence >> 32) + 2))
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise Unavailable(
            f"state_dir: cannot use {path}: {reason}; if the clock is right, move it aside"
        ) from None
    return sequence


def leave(config: RouterConfig, legacy: RestartFile) -> None:
    try:
        _write(_legacy_path(config), legacy)
    except OSError as error:
        log.warning(
            "cannot write %s: %s; the next start is not graceful", _legacy_path(config), error.strerror
        )


def inherit(config: RouterConfig) -> RestartFile | None:
    """It is used once. Raises `Unavailable`, and leaves the file, if a later release wrote it."""
    path = _legacy_path(config)
    try:
        try:
            legacy = _decode(path, path.read_bytes(), RestartFile)
        except ValueError as error:
            log.warning("%s: %s; this start is not graceful", path, error)
            legacy = None
        path.unlink()
    except OSError:
        return None
    return legacy


def _decode(path: Path, data: bytes, kind: type[T]) -> T:
    """Raises `ValueError` if it is damaged."""
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).format) > FORMAT:
            mend = "run the release that wrote it, or move it aside"
            raise Unavailable(f"{path} has format {version}, and we know {FORMAT}; {mend}")
        return msgspec.json.decode(data, type=kind)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _legacy_path(config: RouterConfig) -> Path:
    return Path(f"{config.control_socket}.restart")


def _write(path: Path, content: msgspec.Struct) -> None:
    draft = path.with_name(f"{path.name}.new")
    draft.unlink(missing_ok=True)
    with draft.open("xb") as file:
        file.write(msgspec.json.encode(content, enc_hook=float))
        file.flush()
        os.fsync(file.fileno())
    draft.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
