import asyncio
import os
import re
import subprocess
import sys
import uuid
from pathlib import Path

import pytest

from spaceospf.diffusion.config import BaseConfig, DiffusionConfig
from spaceospf.dtn.config import DtnConfig, PeerConfig
from spaceospf.dtn.origin import Request
from spaceospf.node.config import GatewayConfig, KernelConfig, RouterConfig
from spaceospf.orbit.walker import Walker
from spaceospf.ospf.config import InterfaceConfig, KeyConfig, NeighborConfig, RoutingConfig, TrajectoryConfig
from spaceospf.scenario import schema
from tests.daemon.test_udp import free_ports
from tests.hosts import agent, need_namespaces
from tests.support import ROOT, program, run, write
from tools.state_diagram import interface_diagram, neighbor_diagram


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def blocks(name, language):
    return re.findall(f"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.mark.parametrize("diagram", [neighbor_diagram, interface_diagram])
def test_a_state_diagram_is_the_table_that_the_code_runs_on(diagram):
    assert diagram() in page("protocol")


@pytest.mark.parametrize(
    ("name", "tables"),
    [
        (
            "configuration",
            [
                RouterConfig,
                KernelConfig,
                InterfaceConfig,
                NeighborConfig,
                RoutingConfig,
                TrajectoryConfig,
                KeyConfig,
                GatewayConfig,
            ],
        ),
        ("queries", [DiffusionConfig, BaseConfig]),
        ("bundles", [DtnConfig, PeerConfig, Request]),
        (
            "scenarios",
            [Walker, schema.ScenarioFile, *(v for k, v in vars(schema).items() if k.endswith("Table"))],
        ),
    ],
)
def test_every_key_is_documented(name, tables):
    written = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", page(name)))))
    assert {key for table in tables for key in table.__struct_encode_fields__} - written == set()


@pytest.mark.parametrize(
    ("name", "expected"),
    [("tutorial", ["3 received", "quito reaches nairobi"]), ("bundles", ["inbox/ipn-", "2 answered"])],
)
def test_a_pages_commands_work(tmp_path, monkeypatch, name, expected):
    need_namespaces()
    program("ping")
    monkeypatch.setenv("SPACEOSPF_LAB", uuid.uuid4().hex)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    write(tmp_path, blocks("tutorial", "toml")[0], "mine.toml")
    try:
        done = subprocess.run(
            ["sh", "-ec", "".join(blocks(name, "sh"))], cwd=tmp_path, capture_output=True, text=True
        )
    finally:
        run("lab", "down")
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout for text in expected), done.stdout


def test_the_bundle_clients_example_gets_its_bundle_back(bench, capsys):
    exec(blocks("bundles", "python")[0], example := {})
    asyncio.run(example["main"](bench.daemon("n1", agent(1)).socket))
    assert capsys.readouterr().out == "ipn:1.0 b'hello'\n"


def test_the_query_clients_example_gets_its_reading_back(bench, capsys):
    exec(blocks("queries", "python")[0], example := {})
    sensor = bench.daemon("sensor", f'[diffusion]\nid = 1\nlisten = "[::1]:{free_ports()[1]}"\n')
    asyncio.run(example["main"](sensor.socket))
    assert capsys.readouterr().out == "-61.5 1\n"


def test_the_scapy_example_reads_back_its_hello(capsys):
    exec(blocks("captures", "python")[0], {})
    assert capsys.readouterr().out == "['0.0.0.2'] 1\n"


def test_the_python_example_prints_a_route(capsys):
    exec(blocks("commands", "python")[0], {})
    assert re.fullmatch(r"600\.0\d+ \['sat-.*'nairobi'\]\n", capsys.readouterr().out)
