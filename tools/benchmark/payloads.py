"""One large file and many small ones, from `bundle send` through daemons on loopback to `bundle recv`.

Every file that arrives is compared with the one that was sent. The full run needs 12 GB of free disk space.
"""

import filecmp
import os
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

from spaceospf.model.size import format_size
from tools.benchmark._agents import Agent, calling, folder_on_disk, free_address, listening
from tools.benchmark._transfer import Transfer, breaking_link, copy_through_socket, transfer, write_random
from tools.benchmark.bundles import carry
from tools.benchmark.figures import Figure

_MAX_MEGABYTES, _MAX_LAG_MS = 200, 125
_BREAK_BYTES = 6_000_000
_SMALL_BYTES = 1000
_QUOTA = 'quota = "10GB"'
_COPY = "a copy through a socket to a synced file"


def run(quick: bool) -> Iterator[Figure]:
    size, count, repeats = (14_000_000, 200, 1) if quick else (2 * 10**9, 20_000, 3)
    with folder_on_disk() as folder:
        write_random(source := folder / "large", size)
        yield from direct(source, repeats)
        yield from encrypted(source)
        yield from interrupted(source)
    yield small_files(count, repeats)


def direct(source: Path, repeats: int) -> Iterator[Figure]:
    runs, copies = list[Transfer](), list[float]()
    for _ in range(repeats):
        copies.append(_copy_rate(source))
        address = free_address()
        with folder_on_disk() as folder:
            runs.append(_send(source, folder, [calling(2, address), listening(address)]))
    work, megabytes = _title(source), source.stat().st_size / 1e6
    for part, times in (
        ("from `send` to `recv`", [each.seconds for each in runs]),
        ("from daemon to daemon", [each.between_daemons_s for each in runs]),
    ):
        yield Figure(f"{work}, {part}", "MB/s", [megabytes / s for s in times], _COPY, copies, at_least=0.5)
    yield from _costs(work, runs)


def encrypted(source: Path) -> Iterator[Figure]:
    """Use TLS on both hops, and a BCB from the source to the destination."""
    relay, last = free_address(), free_address()
    with folder_on_disk() as folder:
        make_certificates = [sys.executable, "-m", "spaceospf", "cert", "1", "2", "3", "--into", str(folder)]
        subprocess.run(
            make_certificates, check=True, stdout=subprocess.DEVNULL, cwd=Path(__file__).parents[2]
        )
        (folder / "key").touch(0o600)
        (folder / "key").write_text(os.urandom(32).hex())
        rule = 'security = [{{ service = "confidentiality", role = "{}", key_file = "key" }}]'
        tls = 'tls = {{ certificate = "ipn-{0}.pem", key = "ipn-{0}.key", ca = "ca.pem" }}'
        keys = [
            f'peer = [{{ node = 2, address = "{relay}", serves = [3] }}]\n{rule.format("source")}',
            f"{listening(relay)}\n{calling(3, last)}",
            f"{listening(last)}\n{rule.format('acceptor')}",
        ]
        done = _send(source, folder, [f"{each}\n{tls.format(node)}" for node, each in enumerate(keys, 1)])
    yield from _report(source, "through a relay, with TLS and BPSec", done)


def interrupted(source: Path) -> Iterator[Figure]:
    address = free_address()
    with folder_on_disk() as folder, breaking_link(address, _BREAK_BYTES) as (link, carried):
        done = _send(source, folder, [f"{calling(2, link)}", listening(address)])
    how = f"over a link that breaks every {format_size(_BREAK_BYTES)}"
    yield from _report(source, how, done)
    size = source.stat().st_size
    yield Figure(
        f"{_title(source)}, {how}: data on the link", "MB", [sum(carried) / 1e6], "the file", [size / 1e6]
    )


def small_files(count: int, repeats: int) -> Figure:
    ours, theirs = list[float](), list[float]()
    for _ in range(repeats):
        address, names = free_address(), [str(number) for number in range(count)]
        with folder_on_disk() as folder:
            for name in names:
                (folder / name).write_bytes(os.urandom(_SMALL_BYTES))
            os.sync()
            theirs.append(carry(count, _SMALL_BYTES)[0])
            done = _carry(folder, names, [calling(2, address), listening(address)])
        ours.append(count / done.seconds)
    work = f"{count:,} files of {format_size(_SMALL_BYTES)}, from `send` to `recv`"
    return Figure(work, "bundles/s", ours, "the Python client, with no files", theirs, at_least=0.5)


def _send(source: Path, folder: Path, keys: Sequence[str]) -> Transfer:
    return _carry(folder, [str(source)], keys)


def _carry(folder: Path, names: Sequence[str], keys: Sequence[str]) -> Transfer:
    """Send files along a chain of daemons, which has one for each entry in `keys`."""
    path = [Agent(folder, node, f"{_QUOTA}\n{each}") for node, each in enumerate(keys, 1)]
    with ExitStack() as stack:
        for daemon in reversed(path):
            stack.enter_context(daemon)
        done = transfer(folder, names, path, f"ipn:{len(path)}.1")
    for name, file in zip(names, done.files, strict=True):
        if not filecmp.cmp(folder / name, file, shallow=False):
            raise AssertionError(f"{file} differs from {name}")
    return done


def _title(source: Path) -> str:
    return f"A file of {format_size(source.stat().st_size)}"


def _copy_rate(source: Path) -> float:
    with folder_on_disk() as folder:
        os.sync()
        rate = source.stat().st_size / 1e6 / copy_through_socket(source, folder / "copy")
    os.sync()
    return rate


def _report(source: Path, how: str, done: Transfer) -> Iterator[Figure]:
    work = f"{_title(source)}, {how}"
    yield Figure(work, "MB/s", [source.stat().st_size / 1e6 / done.seconds], _COPY, [_copy_rate(source)])
    yield from _costs(work, [done])


def _costs(work: str, runs: Sequence[Transfer]) -> Iterator[Figure]:
    """Give the worst of all runs."""
    relays = ["relay"] * (len(runs[0].lags_ms) - 2)
    for index, role in enumerate(["source", *relays, "destination"]):
        megabytes, lag_ms = max(r.megabytes[index] for r in runs), max(r.lags_ms[index] for r in runs)
        yield Figure(f"{work}: peak memory of the {role}", "MB", [megabytes], limit=_MAX_MEGABYTES)
        yield Figure(f"{work}: worst timer lag of the {role}", "ms", [lag_ms], limit=_MAX_LAG_MS)
    megabytes = max(each.command_megabytes for each in runs)
    yield Figure(f"{work}: peak memory of `send` and `recv`", "MB", [megabytes], limit=_MAX_MEGABYTES)
