"""Lists the files and folders to send, and checks all of them before anything is sent."""

import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from spaceospf.files.names import STATE_FOLDER, safe_parts
from spaceospf.files.pdu import MAX_FOLDER_NAME_BYTES, MAX_NAME_BYTES
from spaceospf.model.errors import InputError

_MAX_ERRORS_SHOWN = 10


@dataclass(frozen=True, slots=True)
class Source:
    """A file or folder at `path`, which the receiver will know as `name`."""

    path: str
    name: str
    size: int
    is_folder: bool


def list_sources(paths: Sequence[str], warn: Callable[[str], None]) -> list[Source]:
    """Return all the folders, with each before those inside it, and then all the files.

    A symbolic link is followed only if it is one of `paths`. Inside a folder, links and special files are skipped
    with a warning. Anything else that cannot be sent raises `InputError`.
    """
    named: dict[str, str] = {}
    for path in paths:
        name = os.path.basename(os.path.abspath(path)) if path else ""
        if not name:
            raise InputError(f'"{path}" has no name to be sent under; name the files or folders inside it')
        if name in named:
            raise InputError(f'{named[name]} and {path} would both be "{name}"; rename one of them')
        named[name] = path
    sources: list[Source] = []
    errors: list[str] = []
    pending = [(path, name) for name, path in reversed(named.items())]
    while pending:
        path, name = pending.pop()
        try:
            if (source := _examine(path, name, warn)) is None:
                continue
            sources.append(source)
            if source.is_folder:
                children = sorted(os.listdir(path), reverse=True)
                pending += [(os.path.join(path, child), f"{name}/{child}") for child in children]
        except OSError as error:
            errors.append(f"{path}: cannot be read: {error.strerror}; check the path and its permissions")
        except InputError as error:
            errors.append(f"{path}: {error}")
    if len(errors) > 1:
        for message in errors[:_MAX_ERRORS_SHOWN]:
            warn(message)
        raise InputError(f"{len(errors):,} files cannot be sent, so nothing was sent")
    if errors:
        raise InputError(errors[0])
    return sorted(sources, key=lambda source: not source.is_folder)


def _examine(path: str, name: str, warn: Callable[[str], None]) -> Source | None:
    is_inside_folder = "/" in name
    status = os.stat(path, follow_symlinks=not is_inside_folder)
    is_folder = stat.S_ISDIR(status.st_mode)
    if not is_folder and not stat.S_ISREG(status.st_mode):
        kind = "a symbolic link" if stat.S_ISLNK(status.st_mode) else "a device, pipe or socket"
        if not is_inside_folder:
            raise InputError(f"is {kind}; copy its data to a file, or use `spaceospf bundle send`")
        warn(f"{path}: skipped, because it is {kind}")
        return None
    if is_folder and name.endswith(f"/{STATE_FOLDER}"):
        warn(f"{path}: skipped, because it holds the state of `spaceospf file recv`")
        return None
    try:
        name = os.fsencode(name).decode()
    except UnicodeDecodeError:
        raise InputError("its name is not UTF-8; rename it") from None
    length, limit = len(name.encode()), MAX_FOLDER_NAME_BYTES if is_folder else MAX_NAME_BYTES
    if length > limit:
        raise InputError(
            f"its name has {length} bytes with its folders, and CFDP allows {limit}; "
            "shorten it, or send an archive"
        )
    if (safe_name := "/".join(safe_parts(name))) != name:
        warn(f'{path}: its name is not safe, so `spaceospf file recv` will save it as "{safe_name}"')
    if not is_folder:
        os.close(os.open(path, os.O_RDONLY | os.O_NONBLOCK))
    return Source(path, name, 0 if is_folder else status.st_size, is_folder)
