"""A network of bundle agents in memory, in virtual time. Node n is at [fd00::n], and listens for every CLA."""

import random
from collections import defaultdict
from heapq import heappop, heappush
from itertools import count

from spaceospf.dtn.actions import ClaAddress, Close, Connect, Send, Write
from spaceospf.dtn.config import PORTS
from spaceospf.dtn.contact_plan import static_links
from spaceospf.dtn.origination import Request
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.bundle import Bundle
from spaceospf.dtn.wire.eid import Eid
from spaceospf.formats.toml import convert
from spaceospf.model.contact import Contact, ContactPlan
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from spaceospf.node.show import views

START = 1_800_000_000.0


def peer(number, protocol="ltp", **keys):
    return {"node": number, "protocol": protocol, "address": f"[fd00::{number}]:{PORTS[protocol]}", **keys}


def noise(size):
    return random.Random(size).randbytes(size)


def both_ways(a, b, start, end, rate=1e6, delay=0.0):
    return [Contact(str(x), str(y), start, end, delay, rate) for x, y in ((a, b), (b, a))]


class Net:
    """The network. `drops(sender, receiver, data)` loses datagrams. `datagrams` and `written` record traffic."""

    def __init__(self, contacts=(), delay=0.01, seed=0, start=START):
        self.start = self.now = start
        self.plan, self.delay, self.random = ContactPlan(tuple(contacts)), delay, random.Random(seed)
        self.nodes, self.configs, self.disks, self.stuck_disks = {}, {}, defaultdict(MemoryStore), set()
        self.datagrams, self.written, self.inbox, self.log = [], defaultdict(bytes), defaultdict(list), []
        self.drops = lambda *_: False
        self._queue, self._serial, self._wakes, self._ends, self._endpoints = [], count(), {}, {}, []

    @classmethod
    def planned(cls, contacts, protocol="ltp", keys=None, peer_keys=None, **options):
        """Create an agent for each node of a plan, with each of its neighbors as a peer."""
        net = cls(contacts, **options)
        for name in net.plan.nodes:
            ends = {
                end
                for c in contacts
                if name in (c.source, c.destination)
                for end in (c.source, c.destination)
            }
            peers = [peer(int(end), protocol, **peer_keys or {}) for end in sorted(ends - {name})]
            net.add(int(name), peer=peers, **(keys or {}).get(int(name), {}))
        return net

    def add(self, number, name=None, **dtn):
        self.configs[number] = convert("test", {"name": name, "dtn": {"node": number, **dtn}}, RouterConfig)
        self.boot(number)

    def boot(self, number):
        plan, seed = static_links(self.plan, self.start), self.random.getrandbits(32)
        self.nodes[number] = Node(
            self.configs[number], self.now, store=self.disks[number], plan=plan, seed=seed
        )
        self._wakes[number] = None
        for endpoint in [each for owner, each in self._endpoints if owner == number]:
            self._take(number, endpoint)
        self.call(number, lambda _: None)

    def crash(self, number):
        del self.nodes[number]
        for end in [end for end in self._ends if end[0] == number]:
            self._close_stream(end)

    def call(self, number, action):
        if node := self.nodes.get(number):
            node.set_time(self.now)
            result = action(node.dtn)
            self._serve(number, node)
            return result
        return None

    def send(self, number, to, payload=b"hello", **options):
        """Send a bundle. The list that is returned gets its metadata once it is stored, or None if it is refused."""
        answers, request = [], convert("test", {"to": to, **options}, Request)
        self.call(number, lambda agent: agent.send(request, payload, answers.append))
        return answers

    def inject(self, number, data):
        self.call(
            number, lambda agent: agent.receive_datagram("udp", ClaAddress("fd00::99", 4556), bytes(data))
        )

    def listen(self, number, endpoint):
        """Receive on an endpoint, and return a list that gets each payload. `times` gives their arrival times."""
        self._endpoints.append((number, endpoint))
        self._take(number, endpoint)
        return self.inbox[endpoint]

    def run_to(self, seconds):
        while self._queue and self._queue[0][0] <= self.start + seconds:
            self.now, _, action = heappop(self._queue)
            action()
        self.now = max(self.now, self.start + seconds)

    def show(self, number, what="bundles"):
        return self.call(number, lambda _: views.VIEWS[what](self.nodes[number]))

    def counter(self, number, name):
        return self.nodes[number].log.counters[name]

    def bundles(self, sender, receiver):
        """Return the bundles that were sent over UDP."""
        return [
            Bundle.decode(data)
            for _, a, b, kind, data in self.datagrams
            if (a, b, kind) == (sender, receiver, "udp")
        ]

    def times(self, endpoint):
        return self.inbox[endpoint, "times"]

    def _take(self, number, endpoint):
        node = self.nodes[number]

        def confirm(agent, taken):
            if self.nodes[number] is node:
                payload = bytes(taken.payload)
                agent.confirm(taken.adu, lambda: record(taken, payload))
                self._take(number, endpoint)

        def record(taken, payload):
            self.inbox[endpoint].append(payload)
            self.times(endpoint).append(taken.adu.arrived - self.start)

        def handler(taken):
            self._at(self.now, lambda: self.call(number, lambda agent: confirm(agent, taken)))

        node.dtn.take(Eid.parse(endpoint), handler)

    def _at(self, time, action):
        heappush(self._queue, (time, next(self._serial), action))

    def _serve(self, number, node):
        agent = node.dtn
        while number not in self.stuck_disks and (batch := agent.next_batch()):
            agent.batch_written(self.disks[number].write(batch))
        for action in agent.take_actions():
            self._run_action(number, action)
        self.log += (f"{number}: {entry.text}" for entry in node.log_entries())
        if (wake := node.next_timer()) != self._wakes[number] and wake < float("inf"):
            self._wakes[number] = wake
            self._at(max(wake, self.now), lambda: self._wake(number, node, wake))

    def _wake(self, number, node, wake):
        if self.nodes.get(number) is node and self._wakes[number] == wake:
            self._wakes[number] = None
            node.handle_timer(self.now)
            self._serve(number, node)

    def _link_delay(self, a, b):
        """Return the delay of a link, or None if the link is in the plan and is down."""
        contacts = [c for c in self.plan.contacts if (c.source, c.destination) == (str(a), str(b))]
        up = [c for c in contacts if c.start <= self.now - self.start <= c.end]
        return max(up[0].delay, self.delay) if up else None if contacts else self.delay

    def _run_action(self, number, action):
        match action:
            case Send(protocol, address, data):
                far, source = int(address.host[6:]), ClaAddress(f"fd00::{number}", address.port)
                self.datagrams.append((self.now - self.start, number, far, protocol, data))
                if (delay := self._link_delay(number, far)) is not None and not self.drops(number, far, data):
                    self._later(delay, far, lambda agent: agent.receive_datagram(protocol, source, data))
            case Connect(stream, address):
                far, source = int(address.host[6:]), ClaAddress(f"fd00::{number}", 50000)
                if far in self.nodes and self._link_delay(number, far) is not None:
                    other = (far, self.call(far, lambda agent: agent.accept_stream(source)))
                    self._ends[number, stream], self._ends[other] = other, (number, stream)
                else:
                    self._later(
                        self.delay,
                        number,
                        lambda agent: agent.stream_closed(stream, "Connection refused"),
                        True,
                    )
            case Write(stream, data):
                self.written[number, stream] += data
                if (other := self._ends.get((number, stream))) and self._link_delay(
                    number, other[0]
                ) is not None:
                    self._later(
                        self.delay, other[0], lambda agent: agent.receive_stream(other[1], data), True
                    )
            case Close(stream):
                self._close_stream((number, stream))

    def _close_stream(self, end):
        if other := self._ends.pop(end, None):
            del self._ends[other]
            self._later(
                self.delay,
                other[0],
                lambda agent: agent.stream_closed(other[1], "it closed the connection"),
                True,
            )

    def _later(self, delay, number, action, same_instance=False):
        node = self.nodes.get(number)
        self._at(
            self.now + delay,
            lambda: (same_instance and self.nodes.get(number) is not node) or self.call(number, action),
        )
