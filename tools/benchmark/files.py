"""`file send` to `file recv` through two daemons over TCP; beside a copy through a socket to synced files.

The times run from the start of both commands until the last file is on disk under its name.
"""

import filecmp
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from tools.benchmark._agents import Agent, calling, folder_on_disk, free_address, listening
from tools.benchmark.figures import Figure, seconds

_MODES = {"--pack": ["--pack"], "one PDU in each bundle": []}
_PATIENCE_S = 600


def run(quick: bool) -> Iterator[Figure]:
    repeats, megabytes, small_files = (1, 20, 200) if quick else (3, 2000, 20_000)
    for work, unit, amount, files, size, target in (
        (f"A file of {megabytes:,} MB", "MB/s", megabytes, 1, megabytes * 10**6, 0.5),
        (f"A folder of {small_files:,} files of 1 kB", "files/s", small_files, small_files, 1000, None),
    ):
        ours, theirs = {mode: list[float]() for mode in _MODES}, list[float]()
        with folder_on_disk() as folder:
            source = make_files(folder / "data", files, size)
            for _ in range(repeats):
                theirs.append(amount / copy(source))
                for mode, flags in _MODES.items():
                    ours[mode].append(amount / transfer(source, flags))
        for mode, flags in _MODES.items():
            peer = "tar through a socket, then sync"
            yield Figure(
                f"{work}, {mode}", unit, ours[mode], peer, theirs, at_least=target if flags else None
            )


def make_files(folder: Path, files: int, size: int) -> Path:
    folder.mkdir()
    for number in range(files):
        with (folder / str(number)).open("wb") as file:
            for start in range(0, size, 1 << 24):
                file.write(os.urandom(min(1 << 24, size - start)))
    subprocess.run(["sync", "-f", folder], check=True)
    return folder


def copy(source: Path) -> float:
    """Measure the seconds that `tar` takes through a pair of sockets, until its files are synced."""

    def work(into: Path) -> None:
        near, far = socket.socketpair()
        with near, far:
            reader = subprocess.Popen(["tar", "-xb2048", "-BC", into], stdin=far)
            subprocess.run(["tar", "-cb2048", "-C", source, "."], stdout=near, check=True)
        if reader.wait():
            raise RuntimeError("tar failed")
        subprocess.run(["sync", "-f", into], check=True)

    with folder_on_disk() as folder:
        elapsed_s = seconds(partial(work, folder))
        _check(source, folder)
        return elapsed_s


def transfer(source: Path, flags: list[str]) -> float:
    """Measure the seconds that a folder takes, and check that it arrived whole."""
    address, names = free_address(), os.listdir(source)

    def work() -> None:
        with ExitStack() as stack:
            processes = []
            for words in (
                ["send", "--socket", sender.socket, "--to", 2, source, *flags],
                ["recv", "--socket", receiver.socket, "--into", folder / "in", "--count", len(names)],
            ):
                command = [sys.executable, "-m", "spaceospf", "file", *map(str, words)]
                processes.append(stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log)))
                stack.callback(processes[-1].kill)
            if any(process.wait(_PATIENCE_S) for process in processes):
                raise RuntimeError((folder / "log").read_text()[-2000:])

    with (
        folder_on_disk() as folder,
        (folder / "log").open("w") as log,
        Agent(folder, 2, listening(address)) as receiver,
        Agent(folder, 1, calling(2, address)) as sender,
    ):
        elapsed_s = seconds(work)
        _check(source, folder / "in" / source.name)
        return elapsed_s


def _check(source: Path, arrived: Path) -> None:
    names = os.listdir(source)
    if filecmp.cmpfiles(source, arrived, names, shallow=False)[0] != names:
        raise AssertionError("the files that arrived differ from those that were sent")
