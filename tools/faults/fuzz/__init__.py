"""Coverage-guided fuzzing with atheris: `python -m tools.faults.fuzz [--seconds N] [--jobs N] [NAME...]`.

__main__.py  runs each target in a child process, and reports
_nodes.py    what the network targets share
_values.py   mutations that keep an input well formed
files.py     the file readers
runs.py      `sim`, on whatever they accept
routers.py   two routers, on whatever configuration is accepted
ospf.py      OSPF: the codec, and live routers
bundles.py   bundles, TCPCL and LTP
bpsec.py     security blocks, an agent with rules, patterns and key files
tls.py       certificates, PEM files, and the start of a session with TLS
diffusion.py its messages, and the query language
daemon.py    the control socket, and saved state
store.py     the bundle store on disk
captures.py  `decode`

A module offers `TARGETS`: by name, a function of bytes that must raise nothing, and one that gives its seeds.
"""

import pkgutil
from collections.abc import Callable
from importlib import import_module

Target = tuple[Callable[[bytes], None], Callable[[], list[bytes]]]


def modules() -> dict[str, str]:
    """The module that holds each target."""
    names = (f"{__name__}.{m.name}" for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_"))
    return {target: name for name in names for target in getattr(import_module(name), "TARGETS", {})}


def load(module: str, name: str) -> Target:
    return import_module(module).TARGETS[name]
