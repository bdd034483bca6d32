"""One measured comparison, and how it is printed."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from statistics import median


class Missing(Exception):
    """A peer, or something else that a benchmark needs, is not installed."""


@dataclass(frozen=True, slots=True)
class Figure:
    """One comparison. `ours` and `theirs` hold a sample for each repeat; without a peer, `theirs` is empty.

    The two sides are measured alternately. The target is a ratio of ours to theirs (`at_most` or `at_least`),
    or an absolute `limit` on ours.
    """

    work: str
    unit: str
    ours: Sequence[float]
    peer: str = ""
    theirs: Sequence[float] = ()
    at_most: float | None = None
    at_least: float | None = None
    limit: float | None = None

    @property
    def ratio(self) -> float | None:
        return median(self.ours) / median(self.theirs) if self.theirs and median(self.theirs) else None

    @property
    def target(self) -> str:
        parts = (
            self.at_most is not None and f"ratio ≤ {self.at_most:g}",
            self.at_least is not None and f"ratio ≥ {self.at_least:g}",
            self.limit is not None and f"≤ {self.limit:g} {self.unit}".strip(),
        )
        return ", ".join(filter(None, parts))

    @property
    def is_met(self) -> bool:
        ours, theirs = median(self.ours), median(self.theirs or [0])
        return (
            (self.at_most is None or ours <= self.at_most * theirs)
            and (self.at_least is None or ours >= self.at_least * theirs)
            and (self.limit is None or ours <= self.limit)
        )

    def row(self) -> str:
        ratio = "" if self.ratio is None else _number(self.ratio)
        if self.ratio and len(self.ours) == len(self.theirs) > 1 and all(self.theirs):
            ratio += _range([a / b for a, b in zip(self.ours, self.theirs, strict=True)])
        theirs = f"{self.peer}: {_spread(self.theirs, self.unit)}" if self.theirs else ""
        verdict = self.target and f"{self.target}: {'met' if self.is_met else 'MISSED'}"
        return f"| {self.work} | {_spread(self.ours, self.unit)} | {theirs} | {ratio} | {verdict} |"


HEADING = "| Work | Ours | Peer | Ratio | Target |\n|---|---|---|---|---|"


def seconds(job: Callable[[], object]) -> float:
    started = time.perf_counter()
    job()
    return time.perf_counter() - started


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _range(samples: Sequence[float]) -> str:
    return f" ({_number(min(samples))} to {_number(max(samples))})" if min(samples) < max(samples) else ""


def _spread(samples: Sequence[float], unit: str) -> str:
    return f"{_number(median(samples))} {unit}".strip() + _range(samples)
