"""A `Node` of the release 213a472 in a process of its own, so that a `Pump` can run it beside today's."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

SERVER = """
import pickle, sys, tomllib
from spaceospf.formats.settings import convert
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node

text, now = pickle.load(sys.stdin.buffer)
node = Node(convert("test", tomllib.loads(text), RouterConfig), now)
while True:
    routes = {prefix: hop.neighbor for prefix, hop in node.routes.items()}
    datagrams, log = [tuple(each) for each in node.datagrams()], [each.text for each in node.log_entries()]
    pickle.dump((node.next_timer(), datagrams, log, routes, list(node.ospf.devices)), sys.stdout.buffer)
    sys.stdout.flush()
    try:
        method, *arguments = pickle.load(sys.stdin.buffer)
    except EOFError:
        break
    getattr(node, method)(*arguments)
"""


class ReleasedNode:
    """`tree` is the folder in which the release is unpacked."""

    def __init__(self, tree, config_text, now):
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self._process = subprocess.Popen([sys.executable, "-c", SERVER], cwd=tree, **pipes)
        self._datagrams, self._log = [], []
        self._call(config_text, now)

    def _call(self, *message):
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
        self._next_timer, datagrams, log, routes, devices = pickle.load(self._process.stdout)
        self._datagrams += datagrams
        self._log += [SimpleNamespace(text=text) for text in log]
        self.routes = {prefix: SimpleNamespace(neighbor=neighbor) for prefix, neighbor in routes.items()}
        self.ospf = SimpleNamespace(devices=devices)

    def __getattr__(self, method):
        return lambda *arguments: self._call(method, *arguments)

    def next_timer(self):
        return self._next_timer

    def datagrams(self):
        taken, self._datagrams = self._datagrams, []
        return taken

    def log_entries(self):
        taken, self._log = self._log, []
        return taken

    def close(self):
        self._process.communicate()
