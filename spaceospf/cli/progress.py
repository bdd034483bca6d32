"""Shows the progress of a transfer on standard error."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

from spaceospf.cli.output import note
from spaceospf.model.size import format_size

_BAR_DELAY_S = 0.5
_LINE_INTERVAL_S = 10.0


class Progress:
    """Counts the bytes of a transfer. Use it with `with`. `total` is None while the size is unknown.

    A terminal gets a bar, which is erased at the end. A log file or a pipe gets a plain line every ten seconds.
    A short transfer shows nothing.
    """

    def __init__(self, label: str, total: int | None = None) -> None:
        self.label, self.total, self.done = label, total, 0
        self._is_terminal = sys.stderr.isatty()
        self._bar: Any = None
        self._due: float | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.hide()

    def hide(self) -> None:
        """Show nothing more until the transfer has again gone on for a while."""
        if self._bar is not None:
            self._bar.close()
        self._bar = self._due = None

    def advance(self, size: int) -> None:
        """Count `size` more bytes."""
        self.update(self.done + size, self.total)

    def update(self, done: int, total: int | None) -> None:
        """Set the bytes that are done, and the total. This can be the `progress` callback of a `BundleClient`."""
        self.done, self.total, now = done, total, time.monotonic()
        if self._bar is not None:
            self._bar.total = total
            self._bar.update(done - self._bar.n)
        elif self._due is None:
            self._due = now + (_BAR_DELAY_S if self._is_terminal else _LINE_INTERVAL_S)
        elif now >= self._due and self._is_terminal:
            self._open_bar()
        elif now >= self._due:
            self._due = now + _LINE_INTERVAL_S
            share = f" of {format_size(total)} ({done / total:.0%})" if total else ""
            note(f"{self.label}: {format_size(done)}{share}")

    @contextmanager
    def hidden(self) -> Iterator[None]:
        """Erase the bar for the duration of the block, so that lines can be printed."""
        if self._bar is not None:
            self._bar.clear()
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.refresh()

    def _open_bar(self) -> None:
        from tqdm import tqdm

        self._bar = tqdm(
            desc=self.label,
            total=self.total,
            initial=self.done,
            unit="B",
            unit_scale=True,
            file=sys.stderr,
            leave=False,
            miniters=1,
            dynamic_ncols=True,
        )
