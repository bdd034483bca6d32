"""Redistribution between colonies and space, in virtual time. Our own node takes the place of BIRD and FRR."""

import tomllib
from heapq import heappop, heappush
from itertools import count

import pytest
from msgspec.structs import replace

from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError
from spaceospf.node.config import GatewayConfig, RouterConfig
from spaceospf.node.node import Node
from spaceospf.ospf.wire.fields import PrefixEntry
from spaceospf.ospf.wire.lsa import AS_EXTERNAL, ROUTER
from spaceospf.ospf.wire.lsa_ospfv3 import EXTERNAL, ExternalLsa
from spaceospf.scenario.channel_model import ChannelModel
from spaceospf.scenario.configs import Configs
from spaceospf.scenario.load import BUILT_IN
from tests.support import plan_file, run, scenario

COLONIES = BUILT_IN["colonies"].read_text()
WEST, EAST = "fd00:a::/48", "fd00:b::/48"
LAN = '[[interface]]\nname = "colony0"\nnetwork = "broadcast"\nhello_interval = 1\ndead_interval = 4\n'


class World:
    """Space routers and their colonies.

    `lans` lists the gateways of each colony router. A router in `unplugged` is disconnected from its LAN.
    """

    def __init__(self, space, lans, **gateways):
        self.start = self.now = space.start
        self.nodes, self.unplugged = {}, set()
        self._lanes, self._queue, self._serial = ChannelModel(space).link_directions, [], count()
        self._lans = {name: {router, *sites} for router, sites in lans.items() for name in (router, *sites)}
        for number, router in enumerate(lans, 101):
            config = convert("test", tomllib.loads(f"router_id = {number}\n{LAN}"), RouterConfig)
            self._boot(router, config)
        for name, member in space.routers.items():
            own = Configs(space).for_node(member, self.now)
            if name in self._lans:
                gateway = convert("test", gateways.get(name, {}), GatewayConfig)
                own = replace(own, interface=own.interface + config.interface, gateway=gateway)
            self._boot(name, own)

    def _boot(self, name, config):
        node = self.nodes[name] = Node(config, self.now)
        for device in node.ospf.devices:
            node.interface_up(self.now, device, f"fe80::{config.router_id:x}", 1500)

    def offer(self, router, *prefixes):
        node = self.nodes[router]
        assert node.reconfigure(self.now, replace(node.config, prefixes=prefixes))

    def redistribute(self, router, prefix):
        """Originate an external route with BIRD's defaults: type 2, with a metric of 10,000."""
        node = self.nodes[router]
        node.set_time(self.now)
        originator = node.ospf.areas[0].database.originator
        originate = originator.originate
        originator.originate = lambda kind, number, body: originate(
            kind, number, bytes([body[0] | EXTERNAL]) + body[1:] if kind == ROUTER else body
        )
        node.ospf.advertise()
        node.ospf.external_database.originator.originate(
            AS_EXTERNAL, 1, ExternalLsa(PrefixEntry(prefix), 10000).encode()
        )

    def run_until(self, seconds, check=lambda: None):
        while True:
            for name, node in self.nodes.items():
                for device, destination, data in node.datagrams():
                    self._send(name, device, destination, data)
            timer, name = min((node.next_timer(), name) for name, node in self.nodes.items())
            due = min(timer, self._queue[0][0]) if self._queue else timer
            self.now = max(self.now, min(due, self.start + seconds))
            if due > self.start + seconds:
                return self
            if due == timer:
                self.nodes[name].handle_timer(self.now)
            else:
                _, _, receiver, *packet = heappop(self._queue)
                receiver.receive(self.now, *packet)
            check()

    def _send(self, sender, device, destination, data):
        number = self.nodes[sender].ospf.id
        for name, node in self.nodes.items():
            if name == sender or not (
                destination.startswith("ff") or destination == f"fe80::{node.ospf.id:x}"
            ):
                continue
            if device == "colony0":
                arrival = (
                    name in self._lans[sender] and not {name, sender} & self.unplugged and self.now + 0.001
                )
            else:
                arrival = (lane := self._lanes[number].get(node.ospf.id)) and lane.arrival(self.now)
            if arrival:
                packet = (device, f"fe80::{number:x}", destination, data)
                heappush(self._queue, (arrival, next(self._serial), node, *packet))

    def path(self, source, prefix):
        """Follow the routes as far as they lead, or up to the first repeated router."""
        names, path = {node.ospf.id: name for name, node in self.nodes.items()}, [source]
        while path[-1] not in path[:-1] and (hop := self.nodes[path[-1]].routes.get(prefix)):
            path.append(names[int(hop.address.removeprefix("fe80::"), 16)])
        return path

    def externals(self, router):
        """Return each external prefix in the router's LSDB, with a router that advertises it."""
        held = self.nodes[router].ospf.external_database.contents(ExternalLsa)
        return {(lsa.entry.prefix, key.adv_router) for key, lsa in held}

    def sequences(self, router):
        databases = self.nodes[router].ospf.databases()
        return {key: entry.lsa.header.sequence for each in databases for key, entry in each.entries.items()}


