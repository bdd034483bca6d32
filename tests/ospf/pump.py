"""Nodes connected in memory, for tests that need to inspect, drop or forge single packets."""

import tomllib
from heapq import heappop, heappush
from itertools import count

from spaceospf.formats.toml import convert
from spaceospf.model.time import format_instant
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.ospf.wire.packets import ALL_D_ROUTERS, ALL_SPF_ROUTERS, Packet, end_of_lls

START = 1_777_334_400.0


def planned(number, neighbors, routing=""):
    """The configuration of a space router. `neighbors` maps each router ID to the (start, end) of its contacts."""
    text = f'router_id = {number}\naddress = "fd00::{number}"\n[routing]\n{routing}\n'
    text += '[[interface]]\nname = "eth0"\nkind = "space"\n'
    for neighbor, windows in neighbors.items():
        text += f"[[interface.neighbor]]\nrouter_id = {neighbor}\n"
        for start, end in windows:
            times = f"start = {format_instant(START + start)}\nend = {format_instant(START + end)}"
            text += f"[[interface.neighbor.contact]]\n{times}\ndelay = 0.01\n"
    return text


class Pump:
    """Runs routers with IDs from 1 in virtual time. `passes(sender, receiver, packet)` decides what is delivered.

    A wire connects each device of one router to the device with the same name on the other.
    """

    def __init__(self, configs, wires, mtu=1500):
        self.now, self.nodes, self.sent, self.log, self.raw = START, {}, [], [], []
        self.passes = lambda sender, receiver, packet: True
        self.delay_s = 0.01
        self._configs, self._mtu = configs, mtu
        self._wires = {direction for wire in wires for direction in (wire, wire[::-1])}
        self._queue, self._serial = [], count()
        for number in range(1, len(configs) + 1):
            self.boot(number)

    def config(self, text):
        return convert("test", tomllib.loads(text), RouterConfig)

    def boot(self, number, restart=None):
        config = self.config(self._configs[number - 1])
        self.nodes[number] = Node(config, self.now, restart=restart, sequence=int(self.now * 2**32))
        for device in self.nodes[number].ospf.devices:
            self.nodes[number].interface_up(self.now, device, self.address(number, device), self._mtu)

    def address(self, number, device):
        return f"fe80::{number}"

    def run_until(self, seconds):
        while True:
            for number, node in self.nodes.items():
                self._collect(number, node)
            timer, number = min((node.next_timer(), number) for number, node in self.nodes.items())
            arrival = self._queue[0][0] if self._queue else float("inf")
            if min(timer, arrival) > START + seconds:
                self.now = START + seconds
                return
            self.now = max(self.now, min(timer, arrival))
            if timer < arrival:
                self.nodes[number].handle_timer(self.now)
            else:
                _, _, receiver, device, *packet = heappop(self._queue)
                if receiver in self.nodes and device in self.nodes[receiver].ospf.devices:
                    self.nodes[receiver].receive(self.now, device, *packet)

    def step_clocks(self, step_s):
        """Step every clock, so that the packets in flight keep their delay."""
        self.now += step_s
        self._queue = [(arrival + step_s, *rest) for arrival, *rest in self._queue]
        for node in self.nodes.values():
            node.retime(self.now, step_s)

    def run_for(self, seconds):
        self.run_until(self.now - START + seconds)

    def forge(self, sender, receiver, body):
        packet = Packet(sender, self.area(receiver).id, body).encode(f"fe80::{sender}", ALL_SPF_ROUTERS)
        self.nodes[receiver].receive(self.now, "eth0", f"fe80::{sender}", ALL_SPF_ROUTERS, packet)

    def neighbor(self, number, other):
        return self.nodes[number].ospf.interfaces[0].neighbors[other]

    def states(self, number, other):
        return [str(change.state) for change in self.neighbor(number, other).history]

    def area(self, number):
        return self.nodes[number].ospf.interfaces[0].area

    def database(self, number):
        return {key: entry.lsa.header.sequence for key, entry in self.area(number).database.entries.items()}

    def bodies(self, kind, since=0, sender=None):
        matching = (p for time, p in self.sent if time >= since and sender in (None, p.router_id))
        return [packet.body for packet in matching if isinstance(packet.body, kind)]

    def _collect(self, number, node):
        self.log += [entry.text for entry in node.log_entries()]
        for device, destination, data in node.datagrams():
            packet = Packet.decode(data[: end_of_lls(data)], None, destination)
            self.raw.append((number, destination, data))
            assert len(data) + 40 <= self._mtu
            self.sent.append((self.now - START, packet))
            for sender, receiver in sorted(self._wires):
                addressed = sender == number and destination in (
                    ALL_SPF_ROUTERS,
                    ALL_D_ROUTERS,
                    f"fe80::{receiver}",
                )
                if addressed and self.passes(sender, receiver, packet):
                    arrival = (receiver, device, f"fe80::{number}", destination, data)
                    heappush(self._queue, (self.now + self.delay_s, next(self._serial), *arrival))
