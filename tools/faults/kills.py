"""Sends bundles through three daemons while killing them at random, and counts what is lost or repeated.

With --full-disk each store is on a small file system of its own, which something else keeps filling up.
It runs in namespaces of its own, so it needs no root and touches only its own loopback.
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from spaceospf import Unavailable
from spaceospf.bundles import BundleClient
from spaceospf.daemon.control.client.sync import ask

ROLES = {1: "sender", 2: "relay", 3: "receiver"}
INSIDE = "SPACEOSPF_KILLS_INSIDE"


class Trial:
    def __init__(self, folder, options):
        self.folder, self.options, self.dice = folder, options, random.Random(options.seed)
        self.processes, self.counts = {}, Counter()
        self.acknowledged, self.received, self.confirmed = {}, {}, set()
        self.is_calm = False
        for number in ROLES:
            (folder / str(number)).mkdir()
            if options.full_disk:
                subprocess.run(
                    ["mount", "-t", "tmpfs", "-o", "size=4m", "disk", folder / str(number)], check=True
                )
            peers = (
                f'{{ node = {far}, protocol = "{options.protocol}", address = "[::1]:{4000 + far}", '
                f"rate_bps = 1e8, default = {json.dumps(far > number)} }}"
                for far in ROLES
                if abs(far - number) == 1
            )
            (folder / f"{number}.toml").write_text(f"""
                control_socket = "{number}.socket"
                state_dir = "{number}"
                [dtn]
                node = {number}
                retry = 0.1
                listen = [{{ protocol = "{options.protocol}", address = "[::1]:{4000 + number}" }}]
                peer = [{", ".join(peers)}]
            """)

    async def start(self, number):
        command = ["-m", "spaceospf", "daemon", "--config", self.folder / f"{number}.toml"]
        with (self.folder / f"{number}.log").open("a") as log:
            self.processes[number] = process = await asyncio.create_subprocess_exec(
                sys.executable, *command, stderr=log
            )
        while True:
            with contextlib.suppress(Unavailable):
                async with self.client(number):
                    return
            if process.returncode is not None:
                sys.exit(
                    f"the {ROLES[number]} did not start:\n{(self.folder / f'{number}.log').read_text()[-2000:]}"
                )
            await asyncio.sleep(0.02)

    def client(self, number):
        return BundleClient(self.folder / f"{number}.socket")

    async def kill(self, number):
        for _ in range(-(-self.options.kills // len(ROLES))):
            await asyncio.sleep(self.dice.uniform(0, 1.2))
            self.processes[number].kill()
            await self.processes[number].wait()
            self.counts["kills"] += 1
            await self.start(number)

    async def send(self):
        while not self.is_calm:
            with contextlib.suppress(Unavailable):
                async with self.client(1) as client:
                    while client.is_connected and not self.is_calm:
                        payload = self.dice.randbytes(self.dice.choice([100, 1000, 1000, 20_000, 100_000]))
                        try:
                            self.acknowledged[(await client.send("ipn:3.1", payload, custody=True)).id] = (
                                hash(payload)
                            )
                        except Unavailable as error:
                            self.counts["refused"] += "no space" in str(error)
                        await asyncio.sleep(0.02)
            await asyncio.sleep(0.02)

    async def receive(self):
        while True:
            with contextlib.suppress(Unavailable):
                async with self.client(3) as client:
                    while True:
                        bundle = await client.receive("ipn:3.1")
                        self.counts["delivered_after_confirmation"] += bundle.id in self.confirmed
                        self.received[bundle.id] = hash(bundle.payload)
                        await client.confirm(bundle)
                        self.confirmed.add(bundle.id)
            await asyncio.sleep(0.02)

    async def fill(self, number):
        filler = self.folder / str(number) / "filler"
        while not self.is_calm:
            await asyncio.sleep(self.dice.uniform(0, 2))
            with contextlib.suppress(OSError), filler.open("wb", buffering=0) as file:
                for _ in range(2000):
                    file.write(bytes(4096))
            self.counts["disks_filled"] += 1
            await asyncio.sleep(self.dice.uniform(0, 2))
            filler.unlink(missing_ok=True)

    async def run(self):
        await asyncio.gather(*map(self.start, ROLES))
        receiver = asyncio.create_task(self.receive())
        trouble = asyncio.gather(
            self.send(), self.send(), *map(self.fill, ROLES if self.options.full_disk else ())
        )
        await asyncio.gather(*map(self.kill, ROLES))
        self.is_calm = True
        await trouble
        seen, idle_s = 0, 0.0
        while self.acknowledged.keys() - self.received.keys() and idle_s < 20:
            await asyncio.sleep(0.1)
            seen, idle_s = len(self.received), (idle_s + 0.1) * (seen == len(self.received))
        await asyncio.sleep(1)  # Wait, so that a duplicate delivery would be seen.
        receiver.cancel()
        for number in ROLES if self.acknowledged.keys() - self.received.keys() else ():
            rows = ask(str(self.folder / f"{number}.socket"), {"command": "show", "what": "bundles"})
            files = {path.name: path.stat().st_size for path in (self.folder / str(number)).iterdir()}
            print(ROLES[number], Counter(row["why"] for row in rows), files, file=sys.stderr)
        for process in self.processes.values():
            process.terminate()
            await process.wait()
        logs = "".join(path.read_text() for path in self.folder.glob("*.log"))
        return {
            **self.counts,
            "acknowledged": len(self.acknowledged),
            "lost": sum(self.received.get(name) != digest for name, digest in self.acknowledged.items()),
            "tracebacks": logs.count("Traceback"),
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=102)
    parser.add_argument("--protocol", choices=["tcp", "ltp", "udp"], default="tcp")
    parser.add_argument("--full-disk", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--folder", help="where the stores go; by default the temporary folder")
    options = parser.parse_args()
    if INSIDE in os.environ:
        subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
        result = asyncio.run(Trial(Path(os.environ[INSIDE]), options).run())
        print(json.dumps(result))
        return bool(result["lost"] or result["delivered_after_confirmation"] or result["tracebacks"])
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        command = ["unshare", "-Urmnpf", "--kill-child", sys.executable, *sys.argv]
        return subprocess.run(command, env=os.environ | {INSIDE: folder}).returncode


if __name__ == "__main__":
    sys.exit(main())
