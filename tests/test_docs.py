"""Checks the manual against the product: its diagrams, keys, commands, links and examples."""

import os
import re
import shlex
import subprocess
import sys
import uuid
from importlib import import_module
from itertools import takewhile
from pathlib import Path

import pytest
from typer.main import get_command

from spaceospf.cli import app
from spaceospf.diffusion.config import BaseConfig, DiffusionConfig
from spaceospf.diffusion.syntax import parse_query
from spaceospf.dtn.config import DtnConfig, PeerConfig, TlsConfig
from spaceospf.dtn.origination import Request
from spaceospf.dtn.security_rules import SecurityRule
from spaceospf.node.config import GatewayConfig, KernelConfig, RouterConfig
from spaceospf.node.redistribute_config import RedistributeConfig
from spaceospf.orbit.walker import Walker
from spaceospf.ospf.config import InterfaceConfig, KeyConfig, NeighborConfig, RoutingConfig, TrajectoryConfig
from spaceospf.scenario import schema
from tests.daemon.test_udp import free_ports
from tests.hosts import agent, need_namespaces
from tests.support import ROOT, program, run, write
from tools.faults.fuzz.files import SAMPLES
from tools.state_diagram import interface_diagram, neighbor_diagram

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]


def page(name):
    """Return the text of the one page with this name, in whichever part of the manual it is."""
    (path,) = [path for path in PAGES if path.stem == name]
    return path.read_text()


def blocks(name, language):
    return re.findall(f"```{language}\n(.*?)```", page(name), re.DOTALL)


@pytest.mark.parametrize("diagram", [neighbor_diagram, interface_diagram])
def test_state_diagram_matches_the_transition_table(diagram):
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
                RedistributeConfig,
            ],
        ),
        ("bpsec", [SecurityRule]),
        ("queries", [DiffusionConfig, BaseConfig]),
        ("bundles", [DtnConfig, PeerConfig, Request]),
        ("tls", [TlsConfig]),
        (
            "scenarios",
            [Walker, schema.ScenarioFile, *(v for k, v in vars(schema).items() if k.endswith("Table"))],
        ),
    ],
)
def test_every_key_is_documented(name, tables):
    written = set(re.findall(r"\w+", " ".join(re.findall("`([^`\n]+)`", page(name)))))
    assert {key for table in tables for key in table.__struct_encode_fields__} - written == set()


def commands(text):
    """Return the words of each `spaceospf` command in a page's code blocks and inline code."""
    found = re.findall(r"(?m)^(?:\$ )?(spaceospf .*)", text) + re.findall(r"`(spaceospf [a-z][^`\n]*)`", text)
    return [shlex.split(command, comments=True) for command in found]


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_documented_commands_flags_and_link_targets_exist(path):
    for words in commands(text := path.read_text()):
        command, rest = get_command(app), list(takewhile(lambda word: word != "--", words[1:]))
        while rest and hasattr(command, "commands") and not rest[0].startswith("-"):
            command = command.commands[rest.pop(0)] if rest[0].islower() else command.commands["sim"]
        flags = {flag for parameter in command.params for flag in parameter.opts} | {"--help"}
        assert {word for word in rest if word.startswith("--")} <= flags, words
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        file = path.parent / (target or path.name)
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"(?m)^#+ (.*)", file.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles], (
                target
            )


def test_index_links_to_every_page():
    links = re.findall(r"\]\(([^)#]+)", page("index"))
    assert set(ROOT.glob("docs/*/*.md")) - {ROOT / "docs" / link for link in links} == set()


@pytest.mark.parametrize("name", ["spaceospf", "spaceospf.bundles", "spaceospf.queries", "spaceospf.testing"])
def test_python_page_names_everything_that_a_module_exports(name):
    assert {each for each in import_module(name).__all__ if f"`{each}`" not in page("python")} == set()


def test_commands_page_names_every_command():
    assert {name for name in get_command(app).commands if f"`{name}`" not in page("commands")} == set()


ACRONYMS = """ABR AM-LSA BCB BIB BPA BPSec CFDP CGR CLA FIB LFA LLAR LLS LSDB LTP OEM OMM PLS SABR SDIP SR-LSA TCG
TCPCL TLE"""


@pytest.mark.parametrize(
    "path",
    [path for path in PAGES if path.parent.name in ("reference", "protocol")],
    ids=lambda path: path.name,
)
def test_acronyms_are_spelled_out_where_a_page_first_uses_them(path):
    prose = re.sub(r"(?s)```.*?```|`[^`]*`|\]\([^)]*\)|(?m:^#[^\n]*)", "", path.read_text())
    first_uses = [re.search(rf"(.?)\b{acronym}s?\b", prose) for acronym in ACRONYMS.split()]
    assert [use[0] for use in first_uses if use and use[1] != "("] == []


