"""Check that an accepted configuration also runs, as two connected routers numbered OWN and FAR."""

from contextlib import suppress

from spaceospf.dtn.origination import Request
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError
from spaceospf.node.config import load_config
from spaceospf.node.node import Node
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, run, show
from tools.faults.fuzz.files import write_input

_TURNS, _TURN_S = 14, 0.5

_SPACE = """router_id = OWN
name = "rOWN"
address = "fd00::OWN"
grace_period = 60
[trajectory.kepler]
epoch = 2026-04-28
semi_major_axis_km = 8000
eccentricity = 0.01
inclination_deg = 50
true_anomaly_deg = OWN
[routing]
snapshots = "merged"
weights = { update = 1, connectivity = 1, metric = 1 }
guard = 3
settle = 3
max_stability_period = 600
max_tuples = 80
lsas_threshold = 128
[[interface]]
name = "eth0"
kind = "space"
area = "1:3"
hello_interval = 1
dead_interval = 4
idle_interval = 10
retransmit_interval = 2
instance = 0
member_from = 2026-04-27T00:00:00Z
member_until = 2026-04-29T00:00:00Z
key = [{ id = 1, secret = "not a real one", send_from = 2026-04-27T00:00:00Z, accept_until = 2026-04-29T00:00:00Z }]
neighbor = [{ router_id = FAR, polar_cutoff_deg = 70, max_range_km = 9000, rate_bps = 1e5, power_w = 2 }]
[dtn]
node = OWN
quota = 100000
largest_bundle = 50000
max_routes = 3
confidence = 0.8
retry = 1
peer = [{ node = FAR, protocol = "ltp", address = "[::1]:1113", rate_bps = 1e5, delay = 0.5, datagram = 400 }]
"""
_GATEWAY = """router_id = OWN
address = "fd00::OWN"
gateway = { metric = 20, hold = 10 }
[[interface]]
name = "eth0"
kind = "space"
[[interface.neighbor]]
router_id = FAR
directed = true
link_local = "fe80::FAR"
contact = [{ start = 2026-04-27T00:00:00Z, end = 2026-04-29T00:00:00Z, delay = 0.25, rate_bps = 1e6, error_rate = 0.1 }]
[[interface]]
name = "eth1"
network = "broadcast"
priority = 1
hello_interval = 1
dead_interval = 2
retransmit_interval = 1
cost = 10
"""
_TRAJECTORIES = [
    "site = { lat_deg = 1.5, lon_deg = OWN, altitude_km = 5, min_elevation_deg = 0 }",
    "sgp4 = { epoch = 2026-04-28, mean_motion_rev_day = 14.3, eccentricity = 0.001, inclination_deg = 86,"
    " raan_deg = 1, arg_periapsis_deg = 9, mean_anomaly_deg = OWN, bstar = 1e-5 }",
    "states.segments = [[[1777334000, 9000, OWN, 0, 0, 1.5, 0], [1777335000, 9000, 1500, OWN, 0, 1.5, 0]]]",
]


def devices(node: Node) -> list[str]:
    return list(dict.fromkeys(interface.name for interface in node.config.interface))


def _boot(data: bytes, number: int, store: MemoryStore) -> Node:
    data = data.replace(b"OWN", b"%d" % number).replace(b"FAR", b"%d" % (3 - number))
    node = Node(load_config(write_input(data, names_files=True)), START, store=store)
    for name in devices(node):
        node.interface_up(START, name, f"fe80::{number}", 1500, (f"fd0{number}::/64",))
    return node


def _converse(data: bytes) -> None:
    with suppress(InputError):
        stores = {number: MemoryStore() for number in (1, 2)}
        nodes = {number: _boot(data, number, store) for number, store in stores.items()}
        for _ in range(_TURNS):
            for number, node in nodes.items():
                run(node, _TURN_S)
                far = nodes[3 - number]
                for name, destination, packet in node.datagrams():
                    if name in devices(far):
                        far.receive(far.now, name, f"fe80::{number}", destination, packet)
        show(nodes[1])
        if agent := nodes[1].dtn:
            agent.send(convert("fuzz", {"to": "ipn:2.1"}, Request), bytes(900), lambda _: None)
            while batch := agent.next_batch():
                agent.batch_written(stores[1].write(batch))
        nodes[1].prepare_restart(nodes[1].now)
        run(nodes[1], 3)


def _seeds() -> list[bytes]:
    head = 'router_id = OWN\ninterface = [{ name = "eth0", kind = "space" }]\n'
    return [
        text.encode()
        for text in (_SPACE, _GATEWAY, *(f"{head}trajectory.{each}\n" for each in _TRAJECTORIES))
    ]


TARGETS: dict[str, Target] = {"configured": (_converse, _seeds)}
