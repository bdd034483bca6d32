"""Limits on the size and the content of input files. docs/reference/limits.md lists them."""

from spaceospf.model.errors import InputError

MAX_FILE_BYTES = 128 << 20
MAX_TOML_BYTES = 8 << 20
MAX_DEPTH = 32
MAX_LINES = 10_000_000
MAX_VALUES = 12_000_000
MAX_CONTAINERS = 1_100_000
MAX_CONTACTS = 1_000_000
MAX_ELEMENT_SETS = 250_000
MAX_OEM_STATES = 1_000_000
MAX_OEM_SEGMENTS = 5_000
MAX_ROUTERS = 50_000
MAX_LINKS = 2_000_000


def check_count(place: object, count: int, limit: int, item_name: str) -> None:
    """Raise `InputError` if `count` is over `limit`. `place` and `item_name` are used in the message."""
    if count > limit:
        raise InputError(f"{place}: has over {limit:,} {item_name}; split it, or remove some")
