"""Files of symmetric keys in hexadecimal. No message ever shows any part of such a file."""

import re
from pathlib import Path

from spaceospf.formats.text import read_unicode
from spaceospf.model.errors import InputError

MAX_KEYS, MIN_KEY_BYTES, MAX_KEY_BYTES = 8, 16, 128

_HINT = "write one key on each line, as `openssl rand -hex 32` prints it"


def read_keys(path: Path) -> tuple[bytes, ...]:
    """Read a file with one key on each line. A `#` starts a comment, and spaces and colons are ignored."""
    keys = []
    for number, line in enumerate(read_unicode(path).splitlines(), 1):
        digits = re.sub(r"[\s:\"'`\u200b\ufeff\x1a\0]", "", line.partition("#")[0]).lower().removeprefix("0x")
        if not digits:
            continue
        if not re.fullmatch("[0-9a-f]+", digits):
            raise InputError(f"{path}: line {number}: is not hexadecimal; {_HINT}")
        if len(digits) % 2 or not MIN_KEY_BYTES <= len(digits) // 2 <= MAX_KEY_BYTES:
            raise InputError(
                f"{path}: line {number}: has {len(digits):,} digits, and a key has an even number "
                f"from {2 * MIN_KEY_BYTES} to {2 * MAX_KEY_BYTES}; {_HINT}"
            )
        keys.append(bytes.fromhex(digits))
    if not 0 < len(keys) <= MAX_KEYS:
        raise InputError(f"{path}: has {len(keys):,} keys, and needs 1 to {MAX_KEYS}; {_HINT}")
    return tuple(keys)
