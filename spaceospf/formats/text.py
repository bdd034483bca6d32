"""Reading and decoding of text files. Every text input is read through this module."""

import codecs
import logging
import re
import unicodedata
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path

from spaceospf.formats.limits import MAX_FILE_BYTES, MAX_LINES, check_count
from spaceospf.model.errors import InputError, printable

log = logging.getLogger(__name__)

_BYTE_ORDER_MARKS = {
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
    """Read a text file in any Unicode encoding, or in the encoding that its XML declaration names.

    Otherwise a Windows code page is guessed, with a warning. Line endings become newlines, no-break spaces
    become ordinary spaces, and accents are composed (NFC). Line numbers do not change.
    """
    data = _read_bytes(path, MAX_FILE_BYTES)
    text = _decode_unicode(path, data)
    if text is None:
        text = _decode_code_page(path, data, warn)
    text = text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    if (at := text.find("\0")) >= 0:
        raise InputError(f"{path}: line {line_at(text, at)}: holds a NUL byte; save the file as UTF-8 text")
    check_count(path, text.count("\n"), MAX_LINES, "lines")
    if re.match(r"(?i)\s*+<(?:!doctype )?html\b", text):
        raise InputError(f"{path}: is a web page; download the raw file, or copy its text into a plain one")
    if not text.isascii():
        # Secrets are not normalized, because a key is derived from the exact bytes of its secret.
        parts = _SECRET.split(text)
        for secret in parts[1::2] if warn else ():
            _warn_of_invisible_characters(path, secret)
        text = "".join(part if index % 2 else _normalize(part) for index, part in enumerate(parts))
    return re.sub(r"(?m)^```[\w+-]*[ \t]*$", "", text) if "```" in text else text


def read_unicode(path: Path) -> str:
    """Read a small file of secrets. No message ever shows its content.

    The encoding is not guessed and the text is not normalized, because either could produce a different key.
    """
    text = _decode_unicode(path, _read_bytes(path, 1 << 20))
    if text is None:
        raise InputError(
            f"{path}: is not UTF-8 text, and the encoding of a secret is never guessed; save it as UTF-8"
        )
    return text


def read_secret(path: Path) -> str:
    """Read a file that contains only a secret."""
    secret = read_unicode(path).rstrip("\x1a").strip()
    if not 0 < len(secret) <= 1024 or re.search("[\0\r\n]", secret):
        raise InputError(f"{path}: must hold the secret alone, on one line of up to 1,024 characters")
    _warn_of_invisible_characters(path, secret)
    return secret


def _warn_of_invisible_characters(path: Path, secret: str) -> None:
    """Log a warning if a secret has characters that make it differ from another secret that looks the same."""
    if not secret.isprintable():
        log.warning(
            "%s: the secret has a no-break space or other invisible character, which changes the key", path
        )
    elif not unicodedata.is_normalized("NFC", secret):
        log.warning("%s: the secret has an accent as a separate character, which changes the key", path)


def lines(text: str) -> Iterator[tuple[int, str]]:
    """Yield the number and the stripped text of each line that is not blank."""
    numbered = enumerate((match[0].strip() for match in re.finditer(r".*\n|.+", text)), 1)
    return ((number, line) for number, line in numbered if line)


def line_at(text: str, offset: int) -> int:
    return text.count("\n", 0, offset) + 1


def first_content(text: str) -> str:
    """Return the first characters of a file, without comment lines and white space, for format detection."""
    content = (line for _, line in lines(text[: 1 << 16]) if not line.startswith(("#", "//")))
    return "".join("".join(islice(content, 3))[:200].split())


def bytes_or_hex(data: bytes) -> bytes:
    """Decode `data` if it consists only of hexadecimal text. Otherwise return it unchanged."""
    with suppress(ValueError):
        encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
        return bytes.fromhex("".join(data.decode(encoding).split()).rstrip("\x1a").removeprefix("0x"))
    return data


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}; check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a file name") from None
    if len(data) > max_bytes:
        raise InputError(f"{path}: is larger than {max_bytes >> 20} MiB; split it")
    for magic, problem in _NOT_TEXT.items():
        if data.startswith(magic):
            raise InputError(f"{path}: {problem}")
    return data


def _decode_unicode(path: Path, data: bytes) -> str | None:
    """Decode the data, or return None if it is not UTF-8 and does not identify another encoding."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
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
    # UTF-8 is tried first, because an editor that saves XML as UTF-8 does not update the encoding declaration.
    with suppress(UnicodeDecodeError):
        return data.decode("utf-8-sig")
    if declared := re.match(rb"<\?xml[^>]{0,99}encoding=[\"']((?!(?i:utf|punycode|idna))[\w.-]+)", data):
        with suppress(LookupError, ValueError):
            return data.decode(declared[1].decode())
    return None


def _decode_code_page(path: Path, data: bytes, warn: bool) -> str:
    data = data.removeprefix(codecs.BOM_UTF8)
    words = b" ".join(re.findall(rb"[A-Za-z]{0,20}[\x80-\xff][A-~\x80-\xff]*", _from_first_accent(data)))
    # If most of the accented text is valid UTF-8, the rest was probably pasted in from a file with another
    # encoding.
    as_utf8 = words.decode("utf-8", "replace")
    is_mixed = len(re.findall("[\xc0-\xff]", as_utf8)) >= as_utf8.count("\ufffd") > 0
    encoding = "cp1252" if is_mixed else _guess_code_page(words)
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


def _guess_code_page(words: bytes) -> str:
    """Guess the Windows code page of some words.

    A few names give the detector little evidence. If it is unsure, the most common code page, cp1252, is used,
    provided that it gives Latin words with some accents.
    """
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


def _normalize(text: str) -> str:
    for special, plain in {"\xa0": " ", "\u2007": " ", "\u202f": " ", "\ufeff": "", "\u200b": ""}.items():
        text = text.replace(special, plain)
    # Normalizing a long run of combining accents takes quadratic time, and no language has such runs.
    return text if re.search(r"[^\w\0-\x7f]{64}", text) else unicodedata.normalize("NFC", text)
