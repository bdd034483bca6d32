"""How much a file may hold. docs/limits.md lists these."""

from spaceospf.model.errors import InputError

LARGEST_BYTES = 128 << 20
LARGEST_TOML_BYTES = 8 << 20
DEEPEST = 32
MAX_LINES = 10_000_000
MAX_VALUES = 12_000_000
MAX_CONTAINERS = 1_100_000
MAX_CONTACTS = 1_000_000
MAX_ELEMENT_SETS = 250_000
MAX_OEM_STATES = 1_000_000
MAX_ROUTERS = 50_000
MAX_LINKS = 2_000_000


def check_count(place: object, count: int, most: int, things: str) -> None:
    if count > most:
        raise InputError(f"{place}: has over {most:,} {things}; split it, or leave some out")
