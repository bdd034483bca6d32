"""Builds the page as one HTML file. Its content security policy prevents it from loading anything else."""

import base64
import hashlib
import json
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from string import Template

from spaceospf.model.errors import InputError

_SCRIPTS = (
    *("text", "network", "paths", "activity", "land", "view", "map", "globe"),
    *("timelines", "charts", "route", "antennas", "gauges", "areas", "live", "main"),
)


def render(scene: Mapping[str, object] | None) -> str:
    """Return the page with `scene` embedded. If that is None, the page fetches live data from its server."""
    style, script = _source("style.css"), "".join(_source(f"{name}.js") for name in _SCRIPTS)
    policy = (
        f"default-src 'none'; style-src {_digest(style)}; script-src {_digest(script)}; img-src data:; "
        "base-uri 'none'; form-action 'none'" + ("; connect-src 'self'" if scene is None else "")
    )
    # Escape every "<", so that a router's name cannot close the script element that holds the data.
    data = json.dumps(scene, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    template = Template(_source("index.html"))
    return template.substitute(
        policy=policy, style=style, script=script, scene=data, land=_source("land.json")
    )


def check_writable(path: Path) -> None:
    """Raise `InputError` now if the page cannot be written, and not after a long run. An existing file is
    unchanged.
    """
    existed = path.exists() or path.is_symlink()
    _write(path, "a", "")
    if not existed:
        path.unlink()


def write_page(path: Path, scene: Mapping[str, object]) -> None:
    _write(path, "w", render(scene))


def _write(path: Path, mode: str, text: str) -> None:
    try:
        with path.open(mode, encoding="utf-8", newline="\n") as file:
            file.write(text)
    except OSError as error:
        raise InputError(f"--html: cannot write {path}: {error.strerror}; choose another path") from None


def _source(name: str) -> str:
    return (files("spaceospf.web") / "page" / name).read_text(encoding="utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
