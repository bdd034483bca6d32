"""Compare the bytes that one query costs when readings are aggregated in the network, filtered, or all collected.

python tools/papers/aggregation.py [SIDE ...]     a square field of each side, up to 15
"""

import json
import sys
import tempfile
from pathlib import Path

from spaceospf.scenario.load import load_scenario
from spaceospf.sim.simulation import Simulation

SCENARIO = """
plan = "plan.json"
duration = 30
site = [{{ name = "base", body = "mars", lat_deg = 0, lon_deg = 0 }}]
query = [{{ from = "madrid", ask = "{ask}" }}]
[[field]]
name = "sensor"
base = "base"
rows = {side}
columns = {side}
synthetic = {{ temperature = [-80, -20], light = [0, 20] }}
"""
ASKS = {
    "everything": "temperature, light near mars:0,0",
    "filtered": "temperature near mars:0,0 where light < 10",
    "mean": "mean temperature near mars:0,0 where light < 10",
}
COLUMNS = ("readings_sent", "interest_bytes", "data_bytes", "ack_bytes", "bundle_bytes")


def main(sides: list[int]) -> None:
    ways = (("madrid", "base"), ("base", "madrid"))
    contacts = [{"from": a, "to": b, "start": 0, "end": 900, "delay": 1, "rate": 1e6} for a, b in ways]
    print("sensors", "query", *COLUMNS, sep="\t")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "plan.json").write_text(json.dumps({"contacts": contacts}))
        for side in sides:
            for name, ask in ASKS.items():
                (path := Path(folder, "field.toml")).write_text(SCENARIO.format(side=side, ask=ask))
                counted = Simulation(load_scenario(path)).finish()["diffusion"]
                print(side * side, name, *(counted[column] for column in COLUMNS), sep="\t")


if __name__ == "__main__":
    main([int(side) for side in sys.argv[1:]] or [5, 10])
