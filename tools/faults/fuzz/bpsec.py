"""Fuzz targets for BPSec: the security block, an agent with rules in every role, patterns and key files."""

import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from spaceospf.dtn.actions import ClaAddress
from spaceospf.dtn.inspect import describe
from spaceospf.dtn.security.policy import SecurityPolicy
from spaceospf.dtn.security_rules import KeyFile, Pattern, SecurityRule
from spaceospf.dtn.storage.backend import MemoryStore
from spaceospf.dtn.wire.bundle import NO_CRC, Block, Bundle, Primary, payload_block, to_dtn_time
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.security import SecurityBlock
from spaceospf.formats.keys import read_keys
from spaceospf.formats.toml import convert
from spaceospf.model.errors import InputError, Malformed
from spaceospf.model.steps import finish
from spaceospf.node.config import RouterConfig
from spaceospf.node.node import Node
from tools.faults.fuzz import Target
from tools.faults.fuzz._nodes import START, joined, pieces, run, show

_KEY, _PAYLOAD = bytes(range(32)), b"the only payload that was ever protected"
_SERVICES = ("integrity", "confidentiality")
# This node is 1. It accepts what is addressed to it, and is a gateway of another kind for each other destination.
_ROLES = {
    "ipn:1.1": [("acceptor", "integrity")],
    "ipn:1.2": [("acceptor", "confidentiality")],
    "ipn:1.3": [("acceptor", service) for service in _SERVICES],
    "ipn:3.1": [("verifier", service) for service in _SERVICES],
    "ipn:3.2": [("source", service) for service in _SERVICES],
    "ipn:3.3": [("acceptor", "integrity"), ("source", "confidentiality")],
}


def _rule(role: str, service: str, **keys: object) -> dict[str, object]:
    return {"role": role, "service": service, "key_file": KeyFile.of("key", _KEY), **keys}


@cache
def _config() -> RouterConfig:
    rules = [_rule(*each, destination=to) for to, roles in _ROLES.items() for each in roles]
    peer = {"node": 3, "protocol": "udp", "address": "[::1]:4557"}
    table = {"node": 1, "status_reports": True, "peer": [peer], "security": rules, "quota": 2000}
    return convert("fuzz", {"dtn": table}, RouterConfig)


@cache
def _bundles() -> list[Bundle]:
    """Return bundles without CRCs, so that a mutation does not simply get them dropped."""
    found = []
    for to, roles in _ROLES.items():
        endpoints = (Eid.parse(to), Eid.parse("ipn:2.1"), Eid.parse("ipn:3.0"))
        primary = Primary.of(1 << 18, NO_CRC, endpoints, (to_dtn_time(START), 0), 60_000)
        plain = Bundle(primary, (Block.of(200, 2, 0, NO_CRC, b"other"),), payload_block(0, NO_CRC, _PAYLOAD))
        services = [service for role, service in roles if role != "source"] or ["integrity"]
        options = {"targets": ["payload", 200], "scope": ["primary"], "key_wrap": to.endswith("3")}
        rules = convert("fuzz", [_rule("source", s, **options) for s in services], tuple[SecurityRule, ...])
        treatment = SecurityPolicy(("2",), rules).for_created(primary)
        assert treatment
        found.append(finish(treatment.apply(plain)))
    return found


def _agent_seeds() -> list[bytes]:
    extents = [(0, 20), (10, 30), (20, len(_PAYLOAD))]
    fragmented = [[bundle.fragment(*extent).encode() for extent in extents] for bundle in _bundles()]
    return [*(joined([bundle.encode()]) for bundle in _bundles()), *map(joined, fragmented)]


def _agent(data: bytes) -> None:
    """Whatever is received, an endpoint with a rule gets the true payload or none, and everything expires."""
    store = MemoryStore()
    node = Node(_config(), START, store=store, seed=1)
    agent = node.dtn
    assert agent

    def serve() -> None:
        while batch := agent.next_batch():
            agent.batch_written(store.write(batch))
        agent.take_actions()

    for piece in pieces(data):
        with suppress(Malformed):
            describe(piece)
        agent.receive_datagram("udp", ClaAddress("::1", 4556), piece)
        run(node, 0.01, serve)
    show(node)
    for adu in agent.delivery:
        if str(adu.endpoint) in _ROLES:
            assert bytes(agent.storage.payload(adu.first)) == _PAYLOAD
    agent.set_security_rules(())
    run(node, 0.01, serve)
    node.handle_timer(START + 30 * 86400)
    assert agent.security.held_bytes >= 0


def _block(data: bytes) -> None:
    with suppress(Malformed):
        block = SecurityBlock.decode(data)
        assert SecurityBlock.decode(block.encode()).targets == block.targets


def _block_seeds() -> list[bytes]:
    return [block.data for bundle in _bundles() for block in bundle.extensions]


def _pattern(data: bytes) -> None:
    with suppress(InputError):
        pattern = Pattern.parse(data.decode(errors="replace"))
        for text in ("ipn:2.1", "ipn:977000.2.1", "dtn://gale/in/box", "dtn:none"):
            assert pattern.matches(Eid.parse(text)) == Pattern.parse(pattern).matches(Eid.parse(text))


def _key_file(data: bytes) -> None:
    with tempfile.NamedTemporaryFile() as file:
        file.write(data)
        file.flush()
        try:
            assert all(len(key) >= 16 for key in read_keys(Path(file.name)))
        except InputError as error:
            assert _KEY.hex()[20:32] not in str(error)


TARGETS: dict[str, Target] = {
    "bpsec": (_agent, _agent_seeds),
    "security_block": (_block, _block_seeds),
    "pattern": (_pattern, lambda: [b"ipn:2.*", b"ipn:977000.*.1", b"dtn://gale/*/box", b"*"]),
    "key_file": (_key_file, lambda: [f"# new\n0x{_KEY.hex()}\n{_KEY.hex(':')}\n".encode()]),
}