def planned(folder, links, extra=""):
    plan_file(folder, [(a, b, 0, 9000, 0.01) for a, b in links])
    return scenario(folder, f'plan = "plan.json"\n{extra}')


def line(folder, extra="", **gateways):
    space = planned(folder, [("w", "sat"), ("sat", "e")], extra)
    world = World(space, {"west": ["w"], "east": ["e"]}, **gateways)
    world.offer("west", WEST)
    world.offer("east", EAST)
    return world


def twins(folder, extra=""):
    """The western colony has two gateways."""
    space = planned(folder, [("w1", "sat"), ("w2", "sat"), ("sat", "e")], extra)
    world = World(space, {"west": ["w1", "w2"], "east": ["e"]})
    world.offer("east", EAST)
    return world


def cut(*link, at, until=9000):
    return f"[[fault]]\nat = {at}\nuntil = {until}\nlink = {list(link)}\n"


def test_handovers_change_the_path_and_no_lsa_in_a_colony(tmp_path):
    passes = [(f"sat{n % 2}", "w", 30 * n, 30 * n + 45, 0.01) for n in range(6)]
    plan_file(tmp_path, [*passes, ("sat0", "e", 0, 900, 0.01), ("sat1", "e", 0, 900, 0.01)])
    world = World(scenario(tmp_path, 'plan = "plan.json"'), {"west": ["w"], "east": ["e"]})
    world.offer("east", EAST)
    before, paths = [world.run_until(25).sequences(router) for router in ("west", "east")], set()
    world.run_until(180, lambda: paths.add(tuple(world.path("west", EAST))))
    assert paths == {("west", "w", satellite, "e", "east") for satellite in ("sat0", "sat1")}
    assert [world.sequences(router) for router in ("west", "east")] == before


def test_only_prefixes_within_to_space_leave_a_colony(tmp_path):
    world = line(tmp_path, w={"to_space": ["fd00:a::/32"]})
    world.offer("west", WEST, "fd00:99::/48", "fd00::/16")
    world.run_until(25)
    assert world.path("east", WEST) == ["east", "e", "sat", "w", "west"]
    for kept in ("fd00:99::/48", "fd00::/16"):
        assert world.path("w", kept) == ["w", "west"] and world.path("sat", kept) == ["sat"]


def test_only_prefixes_within_to_colony_enter_a_colony_and_a_reload_changes_them(tmp_path):
    world = line(tmp_path, w={"to_colony": [EAST]}).run_until(25)
    assert {prefix for prefix, _ in world.externals("west")} == {EAST}
    assert world.path("w", WEST) == ["w", "west"]

    gateway = world.nodes["w"]
    assert gateway.reconfigure(world.now, replace(gateway.config, gateway=GatewayConfig(to_colony=())))
    assert world.run_until(28).externals("west") == set()
    assert world.path("w", EAST) == ["w", "sat", "e", "east"]


def test_a_withdrawn_prefix_leaves_space_at_once_and_the_far_colony_after_the_hold(tmp_path):
    world = line(tmp_path).run_until(30)
    world.offer("east")
    assert world.run_until(32).path("sat", EAST) == ["sat"]
    assert world.run_until(39).path("west", EAST) == ["west", "w"]
    assert world.run_until(42).path("west", EAST) == ["west"]
    world.offer("east", EAST)
    assert world.run_until(50).path("west", EAST) == ["west", "w", "sat", "e", "east"]


@pytest.mark.parametrize(("hold", "is_noticed"), [(30, False), (0, True)])
def test_an_outage_shorter_than_the_hold_time_is_invisible_in_a_colony(tmp_path, hold, is_noticed):
    world = line(tmp_path, cut("sat", "e", at=30, until=40), w={"hold": hold})
    before = world.run_until(29).sequences("west")
    assert "e" not in world.run_until(39).path("w", EAST)
    assert world.run_until(90).path("west", EAST)[-1] == "east"
    assert (world.sequences("west") != before) == is_noticed


