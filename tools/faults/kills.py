"""Sends bundles through three daemons while killing them at random, and counts what is lost or repeated.

Small bundles are mixed with large ones that are fragmented, and with large ones that must be streamed whole. At the
end the stores must be empty, with no orphan file and no dead space.
With --full-disk each store is on a small file system of its own, which something else keeps filling up.
It runs in namespaces of its own, so it needs no root and touches only its own loopback.
"""

import argparse
import asyncio
import contextlib
import json
import os
import random
import sqlite3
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
DISK_MEGABYTES = 32
SMALL_SIZES = [100, 1000, 1000, 20_000, 64_000, 64_000, 300_000]
LARGE_SIZES = (4_500_000, 6_000_000)
FAULTS = (
    "lost",
    "altered",
    "delivered_after_confirmation",
    "damaged",
    "tracebacks",
    "records_left",
    "orphan_files",
    "dead_bytes",
)


class Trial:
    def __init__(self, folder, options):
        self.folder, self.options, self.dice = folder, options, random.Random(options.seed)
        self.processes, self.counts = {}, Counter()
        self.acknowledged, self.received, self.confirmed = {}, {}, set()
        self.offered, self.is_calm = set(), False
        for number in ROLES:
            (folder / str(number)).mkdir()
            if options.full_disk:
                size = f"size={DISK_MEGABYTES}m"
                subprocess.run(["mount", "-t", "tmpfs", "-o", size, "disk", folder / str(number)], check=True)
            rate_bps = 1e9 if options.protocol == "tcp" else 1e8
            peers = (
                f'{{ node = {far}, protocol = "{options.protocol}", address = "[::1]:{4000 + far}", '
                f"rate_bps = {rate_bps}, default = {json.dumps(far > number)} }}"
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
                        await self.send_one(client, "small", self.dice.choice(SMALL_SIZES))
                        await asyncio.sleep(0.02)
            await asyncio.sleep(0.02)

    async def send_large(self, kind):
        """Send each when the last has arrived, so that the backlog stays within what the links can carry."""
        while not self.is_calm:
            name = None
            with contextlib.suppress(Unavailable):
                async with self.client(1) as client:
                    name = await self.send_one(client, kind, self.dice.randint(*LARGE_SIZES))
            await asyncio.sleep(0.3)
            while name and name not in self.received and not self.is_calm:
                await asyncio.sleep(0.1)

    async def send_one(self, client, kind, size):
        payload = self.dice.randbytes(size)
        self.offered.add(hash(payload))
        try:
            sent = await client.send("ipn:3.1", payload, custody=True, fragment=kind != "whole")
        except Unavailable as error:
            self.counts["refused"] += "no space" in str(error)
            return None
        self.acknowledged[sent.id] = hash(payload)
        self.counts[kind] += 1
        return sent.id

    async def receive(self):
        while True:
            with contextlib.suppress(Unavailable):
                async with self.client(3) as client:
                    while True:
                        bundle = await client.receive("ipn:3.1")
                        self.counts["delivered_after_confirmation"] += bundle.id in self.confirmed
                        self.received[bundle.id] = hash(bundle.payload)
                        self.counts["altered"] += hash(bundle.payload) not in self.offered
                        await client.confirm(bundle)
                        self.confirmed.add(bundle.id)
            await asyncio.sleep(0.02)

    async def fill(self, number):
        filler = self.folder / str(number) / "filler"
        while not self.is_calm:
            await asyncio.sleep(self.dice.uniform(0, 2))
            with contextlib.suppress(OSError), filler.open("wb", buffering=0) as file:
                for _ in range(DISK_MEGABYTES + 1):
                    file.write(bytes(1 << 20))
            self.counts["disks_filled"] += 1
            await asyncio.sleep(self.dice.uniform(0, 2))
            filler.unlink(missing_ok=True)

    def stored(self, number):
        return ask(str(self.folder / f"{number}.socket"), {"command": "show", "what": "bundles"})

    def leftovers(self, number):
        """Compare a store's files with its database. Return its records, its orphan files and its dead bytes."""
        state = self.folder / str(number)
        with contextlib.closing(sqlite3.connect(state / "bundles.sqlite")) as database:
            rows = database.execute("SELECT file, size FROM bundles").fetchall()
        files = {path.name: path.stat().st_blocks * 512 for path in (state / "payloads").iterdir()}
        live_bytes = sum(size + 8192 for file, size in rows if file)
        orphans = files.keys() - {str(file) for file, _ in rows}
        return len(rows), len(orphans), max(0, sum(files.values()) - live_bytes)

    async def drain(self):
        """Wait until everything has arrived and the stores are empty, or until nothing has changed for 30 s."""
        last, idle_s = None, 0.0
        while idle_s < 30:
            await asyncio.sleep(0.25)
            state = (len(self.acknowledged.keys() - self.received.keys()), *map(len, map(self.stored, ROLES)))
            if not any(state):
                return
            last, idle_s = state, (idle_s + 0.25) * (state == last)
        for number, role in ROLES.items():
            files = {path.name: path.stat().st_size for path in (self.folder / str(number)).rglob("*")}
            print(role, Counter(row["why"] for row in self.stored(number)), files, file=sys.stderr)

    async def run(self):
        await asyncio.gather(*map(self.start, ROLES))
        receiver = asyncio.create_task(self.receive())
        # Over UDP most of the small bundles are fragmented already, and a large one would be thousands of fragments.
        kinds = [] if self.options.protocol == "udp" else ["fragmented", "whole"]
        trouble = asyncio.gather(
            self.send(),
            self.send(),
            *map(self.send_large, kinds if self.options.full_disk else kinds * 2),
            *map(self.fill, ROLES if self.options.full_disk else ()),
        )
        await asyncio.gather(*map(self.kill, ROLES))
        self.is_calm = True
        await trouble
        await self.drain()
        await asyncio.sleep(1)  # Wait, so that a duplicate delivery would be seen.
        receiver.cancel()
        for number, process in self.processes.items():
            # A running daemon keeps the one file that it appends to, even if no record refers to it.
            self.counts["orphan_files"] += max(0, self.leftovers(number)[1] - 1)
            process.terminate()
            await process.wait()
            names = ("records_left", "orphan_files", "dead_bytes")
            self.counts.update(dict(zip(names, self.leftovers(number), strict=True)))
        logs = "".join(path.read_text() for path in self.folder.glob("*.log"))
        if (start := logs.find("Traceback")) >= 0:
            print(logs[start : start + 3000], file=sys.stderr)
        return {
            **self.counts,
            "acknowledged": len(self.acknowledged),
            "lost": sum(self.received.get(name) != digest for name, digest in self.acknowledged.items()),
            "damaged": logs.count("is damaged"),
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
        return any(map(result.get, FAULTS))
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        command = ["unshare", "-Urmnpf", "--kill-child", sys.executable, *sys.argv]
        return subprocess.run(command, env=os.environ | {INSIDE: folder}).returncode


if __name__ == "__main__":
    sys.exit(main())
