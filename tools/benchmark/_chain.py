"""Chains of routers in the lab, and iperf3 and ping across them."""

import json
import os
import re
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tools.benchmark.figures import Missing

DELAY_S = 0.001


def write_chain(folder: Path, rates_bps: Sequence[float], tables: str = "") -> Path:
    """Write a scenario in which routers r0, r1 and so on are joined by links of these rates."""
    contacts = [
        {"from": f"r{a}", "to": f"r{b}", "start": 0, "end": 86400, "delay": DELAY_S, "rate": rate}
        for hop, rate in enumerate(rates_bps)
        for a, b in ((hop, hop + 1), (hop + 1, hop))
    ]
    (folder / "chain.json").write_text(json.dumps({"contacts": contacts}))
    (file := folder / "chain.toml").write_text(f'plan = "chain.json"\n{tables}')
    return file


class Lab:
    def __init__(self) -> None:
        self._environment = os.environ | {"SPACEOSPF_LAB": uuid.uuid4().hex}

    def start(self, *arguments: object) -> "subprocess.Popen[str]":
        command = [sys.executable, "-m", "spaceospf", "lab", *map(str, arguments)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=self._environment)

    def run(self, *arguments: object) -> str:
        process = self.start(*arguments)
        output = process.communicate()[0]
        if process.returncode:
            raise RuntimeError(f"`lab {' '.join(map(str, arguments))}` failed: {output}")
        return output

    def start_iperf(self, source: str, target: str, port: int, *options: object) -> "subprocess.Popen[str]":
        self.run("exec", target, "--", "iperf3", "--server", "--daemon", "--one-off", "--port", port)
        return self.start(
            "exec", source, "--", "iperf3", "--client", target, "--port", port, "--json", *options
        )

    def round_trips(self, source: str, target: str, count: int) -> list[float]:
        output = self.run("exec", source, "--", "ping", "-c", count, "-i", 0.05, target)
        return [float(time) / 1000 for time in re.findall(r"time=([\d.]+) ms", output)]

    def adjacencies_lost(self, *routers: str) -> int:
        return sum(self.run("logs", router).count("Full -> ") for router in routers)


@contextmanager
def lab_up(scenario: Path, *options: object) -> Iterator[Lab]:
    if not (shutil.which("iperf3") and shutil.which("ping")):
        raise Missing("iperf3 or ping is not installed")
    lab = Lab()
    try:
        lab.run("up", scenario, *options)
        yield lab
    finally:
        lab.run("down")


def summary(iperf: "subprocess.Popen[str]") -> Any:
    result: dict[str, Any] = json.loads(iperf.communicate()[0])
    if "error" in result:
        raise RuntimeError(f"iperf3 failed: {result['error']}")
    return result["end"]


def received_bps(iperf: "subprocess.Popen[str]") -> float:
    return float(summary(iperf)["sum_received"]["bits_per_second"])
