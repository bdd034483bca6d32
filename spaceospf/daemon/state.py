"""The files that one run of the daemon leaves for the next. docs/reference/operation.md describes their formats."""

import contextlib
import fcntl
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

import msgspec

from spaceospf.formats.durable import create_file, sync_path
from spaceospf.model.errors import Unavailable
from spaceospf.model.time import LAST_INSTANT
from spaceospf.node.config import RouterConfig
from spaceospf.ospf.state.restart import SENT, RestartState

logger = logging.getLogger(__name__)


T = TypeVar("T")

FORMAT = 1

_MAX_SENT = (2**32 - 2) << 32
_MAX_FIRST_LOW = 2**31  # A run can send at least this many packets before the low half wraps.
_LOW_PER_SECOND = 256
_RESERVED_LOW = 2**16


class _Versioned(msgspec.Struct):
    format: int


class _Sequence(msgspec.Struct):
    format: Literal[1]
    high: Annotated[int, msgspec.Meta(ge=0, lt=2**32 - 2)]
    low: Annotated[int, msgspec.Meta(ge=0, lt=2**32)] | None = None


class RestartFile(msgspec.Struct):
    """The state that is kept across a graceful restart. The field names are a stored format.

    `trajectory` is the table of a trajectory that the operator set at run time, if there is one.
    """

    format: Literal[1]
    router_id: int
    handover: RestartState
    trajectory: dict[str, Any] | None

    def __post_init__(self) -> None:
        outages = [window for windows in self.handover.outages.values() for window in windows]
        if not all(0 <= start <= end <= LAST_INSTANT for start, end in [(0, self.handover.until), *outages]):
            raise ValueError("a time is out of range")
        if not all(
            0 <= each.sequence < _MAX_SENT for each in self.handover.crypto_sequences if each.device == SENT
        ):
            raise ValueError("a sequence number is out of range")


@contextlib.contextmanager
def lock(folder: str | None) -> Iterator[None]:
    """Lock the state directory, so that only one daemon uses it.

    The lock file holds the daemon's process ID, unless the disk is too full for that.
    """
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
    """Return a cryptographic sequence number that is higher than any that earlier runs used (RFC 7166 4.1).

    Each half of the number rises by itself, because FRR 8 compares the halves separately. The high half is the time
    in seconds. The low half continues from a file in the state directory, which also keeps the high half rising after
    the clock has been set back. Without that file the low half counts time too, faster than a router sends packets.
    """
    high, low = int(now), int(now * _LOW_PER_SECOND) % _MAX_FIRST_LOW
    if (path := _sequence_path(config)) is None:
        return high << 32 | low
    try:
        if path.exists():
            saved = _decode(path, path.read_bytes(), _Sequence)
            high, low = max(high, saved.high), low if saved.low is None else saved.low % _MAX_FIRST_LOW
        _reserve(path, high << 32 | low)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise Unavailable(
            f"state_dir: cannot use {path}: {reason}; if the clock is right, move it aside"
        ) from None
    return high << 32 | low


class SequenceReserve:
    """Keeps the sequence file ahead of the numbers that are sent, so that they also rise after a crash."""

    def __init__(self, first: int) -> None:
        self._reserved_from = first

    def renew(self, config: RouterConfig, sequence: int) -> None:
        """Reserve more numbers if half are used. A failure only logs a warning, since the high half still rises."""
        if sequence - self._reserved_from >= _RESERVED_LOW // 2 and (path := _sequence_path(config)):
            self._reserved_from = sequence
            try:
                _reserve(path, sequence)
            except OSError as error:
                logger.warning("cannot write %s: %s", path, error.strerror)


def _sequence_path(config: RouterConfig) -> Path | None:
    has_keys = any(interface.key for interface in config.interface)
    return Path(config.state_dir) / "sequence.json" if config.state_dir and has_keys else None


def _reserve(path: Path, sequence: int) -> None:
    # Add two, because the low half may carry into the high half during this run.
    _write(path, _Sequence(1, (sequence >> 32) + 2, (sequence + _RESERVED_LOW) % 2**32))


def write_restart_file(config: RouterConfig, restart_file: RestartFile) -> None:
    """Write the restart file. If that fails, log a warning and continue."""
    try:
        _write(_restart_file_path(config), restart_file)
    except OSError as error:
        logger.warning(
            "cannot write %s: %s; the next start is not graceful", _restart_file_path(config), error.strerror
        )


def take_restart_file(config: RouterConfig) -> RestartFile | None:
    """Read the restart file and delete it, so that it is used only once.

    Returns None if it is missing or corrupted. If a later release wrote it, this raises `Unavailable` and keeps
    the file.
    """
    path = _restart_file_path(config)
    try:
        try:
            restart_file = _decode(path, path.read_bytes(), RestartFile)
        except ValueError as error:
            logger.warning("%s: %s; this start is not graceful", path, error)
            restart_file = None
        path.unlink()
    except OSError:
        return None
    return restart_file


def _decode(path: Path, data: bytes, kind: type[T]) -> T:
    """Decode a state file. Raises `ValueError` if it is corrupted, and `Unavailable` if its format is too new."""
    try:
        if (version := msgspec.json.decode(data, type=_Versioned).format) > FORMAT:
            hint = "run the release that wrote it, or move it aside"
            raise Unavailable(f"{path} has format {version}, but this release reads {FORMAT}; {hint}")
        return msgspec.json.decode(data, type=kind)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _restart_file_path(config: RouterConfig) -> Path:
    return Path(f"{config.control_socket}.restart")


def _write(path: Path, content: msgspec.Struct) -> None:
    """Replace a file atomically, and wait until the change is on disk."""
    temporary = path.with_name(f"{path.name}.new")
    temporary.unlink(missing_ok=True)
    create_file(temporary, msgspec.json.encode(content, enc_hook=float))
    temporary.replace(path)
    sync_path(path.parent)
