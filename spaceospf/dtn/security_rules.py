"""The `[[dtn.security]]` tables, their endpoint patterns and their key files.

docs/reference/bpsec.md explains each key.
"""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from msgspec import Meta
from msgspec.structs import replace

from spaceospf.dtn.wire.blocks import CONFIDENTIALITY, HOP_BY_HOP_TYPES, INTEGRITY
from spaceospf.dtn.wire.bundle import PAYLOAD
from spaceospf.dtn.wire.eid import Eid
from spaceospf.dtn.wire.security import PRIMARY
from spaceospf.formats.keys import read_keys
from spaceospf.formats.toml import BadKey, Table
from spaceospf.model.errors import InputError

Service = Literal["integrity", "confidentiality"]
Variant = Literal["sha256", "sha384", "sha512", "aes128", "aes256"]
Scope = Literal["primary", "target_header", "security_header"]
Target = Literal["payload", "primary"] | Annotated[int, Meta(ge=2, le=65535)]

AES_KEY_BYTES = {"aes128": 16, "aes256": 32}
WRAPPING_KEY_BYTES = (16, 24, 32)

_IPN_PATTERN = re.compile(r"(?i:ipn):((?:(?:\*|[0-9]{1,20})\.){0,2})(\*\*?|[0-9]{1,20})")
_DTN_PATTERN = re.compile(r"(?i:dtn):(\*\*?|//[!-~]{1,1280})")


class Pattern(str):
    """A set of endpoint IDs, such as "*", "ipn:2.*", "ipn:977000.*.7" or "dtn://gale/*"."""

    @classmethod
    def parse(cls, value: object) -> Self:
        text = value.strip() if isinstance(value, str) else ""
        if text in ("*", "*:*", "*:**"):
            return cls("*")
        if found := _IPN_PATTERN.fullmatch(text):
            parts = ["*" if "*" in part else str(int(part)) for part in [*found[1].split(".")[:-1], found[2]]]
            if "*" not in parts and len(parts) > 1:
                return cls(Eid.parse(text))
            if set(parts) == {"*"}:
                return cls("ipn:*")
            if len(parts) > 1:
                return cls("ipn:" + ".".join(parts))
        elif text.lower() == "dtn:none":
            return cls("dtn:none")
        elif (found := _DTN_PATTERN.fullmatch(text)) and ("*" in text or text.count("/") > 2):
            return cls("dtn:" + re.sub(r"\*+", "*", found[1]))
        raise InputError(f'"{value}" is not a pattern; write "ipn:2.*", "ipn:*.7", "dtn://gale/*" or "*"')

    @property
    def specificity(self) -> tuple[bool, int]:
        """A single endpoint ranks highest. Other patterns rank by the length of their text, without wildcards."""
        return "*" not in self, len(self.replace("*", ""))

    def matches(self, endpoint: Eid) -> bool:
        text = str(endpoint)
        if self in ("*", text):
            return True
        if not self.startswith("ipn:") or self == "ipn:*":
            return _matches_wildcards(self, text)
        if not isinstance(endpoint.service, int):
            return False
        wanted, numbers = self[4:].split("."), [*endpoint.node.split("."), str(endpoint.service)]
        if len(wanted) == 2:  # Without an allocator, "*" is any node of any allocator.
            return wanted[0] in ("*", endpoint.node) and wanted[1] in ("*", numbers[-1])
        return all(want in ("*", number) for want, number in zip(wanted, ["0", *numbers][-3:], strict=True))


def _matches_wildcards(pattern: str, text: str) -> bool:
    """Match text in which each "*" stands for any characters. A regular expression could take far longer."""
    first, *others = pattern.split("*")
    if not others or not text.startswith(first):
        return False
    at = len(first)
    for part in others[:-1]:
        if (at := text.find(part, at)) < 0:
            return False
        at += len(part)
    return text[at:].endswith(others[-1])


class KeyFile(str):
    """The path of a key file. Once it has been read it carries the keys, which no `str` or `repr` shows."""

    keys: tuple[bytes, ...] = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        if not isinstance(value, str) or not 0 < len(value) <= 4096 or "\0" in value:
            raise InputError("is not a path; write the name of a file in quotes")
        if re.fullmatch(r"(?:0[xX])?[0-9a-fA-F\s:]{32,}", value):
            raise InputError("looks like a key; put the key in a file, and write the name of that file")
        return cls(value)

    @classmethod
    def of(cls, path: object, *keys: bytes) -> Self:
        made = cls(path)
        made.keys = keys
        return made


class SecurityRule(Table, frozen=True, kw_only=True):
    service: Service
    role: Literal["source", "verifier", "acceptor"]
    key_file: KeyFile
    source: Pattern = Pattern("*")
    destination: Pattern = Pattern("*")
    targets: Annotated[tuple[Target, ...], Meta(min_length=1, max_length=8)] | None = None
    variant: Variant | None = None
    key_wrap: bool | None = None
    scope: tuple[Scope, ...] | None = None

    def __post_init__(self) -> None:
        is_source, encrypts = self.role == "source", self.service == "confidentiality"
        for key in ("variant", "key_wrap", "scope"):
            if not is_source and getattr(self, key) is not None:
                raise BadKey(
                    key, f"is chosen by the source, and a {self.role} reads it in the block; remove it"
                )
        if self.variant and encrypts != (self.variant in AES_KEY_BYTES):
            choices = '"aes128" or "aes256"' if encrypts else '"sha256", "sha384" or "sha512"'
            raise BadKey("variant", f"is not for {self.service}; write {choices}")
        targets = set(self.target_types)
        if targets & {INTEGRITY, CONFIDENTIALITY}:
            raise BadKey(
                "targets", "has a security block, which is protected with its own targets; remove it"
            )
        if encrypts and PRIMARY in targets:
            raise BadKey("targets", "has the primary block, which cannot be encrypted; remove it")
        if is_source and targets & HOP_BY_HOP_TYPES:
            raise BadKey(
                "targets",
                f"has type {min(targets & HOP_BY_HOP_TYPES)}, which changes at each hop; remove it",
            )

    def matches(self, source: Eid, destination: Eid) -> bool:
        return self.source.matches(source) and self.destination.matches(destination)

    @property
    def specificity(self) -> tuple[tuple[bool, int], ...]:
        return self.source.specificity, self.destination.specificity

    @property
    def target_types(self) -> list[int]:
        """The types of the blocks that must be protected. The primary block counts as type 0."""
        types = {"primary": PRIMARY, "payload": PAYLOAD}
        return [types[each] if isinstance(each, str) else each for each in self.targets or ("payload",)]

    @property
    def wraps_key(self) -> bool:
        return self.service == "confidentiality" if self.key_wrap is None else self.key_wrap

    def with_keys(self, folder: Path) -> "SecurityRule":
        """Return this rule with the keys of its file, whose path is relative to `folder`. Raises `InputError`."""
        path = folder / self.key_file
        keys = read_keys(path)
        for index, key in enumerate(keys):
            protects = self.role == "source" and not index
            if protects and not self.wraps_key and self.service == "confidentiality":
                sizes = (AES_KEY_BYTES[self.variant],) if self.variant else tuple(AES_KEY_BYTES.values())
            elif self.service == "confidentiality" or (protects and self.wraps_key):
                sizes = WRAPPING_KEY_BYTES
            else:
                continue
            if len(key) not in sizes:
                digits = " or ".join(str(2 * size) for size in sizes)
                raise InputError(f"{path}: key {index + 1} has {2 * len(key)} digits, and AES needs {digits}")
        return replace(self, key_file=KeyFile.of(path, *keys))
