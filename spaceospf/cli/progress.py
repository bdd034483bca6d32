"""Shows on standard error that a long command is working, and how far it has come.

A terminal gets a bar, which is erased at the end. A log file or a pipe gets a plain line every five seconds.
A short command shows nothing. A thread draws both, so a step that counts nothing, such as loading a scenario,
still shows its name and the time that has passed.
"""

import os
import shutil
import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Self, TextIO, TypeVar

from spaceospf.model.errors import printable
from spaceospf.model.size import format_size
from spaceospf.model.time import format_duration

T = TypeVar("T")

BYTES, SECONDS = "bytes", "seconds"

_TICK_S = 0.1
_BAR_DELAY_S = 0.5
_FIRST_LINE_S = 3.0
_LINE_INTERVAL_S = 5.0
_LOGGED_BAR_COLUMNS = 80


class Progress:
    """One step of a command. Use it with `with`. If steps are nested, the innermost one is shown.

    `total` is None while it is unknown. `unit` is `BYTES`, `SECONDS`, a plural noun, or None if nothing is counted.
    A step that `may_idle` is shown only while it advances. That suits a command that waits for its input, or
    for a pager to read its output. `idle_text` is printed once, when such a step has waited for a while.
    """

    def __init__(
        self,
        label: str,
        total: float | None = None,
        unit: str | None = None,
        may_idle: bool = False,
        idle_text: str = "",
    ) -> None:
        self.label, self.total, self.unit, self.detail = label, total, unit, ""
        self.may_idle, self.idle_text = may_idle or bool(idle_text), idle_text
        self.done: float = 0
        self.started = self.advanced_at = time.monotonic()

    def __enter__(self) -> Self:
        _display.add(self)
        return self

    def __exit__(self, *_: object) -> None:
        _display.remove(self)

    def advance(self, amount: float = 1) -> None:
        self.update(self.done + amount, self.total)

    def update(self, done: float, total: float | None) -> None:
        """Set how much is done, and the total. This can be the `progress` callback of a `BundleClient`."""
        self.done, self.total, self.advanced_at = done, total, time.monotonic()

    def log(self) -> None:
        """Write the bar as a line at once, unless a terminal shows it. A script can then follow each run of a study."""
        if not _is_foreground_terminal():
            with hidden(sys.stderr), suppress(OSError):
                _write(self.bar(_LOGGED_BAR_COLUMNS) + "\n")

    def counting(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            yield item
            self.advance()

    def line(self) -> str:
        """Describe the step, as in "simulating: 5 min of 20 min, 25% [8 s]"."""
        parts = [self._amounts()] if self.unit else []
        parts += [f"{self.done / self.total:.0%}"] if self.total else []
        text = ", ".join(filter(None, [*parts, self.detail]))
        elapsed = format_duration(round(time.monotonic() - self.started))
        return printable(f"{self.label}{': ' * bool(text)}{text} [{elapsed}]")

    def bar(self, width: int) -> str:
        from tqdm import tqdm

        if not self.total or self.done > self.total:
            return self.line()[:width]
        amounts = ", ".join(filter(None, [self._amounts(), self.detail]))
        layout = "{desc}: {percentage:3.0f}%|{bar}| {unit} [{elapsed}<{remaining}]"
        is_ascii = not (sys.stderr.encoding or "").lower().startswith("utf")
        elapsed_s = time.monotonic() - self.started
        bar: str = tqdm.format_meter(
            self.done,
            self.total,
            elapsed_s,
            width,
            printable(self.label),
            is_ascii,
            amounts,
            bar_format=layout,
        )
        return bar

    def _amounts(self) -> str:
        amounts = [self.done, self.total] if self.total else [self.done]
        if self.unit == BYTES:
            return " of ".join(format_size(int(each)) for each in amounts)
        if self.unit == SECONDS:
            return " of ".join(map(format_duration, amounts))
        return "/".join(f"{each:,.0f}" for each in amounts) + f" {self.unit}"


class _Display:
    """The steps in progress, and the thread that shows them. Its times run on from one step to the next."""

    def __init__(self) -> None:
        self._steps: list[Progress] = []
        self._lock, self._stopping = threading.RLock(), threading.Event()
        self._thread: threading.Thread | None = None
        self._bar = ""
        self._bar_due: float | None = None
        self._line_due = 0.0

    def add(self, step: Progress) -> None:
        with self._lock:
            self._steps.append(step)
            if self._bar_due is None:
                now = time.monotonic()
                self._bar_due, self._line_due = now + _BAR_DELAY_S, now + _FIRST_LINE_S
        self.start()

    def remove(self, step: Progress) -> None:
        with self._lock:
            self._steps.remove(step)
            self._erase()
        if not self._steps:
            self.stop()

    def start(self) -> None:
        if self._steps and not self._thread:
            self._stopping.clear()
            self._thread = threading.Thread(target=self._run, name="progress", daemon=True)
            self._thread.start()

    def stop(self) -> None:
        if self._thread:
            self._stopping.set()
            self._thread.join()
            self._thread = None

    def forget(self) -> None:
        """In a forked process, leave the display to the parent."""
        self._steps, self._bar, self._lock = [], "", threading.RLock()

    @contextmanager
    def hidden(self, stream: TextIO) -> Iterator[None]:
        with self._lock:
            if self._bar and stream.isatty():
                self._erase()
            yield
            if stream is sys.stderr:
                self._line_due = max(self._line_due, time.monotonic() + _LINE_INTERVAL_S)

    def _run(self) -> None:
        # Progress that cannot be written must not end the command.
        with suppress(OSError, ValueError):
            while True:
                with self._lock:
                    now = time.monotonic()
                    if self._steps and now >= self._steps[-1].started + _TICK_S:
                        self._show(self._steps[-1], now)
                if self._stopping.wait(_TICK_S):
                    return

    def _show(self, step: Progress, now: float) -> None:
        if step.may_idle and (not step.done or now > step.advanced_at + _BAR_DELAY_S):
            self._erase()
            self._bar_due = now + 2 * _BAR_DELAY_S
            self._line_due = max(self._line_due, self._bar_due)
            if step.idle_text and now > step.advanced_at + _FIRST_LINE_S:
                _write(f"{printable(step.idle_text)}\n")
                step.idle_text = ""
        elif _is_foreground_terminal():
            if now >= (self._bar_due or 0) and (bar := step.bar(_columns() - 1)) != self._bar:
                _write("\r" + bar.ljust(len(self._bar)))
                self._bar = bar
        elif now >= self._line_due:
            self._line_due, self._bar = now + _LINE_INTERVAL_S, ""
            _write(step.line() + "\n")

    def _erase(self) -> None:
        if self._bar:
            _write("\r" + " " * len(self._bar) + "\r")
            self._bar = ""


def _write(text: str) -> None:
    sys.stderr.write(text)
    sys.stderr.flush()


def _columns() -> int:
    return os.get_terminal_size(sys.stderr.fileno()).columns or shutil.get_terminal_size().columns


def _is_foreground_terminal() -> bool:
    """A background job draws no bar, which would overwrite the shell's prompt."""
    if not sys.stderr.isatty():
        return False
    try:
        return os.tcgetpgrp(sys.stderr.fileno()) == os.getpgrp()
    except (OSError, AttributeError):  # It is not our controlling terminal, or the system has no job control.
        return True


def hidden(stream: TextIO) -> AbstractContextManager[None]:
    """Erase the bar while a block prints to `stream`. A message on standard error delays the next line."""
    return _display.hidden(stream)


_display = _Display()
if hasattr(os, "register_at_fork"):
    # The lab and the studies fork, which is unsafe while another thread runs.
    os.register_at_fork(before=_display.stop, after_in_parent=_display.start, after_in_child=_display.forget)
