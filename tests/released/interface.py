"""Describes the public interface as lines of text, so that one release can be compared with another.

`python -m tests.released.interface FOLDER` records the present interface as that of a release.
"""

import dataclasses
import enum
import inspect
import json
import os
import sys
import tempfile
import uuid
from importlib import import_module
from pathlib import Path
from typing import Literal, get_args, get_origin

import msgspec.inspect
from scapy.packet import Packet
from typer.main import get_command

from spaceospf.cli import app
from spaceospf.node.config import RouterConfig
from spaceospf.scenario.schema import ScenarioFile
from tests.support import RING, ROOT, run, run_json, wait_for, write

VIEWS = "neighbors interfaces schedule history routes paths database routers areas bundles contacts transfers counters"
TRAFFIC = """
[[field]]
name = "sensor"
base = "nairobi"
rows = 2
columns = 2
synthetic = { temperature = [10, 30] }

[[query]]
from = "quito"
ask = "mean temperature within 5km of earth:-1.29,36.82"

[[flow]]
from = "quito"
to = "nairobi"
kind = "bundle"
per_second = 0.05

[[flow]]
from = "nairobi"
to = "quito"
kind = "bundle"
per_second = 0.05
deadline = "5min"
"""


def _choices(annotation):
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    if inspect.isclass(annotation) and issubclass(annotation, enum.Enum):
        return [member.value for member in annotation]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def commands():
    """Each command, argument and flag, with its default, its choices and its environment variable."""

    def describe(command, path):
        yield path
        for position, parameter in enumerate(command.params):
            is_option = parameter.param_type_name == "option"
            for name in parameter.opts + parameter.secondary_opts if is_option else [f"<{position}>"]:
                default = getattr(parameter.default, "value", parameter.default)
                yield f"{path} {name}"
                if not parameter.required:
                    yield f"{path} {name} defaults to {default}"
                if parameter.envvar:
                    yield f"{path} {name} reads ${parameter.envvar}"
                if not parameter.expose_value:  # Typer adds the options for shell completion.
                    continue
                annotation = inspect.signature(command.callback).parameters[parameter.name].annotation
                yield from (f"{path} {name} accepts {choice}" for choice in _choices(annotation))
        for name, subcommand in getattr(command, "commands", {}).items():
            yield from describe(subcommand, f"{path} {name}")

    return set(describe(get_command(app), "spaceospf"))


def toml_keys():
    """Each key of a router's configuration and of a scenario, with its default and its choices."""

    def describe(kind, path):
        match kind:
            case msgspec.inspect.StructType():
                for field in kind.fields:
                    yield (key := f"{path}.{field.encode_name}")
                    if isinstance(field.default, bool | str | None):
                        yield f"{key} defaults to {field.default}"
                    elif isinstance(field.default, int | float):
                        yield f"{key} defaults to {float(field.default)}"
                    yield from describe(field.type, key)
            case msgspec.inspect.UnionType():
                for member in kind.types:
                    yield from describe(member, path)
            case msgspec.inspect.CollectionType():
                yield from describe(kind.item_type, path)
            case msgspec.inspect.Metadata():
                yield from describe(kind.type, path)
            case msgspec.inspect.LiteralType():
                yield from (f"{path} accepts {value}" for value in kind.values)

    tables = {"router": RouterConfig, "scenario": ScenarioFile}
    return {
        line for name, table in tables.items() for line in describe(msgspec.inspect.type_info(table), name)
    }


def python_names():
    """What `__all__` exports, with members and parameters, and the scapy layers with their fields."""

    def parameters(function, path):
        for position, parameter in enumerate(inspect.signature(function).parameters.values()):
            is_named = parameter.kind is parameter.KEYWORD_ONLY
            yield f"{path}({parameter.name}) is {'a keyword' if is_named else f'parameter {position}'}"
            if parameter.default is not parameter.empty:
                yield f"{path}({parameter.name}) is optional"

    def describe(value, path):
        yield path
        if inspect.isfunction(value) or inspect.ismethod(value):
            yield from parameters(value, path)
        elif inspect.isclass(value) and issubclass(value, enum.Enum):
            yield from (f"{path}.{member.name} is {member.value}" for member in value)
        elif inspect.isclass(value) and issubclass(value, Packet):
            yield from (f"{path}.{field.name}" for field in value.fields_desc)
        elif inspect.isclass(value) and issubclass(value, Exception):
            yield from (f"{path} is a {base.__name__}" for base in value.__mro__[1:])
        elif inspect.isclass(value):
            yield from parameters(value, path)
            if dataclasses.is_dataclass(value):
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(value))
            for name in dir(value):
                if not name.startswith("_"):
                    yield from describe(getattr(value, name), f"{path}.{name}")

    lines = set()
    for module in map(import_module, ("spaceospf", "spaceospf.bundles", "spaceospf.queries")):
        for name in module.__all__:
            lines.update(describe(getattr(module, name), f"{module.__name__}.{name}"))
    layers = import_module("spaceospf.conformance.layers")
    for name, value in vars(layers).items():
        if not name.startswith("_") and getattr(value, "__module__", "").startswith(layers.__name__):
            lines.update(describe(value, f"{layers.__name__}.{name}"))
    return lines


