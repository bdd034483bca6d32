"""docs/architecture.md names real code, and the drivers stay outside the node."""

import ast
import re

from tests.support import ROOT

PAGE = (ROOT / "docs/architecture.md").read_text()
SOURCE = ROOT / "spaceospf"


def functions(path):
    for node in ast.parse(path.read_text()).body:
        if isinstance(node, ast.ClassDef):
            yield from (f"{node.name}.{method.name}" for method in node.body if hasattr(method, "name"))
        elif hasattr(node, "name"):
            yield node.name


def test_every_function_in_a_walkthrough_is_in_the_file_that_the_page_names():
    rows = re.findall(r"(?m)^\| `(\S+\.py)` \| (`.*?`) \|", PAGE)
    named = [(file, name) for file, names in rows for name in re.findall("`(.*?)`", names)]
    assert len(named) > 20
    assert [(file, name) for file, name in named if name not in functions(SOURCE / file)] == []


def test_every_module_that_the_page_names_exists():
    paths = re.findall(r"`(\w+/[\w/]+(?:\.py|/))`", PAGE)
    assert len(paths) > 20
    assert [path for path in paths if not ((SOURCE / path).exists() or (ROOT / path).exists())] == []


def test_no_driver_reaches_into_a_node_or_its_bundle_agent():
    inside = re.compile(
        r"node\.(ospf|rib|topology|_\w+)\b|(agent|dtn)\.(storage|forwarder|reception|delivery)\b"
    )
    drivers = [path for driver in ("daemon", "sim", "lab") for path in (SOURCE / driver).rglob("*.py")]
    accesses = [
        (path.name, ast.unparse(node))
        for path in drivers
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Attribute)
    ]
    assert [(file, access) for file, access in accesses if inside.search(access)] == []
