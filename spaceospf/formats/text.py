"""The one way in for a text file."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from spaceospf.formats.limits import LARGEST_BYTES, MAX_LINES, check_count
from spaceospf.model.errors import InputError, printable

log = logging.getLogger(__name__)

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (*(f"cp125{digit}" for digit in "20134567"), "cp932", "gb18030", "cp949", "big5")
_NOT_TEXT = {
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
    b"BZh91AY": "is compressed; unpack it with bunzip2",
    b"\xfd7zXZ": "is compressed; unpack it with unxz",
    b"\x28\xb5\x2f\xfd": "is compressed; unpack it with unzstd",
    **dict.fromkeys(
        (b"\xd4\xc3\xb2\xa1\x02\0", b"\xa1\xb2\xc3\xd4\0\x02"),
        "is a capture; read it with `spaceospf decode`",
    ),
    b"%PDF-": "is a PDF; copy its text into a plain file",
    b"{\\rtf": "is rich text; save it as plain text",
    b"version https://git-lfs": "only points to a file in Git LFS; fetch that with `git lfs pull`",
    b"PK\x03\x04": "is a ZIP archive or a workbook; unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "is a workbook; save the sheet as CSV",
}
_SECRET = re.compile(
    r"""(\bsecret["']?\s{0,40}=\s{0,40}(?:"(?:[^"\\\n]|\\.){0,4096}"|'[^'\n]{0,4096}'))""", re.I
)
_COMMENT = re.compile(r"""^\s*(?:#|//|COMMENT\b|<!--).*|\s#\s[^"',;#]*$""")


def read_text(path: Path, warn: bool = True) -> str:
    """Any Unicode encoding, what XML declares, or else a Windows code page, which is guessed with a warning.

    Line ends become \\n, no-break spaces plain and accents composed. Lines keep their numbers.
    """
    data = _read_bytes(path, LARGEST_BYTES)
    text = _unicode(path, data)
    if text is None:
        text = _guessed(path, data, warn)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if (at := text.find("\0")) >= 0:
        raise InputError(f"{path}: line {line_at(text, at)}: holds a NUL byte; save the file as UTF-8 text")
    check_count(path, text.count("\n"), MAX_LINES, "lines")
    if re.match(r"(?i)\s*+<(?:!doctype )?html\b", text):
        raise InputError(f"{path}: is a web page; download the raw file, or copy its text into a plain one")
    if not text.isascii():
        # A key is made of its secret's very bytes.
        parts = _SECRET.split(text)
        for secret in parts[1::2] if warn else ():
            _warn_of_unseen(path, secret)
        text = "".join(part if index % 2 else _plain(part) for index, part in enumerate(parts))
    return re.sub(r"(?m)^```[\w+-]*[ \t]*$", "", text) if "```" in text else text


def read_secret(path: Path) -> str:
    """Nothing is guessed or tidied within it, since that would make another key, and no message shows it."""
    text = _unicode(path, _read_bytes(path, 1 << 20))
    if text is None:
        raise InputError(f"{path}: is not UTF-8 text, and a secret is not guessed at; save it as UTF-8")
    secret = text.rstrip("\x1a").strip()
    if not 0 < len(secret) <= 1024 or re.search("[\0\r\n]", secret):
        raise InputError(f"{path}: must hold the secret alone, on one line of up to 1,024 characters")
    _warn_of_unseen(path, secret)
    return secret


def _warn_of_unseen(path: Path, secret: str) -> None:
    """Of what makes it another key than one that looks the same."""
    if not secret.isprintable():
        log.warning("%s: the secret holds a no-break space or another unseen character, which counts", path)
    elif not unicodedata.is_normalized("NFC", secret):
        log.warning("%s: the secret has an accent as a separate character, which counts", path)


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Each that is not blank, stripped and with its number."""
    every = enumerate((match[0].strip() for match in re.finditer(r".*\n|.+", text)), 1)
    return ((number, line) for number, line in every if line)


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def opening(text: str) -> str:
    """How a file begins, after any comments and with no spaces."""
    content = (line for _, line in lines(text[: 1 << 16]) if not line.startswith(("#", "//")))
    return "".join("".join(islice(content, 3))[:200].split())


def bytes_or_hex(data: bytes) -> bytes:
    """The bytes that a file spells in hex, if that is all it holds, and otherwise its own."""
    with suppress(ValueError):
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        return bytes.fromhex("".join(data.decode(encoding).split()).rstrip("\x1a").removeprefix("0x"))
    return data


def _read_bytes(path: Path, most: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a file name") from None
    if len(data) > most:
        raise InputError(f"{path}: is larger than {most >> 20} MiB; split it")
    for magic, problem in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path}: {problem}")
    return data


def _unicode(path: Path, data: bytes) -> str | None:
    """None if it is not UTF-8, and does not say what else it is."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not encoding and (wide := re.match(rb"(?:[^\0]\0){4}|(\0[^\0]){4}", data)):
        encoding = "utf-16-be" if wide[1] else "utf-16-le"
    if encoding:
        try:
            return data.decode(encoding)
        except UnicodeDecodeError as error:
            line = data[: error.start].decode(encoding, "replace").count("\n") + 1
            raise InputError(
                f"{path}: line {line}: is not {encoding.upper()} text; save it as UTF-8"
            ) from None
    # An editor that saves XML as UTF-8 leaves its declaration as it was, so UTF-8 goes first.
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    if declared := re.match(rb"<\?xml[^>]{0,99}encoding=[\"']((?!(?i:utf|punycode|idna))[\w.-]+)", data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    return None


def _guessed(path: Path, data: bytes, warn: bool) -> str:
    data = data.removeprefix(codecs.BOM_UTF8)
    words = b" ".join(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-~\x80-\xff]*", _from_first_accent(data)))
    # Where most of it is sound UTF-8, a few letters were pasted in from elsewhere.
    as_utf8 = words.decode("utf-8", "replace")
    is_mixed = len(re.findall("[\xc0-\xff]", as_utf8)) >= as_utf8.count("\ufffd") > 0
    encoding = "cp1252" if is_mixed else _code_page(words)
    if is_mixed:
        text = re.sub(
            "[\udc80-\udcff]+",
            lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252", "replace"),
            data.decode("utf-8", "surrogateescape"),
        )
    else:
        text = data.decode(encoding, "replace")
    for number, line in lines(text) if warn else ():
        content = _COMMENT.sub("", line) if len(line) < 1000 and not line.isascii() else line
        if not content.isascii():
            word = re.search(r"\w{0,20}[^\0-\x7f]\w{0,20}", content)
            shown = f', which gives "{printable(word[0])}"' if word and "secret" not in line.lower() else ""
            message = "%s: line %d: is not UTF-8, so it was read as %s%s; if that is wrong, save it as UTF-8"
            log.warning(message, path, number, encoding, shown)
            break
    return text


def _code_page(words: bytes) -> str:
    """A few names tell a detector little, so the commonest holds where it gives Latin words with some accents."""
    import chardet

    guess, western = chardet.detect(words, include_encodings=_CODE_PAGES), words.decode("cp1252", "replace")
    accents = [letter for letter in western if not letter.isascii()]
    is_latin = 2 * len(accents) <= len(western) and all(
        "\xc0" <= c <= "\xff" or c in "\xa0°\u2019" for c in accents
    )
    return "cp1252" if is_latin and guess["confidence"] < 0.2 else guess["encoding"] or "cp1252"


def _from_first_accent(data: bytes) -> bytes:
    first = re.search(rb"[\x80-\xff]", data)
    start = max(0, first.start() - 20) if first else 0
    return data[start : start + 100_000]


def _plain(text: str) -> str:
    for odd, plain in {"\xa0": " ", "\u2007": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}.items():
        text = text.replace(odd, plain)
    # Sorting a long run of accents takes quadratic time, and no language has one.
    return text if re.search(r"[^\w\0-\x7f]{64}", text) else unicodedata.normalize("NFC", text)