def test_two_gateways_do_not_keep_a_withdrawn_prefix_alive_between_them(tmp_path):
    world = twins(tmp_path).run_until(30)
    assert len({router for prefix, router in world.externals("west") if prefix == EAST}) == 2
    world.offer("east")

    def check():
        for source in world.nodes:
            assert len(path := world.path(source, EAST)) == len(set(path)), path

    world.run_until(60, check)
    assert [name for name, node in world.nodes.items() if EAST in node.routes] == []


def test_a_colonys_own_prefix_does_not_come_back_to_it_when_withdrawn(tmp_path):
    world, seen = twins(tmp_path), set()
    world.offer("west", WEST)
    assert world.run_until(30).path("east", WEST)[-1] == "west"
    world.offer("west")
    world.run_until(60, lambda: seen.update(prefix for prefix, _ in world.externals("west")))
    assert EAST in seen and WEST not in seen
    assert [name for name, node in world.nodes.items() if WEST in node.routes] == []


@pytest.mark.parametrize("first", ["w1", "w2"])
def test_when_a_gateway_loses_space_the_other_takes_over(tmp_path, first):
    world, other = twins(tmp_path, cut(first, "sat", at=30)), {"w1": "w2", "w2": "w1"}[first]
    world.offer("west", WEST)
    world.run_until(60)
    assert world.path("west", EAST) == ["west", other, "sat", "e", "east"]
    assert world.path(first, EAST) == [first, other, "sat", "e", "east"]
    assert world.path("east", WEST) == ["east", "e", "sat", other, "west"]


def test_a_gateway_that_loses_its_lan_reaches_the_colony_through_space(tmp_path):
    world = twins(tmp_path)
    world.offer("west", WEST)
    world.run_until(30).unplugged.add("w1")
    world.run_until(60)
    assert world.path("w1", WEST) == ["w1", "sat", "w2", "west"]
    assert world.path("east", WEST) == ["east", "e", "sat", "w2", "west"]


def test_a_colonys_own_external_route_is_not_hidden_by_the_gateways_cheaper_ones(tmp_path):
    world = twins(tmp_path).run_until(30)
    world.redistribute("west", EAST)
    world.run_until(45)
    assert [router for prefix, router in world.externals("west") if prefix == EAST] == [101]
    assert world.path("w1", EAST) == ["w1", "west"] and world.path("w2", EAST) == ["w2", "west"]


def test_a_prefix_crosses_space_areas(tmp_path):
    areas = {"1:3": ["w", "near"], "1.0.0.0": ["near", "far"], "1:4": ["far", "e"]}
    tables = "".join(f'[[area]]\nid = "{area}"\nmembers = {members}\n' for area, members in areas.items())
    space = planned(tmp_path, areas.values(), tables)
    world = World(space, {"west": ["w"], "east": ["e"]})
    world.offer("east", EAST)
    assert world.run_until(30).path("west", EAST) == ["west", "w", "near", "far", "e", "east"]
    world.offer("east")
    assert world.run_until(45).path("west", EAST) == ["west"]


def test_a_prefix_outlasts_the_lifetime_of_its_first_lsa(tmp_path):
    world, ends = line(tmp_path, "[routing]\nmax_stability_period = 60").run_until(30), set()
    world.run_until(400, lambda: ends.add(world.path("west", EAST)[-1]))
    assert ends == {"east"}


def test_sim_warns_that_it_omits_colonies():
    done = run("sim", "colonies", "--duration", 60)
    assert "left out, and their flows end at their sites: west, east" in done.stderr
    assert "macapa  kampala" in done.stdout


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('site = "kampala"', 'site = "kampal"', 'colony[1].site: there is no router "kampal"; did you mean'),
        ('site = "kampala"', 'site = "macapa"', 'colony[1].site: "macapa" has a colony already'),
        ('name = "east"', 'name = "west"', 'colony[1].name: there is a router "west-router" already'),
        ('name = "east"', 'name = "a\\nb"', "colony[1].name: 'a\\nb-router' is not a valid router name"),
        ('router = "frr"', 'router = "quagga"', "colony[1].router"),
        ('to = "east-host"', 'to = "macapa"', 'flow[0].to: both ends are at "macapa"'),
        ("per_second = 2", 'kind = "bundle"', "flow[0].kind: a colony's host has no bundle agent"),
        ("[[flow]]", '[[area]]\nid = "0.0.0.0"\nmembers = ["macapa"]\n[[flow]]', "which its colony needs"),
    ],
)
def test_an_invalid_colony_is_reported(tmp_path, old, new, message):
    with pytest.raises(InputError) as caught:
        scenario(tmp_path, COLONIES.replace(old, new))
    assert message in str(caught.value)
