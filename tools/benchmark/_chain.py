"""Chains of routers in the lab, and iperf3 and ping across them."""

import json
import re
import shutil
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

from spaceospf.testing import Lab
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


class IperfLab(Lab):
    def __enter__(self) -> Self:
        if not (shutil.which("iperf3") and shutil.which("ping")):
            raise Missing("iperf3 or ping is not installed")
        return super().__enter__()

    def start_iperf(self, source: str, target: str, port: int, *options: object) -> "subprocess.Popen[str]":
        self.exec(target, "iperf3", "--server", "--daemon", "--one-off", "--port", port, check=True)
        client = ("iperf3", "--client", target, "--port", port, "--json", *options)
        return self.popen(source, *client, stdout=subprocess.PIPE)

    def round_trips(self, source: str, target: str, count: int) -> list[float]:
        output = self.exec(source, "ping", "-c", count, "-i", 0.05, target, check=True).stdout
        return [float(time) / 1000 for time in re.findall(r"time=([\d.]+) ms", output)]

    def adjacencies_lost(self, *routers: str) -> int:
        return sum(self.logs(router).count("Full -> ") for router in routers)


def summary(iperf: "subprocess.Popen[str]") -> Any:
    result: dict[str, Any] = json.loads(iperf.communicate()[0])
    if "error" in result:
        raise RuntimeError(f"iperf3 failed: {result['error']}")
    return result["end"]


def received_bps(iperf: "subprocess.Popen[str]") -> float:
    return float(summary(iperf)["sum_received"]["bits_per_second"])
