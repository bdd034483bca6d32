"""Plot the throughput and the round trip of iperf3 runs, from the output of `iperf3 --json`. It needs matplotlib."""

import argparse
import json
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure


class Run(NamedTuple):
    """The sender's view of each interval. The round trip is TCP's smoothed estimate, for the first stream."""

    name: str
    times_s: list[float]
    rates_mbps: list[float]
    round_trips_ms: list[float]


def read_run(path: Path) -> Run:
    try:
        result = json.loads(path.read_bytes())
        if "error" in result:
            raise ValueError(f"iperf3 reported: {result['error']}")
        intervals = result["intervals"]
        return Run(
            path.stem,
            [float(each["sum"]["end"]) for each in intervals],
            [each["sum"]["bits_per_second"] / 1e6 for each in intervals],
            [each["streams"][0]["rtt"] / 1e3 for each in intervals],
        )
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise SystemExit(f"{path}: {error!r}; give the output of `iperf3 --json` from a TCP sender") from None


def plot(runs: list[Run], output: Path) -> None:
    figure = Figure(figsize=(7, 4), dpi=90, layout="constrained")
    rate, round_trip = figure.subplots(2, sharex=True)
    for run in runs:
        rate.plot(run.times_s, run.rates_mbps, label=run.name)
        round_trip.plot(run.times_s, run.round_trips_ms)
    rate.set(ylabel="throughput (Mbit/s)", ylim=0)
    round_trip.set(ylabel="round trip (ms)", xlabel="time (s)", ylim=0)
    rate.legend(loc="lower right")
    figure.savefig(output)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="+", type=Path, metavar="RUN.json")
    parser.add_argument("--output", type=Path, default=Path("tcp.png"), help="the image to write")
    options = parser.parse_args(arguments)
    try:
        plot([read_run(path) for path in options.runs], options.output)
    except (OSError, ValueError) as error:
        parser.error(f"--output: {error}")


if __name__ == "__main__":
    main()
