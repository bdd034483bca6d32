"""Imports, before any timer runs, the modules that a configuration needs and that are otherwise imported on first use.

A daemon loads only what its configuration needs, to save memory. An import takes up to a tenth of a second, which
would delay a Hello or a route change if it happened in mid-run.
"""

from importlib import import_module

from spaceospf.node.config import RouterConfig
from spaceospf.orbit.earth import timescale

_ARRAYS = ("numpy", "numpy.ma")  # `numpy.unique` imports the second when it is first called.
_BUNDLES = ("spaceospf.daemon.bpa_driver", "spaceospf.daemon.control.bundle_api", "spaceospf.dtn.show")
_QUERIES = ("spaceospf.daemon.control.query_api", "spaceospf.node.query_gateway")
_NETLINK = ("spaceospf.daemon.netlink.fib", "spaceospf.daemon.netlink.link_monitor")
_CIPHERS = (
    "cryptography.hazmat.primitives.ciphers",
    "cryptography.hazmat.primitives.keywrap",
    "cryptography.exceptions",
)


def preload(config: RouterConfig) -> None:
    is_in_space = any(interface.is_space for interface in config.interface)
    if is_in_space or config.diffusion:
        _load(*_ARRAYS)
    if is_in_space or config.trajectory:
        timescale()
    if config.dtn:
        _load(*_BUNDLES)
    if config.dtn and any(rule.service == "confidentiality" or rule.key_wrap for rule in config.dtn.security):
        _load(*_CIPHERS)


def preload_for_lab() -> None:
    """Load what any of a lab's daemons may need before they are forked, so that they share the time and the memory."""
    _load(*_ARRAYS, *_BUNDLES, *_QUERIES, *_NETLINK)
    timescale()


def _load(*names: str) -> None:
    for name in names:
        import_module(name)