def _fields(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield f"{path}.{key}"
            yield from _fields(inner, f"{path}.{key}")
    elif isinstance(value, list):
        for inner in value:
            yield from _fields(inner, f"{path}[]")


def _printed_fields(done, name):
    """The output is one JSON value, or one on each line."""
    try:
        values = [json.loads(done.stdout)]
    except ValueError:
        values = [json.loads(line) for line in done.stdout.splitlines()]
    assert values, f"{name} printed nothing"
    return {line for value in values for line in _fields(value, f"{name}: ")}


def json_fields():
    """The fields that the commands print, of those that need no daemon."""
    fixtures = ROOT / "tests/fixtures/format-1"
    with tempfile.TemporaryDirectory() as folder:
        ring = write(Path(folder), RING + TRAFFIC)
        runs = {
            "sim": ("sim", ring, "--duration", "2min", "--json"),
            "sim --chaos": ("sim", "ring", "--chaos", "--duration", "1h", "--json"),
            "sweep": ("sweep", "ring", "--duration", "30s", "--seeds", "1", "--jobs", "1", "--json"),
            "contacts": ("contacts", "ring", "--format", "json"),
            "route": ("route", "ring", "--from", "quito", "--json"),
            "route tcg": (
                "route",
                "ring",
                "--from=quito",
                "--to=nairobi",
                "--algorithm=tcg",
                "--size=9",
                "--json",
            ),
            "decode": ("decode", fixtures / "ospf.pcap", "--json"),
            "bundle inspect": ("bundle", "inspect", fixtures / "delivered.bundle", "--json"),
        }
        return {
            line for name, words in runs.items() for line in _printed_fields(run(*words, status=None), name)
        }


def lab_json_fields():
    """The fields that the commands print, of those that ask a lab or a daemon in it."""
    options = {"env": os.environ | {"SPACEOSPF_LAB": uuid.uuid4().hex}}

    def on_router(*words):
        return ("lab", "exec", "quito", "--", sys.executable, "-m", "spaceospf", *words)

    with tempfile.TemporaryDirectory() as folder:
        file = write(Path(folder), "hello", "payload")
        runs = {
            "lab status": ("lab", "status"),
            "lab explain": ("lab", "explain", "quito", "nairobi"),
            "bundle ping": on_router("bundle", "ping", "--to=nairobi", "--count=1"),
            "bundle send": on_router("bundle", "send", "--to=dtn://quito/inbox", file),
            "bundle recv": on_router(
                "bundle", "recv", "--endpoint=dtn://quito/inbox", "--into", folder, "--count=1"
            ),
            "bundle send without a route": on_router("bundle", "send", "--to=ipn:999.1", file),
            "bundle send --deadline": on_router(
                "bundle", "send", "--to=dtn://nairobi/x", "--deadline=5min", file
            ),
            **{f"show {view}": on_router("show", view) for view in VIEWS.split()},
        }
        try:
            run("lab", "up", "ring", **options)
            wait_for(lambda: run_json(*on_router("show", "contacts"), **options), "the contact plan")
            done = {name: run(*words, "--json", **options) for name, words in runs.items()}
        finally:
            run("lab", "down", **options)
    done["lab run"] = run("lab", "run", "ring", "--duration=40s", "--speed=10", "--json", **options)
    return {line for name, output in done.items() for line in _printed_fields(output, name)}


PARTS = (commands, toml_keys, python_names, json_fields, lab_json_fields)

if __name__ == "__main__":
    (release := Path(sys.argv[1])).mkdir()
    for part in PARTS:
        (release / f"{part.__name__}.txt").write_text("".join(f"{line}\n" for line in sorted(part())))