ON_A_ROUTER = "spaceospf lab up ring; spaceospf lab exec sat-0-0 -- sh -ec {}"


@pytest.mark.parametrize(
    ("name", "wrapper", "expected"),
    [
        ("bundles", "sh -ec {}", ["inbox/ipn-", "2 answered"]),
        ("operation", ON_A_ROUTER, ["trajectory"]),
        ("transfers", ON_A_ROUTER, ["promised by"]),
        pytest.param("conformance", "sh -ec {}", ["sleeping-woke"], marks=pytest.mark.long),
        pytest.param("lab", "sh -ec {}", ["3 received", "fd00:c:1:1::/64"], marks=pytest.mark.long),
        pytest.param("ipv4", "sh -ec {}", ["10.0.0.4  "], marks=pytest.mark.long),
        pytest.param("README", "sh -ec {}", ["3 received", "svalbard reaches tempe"], marks=pytest.mark.long),
    ],
    ids=["bundles", "operation", "transfers", "conformance", "lab", "ipv4", "README"],
)
def test_shell_examples_run_in_the_lab(tmp_path, monkeypatch, name, wrapper, expected):
    need_namespaces()
    program("ping")
    monkeypatch.setenv("SPACEOSPF_LAB", uuid.uuid4().hex)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
    write(tmp_path, SAMPLES["oem.kvn"], "after-burn.oem")
    write(tmp_path, "pixels", "image.raw")
    (tmp_path / "conf").symlink_to(ROOT / "conf")
    script = wrapper.format(shlex.quote("".join(blocks(name, "sh"))))
    try:
        done = subprocess.run(["sh", "-ec", script], cwd=tmp_path, capture_output=True, text=True)
    finally:
        run("lab", "down")
    assert done.returncode == 0, done.stderr
    assert all(text in done.stdout + done.stderr for text in expected), done.stdout + done.stderr


@pytest.mark.parametrize(
    ("name", "count", "expected"), [("studies", 1, "llar"), ("captures", 2, "Hello from")]
)
def test_examples_that_need_no_lab_run(tmp_path, name, count, expected):
    outputs = [run(*words[1:], cwd=tmp_path).stdout for words in commands(page(name))[:count]]
    assert expected in outputs[-1]


def test_tshark_example_shows_a_withdrawn_link(tmp_path):
    run("sim", write(tmp_path, blocks("tutorial", "toml")[0]), "--duration", 70, "--pcap", tmp_path / "out")
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    (words,) = map(shlex.split, re.findall(r"(?m)^tshark (.*)", page("captures")))
    done = subprocess.run([program("tshark"), *words], cwd=tmp_path, capture_output=True, text=True)
    assert "LS Update" in done.stdout, done.stderr


@pytest.mark.long
def test_dask_cluster_example_runs_a_smaller_sweep(tmp_path, monkeypatch):
    need_namespaces()
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin")
    text = blocks("studies", "sh")[-1].replace("--nworkers 8", "--nworkers 2")
    text = re.sub(" +#.*", " &", text.replace("iridium --seeds 100", "ring --duration 30 --seeds 3"))
    script = f"ip link set lo up; ip address add 10.0.0.1/32 dev lo\n{text}"
    isolated = [program("unshare"), "-Urnpf", "--mount-proc", "--kill-child"]
    subprocess.run([*isolated, "sh", "-ec", script], cwd=tmp_path, check=True, timeout=120)
    assert len((tmp_path / "runs.csv").read_text().splitlines()) == 1 + 3


def test_example_query_is_valid():
    assert parse_query(commands(page("queries"))[0][-1]).select == ("temperature",)


async def test_bundle_client_example_receives_the_bundle_that_it_sent(bench, capsys):
    exec(blocks("bundles", "python")[0], example := {})
    await example["main"](bench.daemon("n1", agent(1)).socket)
    assert capsys.readouterr().out == "ipn:1.0 b'hello'\n"


async def test_query_client_example_receives_the_reading_that_it_published(bench, capsys):
    exec(blocks("queries", "python")[0], example := {})
    sensor = bench.daemon("sensor", f'[diffusion]\nid = 1\nlisten = "[::1]:{free_ports()[1]}"\n')
    await example["main"](sensor.socket)
    assert capsys.readouterr().out == "-61.5 1\n"


def test_scapy_example_decodes_the_hello_that_it_built(capsys):
    exec(blocks("captures", "python")[0], {})
    assert capsys.readouterr().out == "['0.0.0.2'] 1\n"


def test_best_route_example_prints_a_route(capsys):
    exec(blocks("commands", "python")[0], {})
    assert re.fullmatch(r"600\.0\d+ \['sat-.*'nairobi'\]\n", capsys.readouterr().out)
