"""The errors that are shown to users, and helpers that build their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MAX_MESSAGE_LENGTH = 2000


def printable(text: str) -> str:
    """Make text safe to print on one line: escape control characters, and cut the middle out of very long text."""
    if len(text) > _MAX_MESSAGE_LENGTH:
        text = f"{text[: _MAX_MESSAGE_LENGTH // 2]} ... {text[-_MAX_MESSAGE_LENGTH // 4 :]}"
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else ascii(c)[1:-1] for c in text)


class InputError(ValueError):
    """The input cannot be used. The message names the place of the error and explains how to fix it."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class Unavailable(RuntimeError):
    """Something that is required is missing: a privilege, a kernel feature, or a running daemon or lab."""


class Malformed(ValueError):
    """Bytes from the network cannot be decoded. The message gives the reason."""


@contextmanager
def error_context(place: str) -> Iterator[None]:
    """Prefix `place` to the message of any `InputError` that the block raises."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """Return a hint for a misspelled `word`: the closest match in `known`, or else a list of the first choices."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word[:200].casefold(), folded, n=1):
        return f'did you mean "{folded[nearest[0]]}"?'
    if not choices:
        return "there are none to choose from"
    more = f" and {len(choices) - 12} more" if len(choices) > 12 else ""
    return "use one of " + ", ".join(f'"{choice}"' for choice in choices[:12]) + more
