"""The errors that a user is meant to see, and help for their messages."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MAX_MESSAGE = 2000


def printable(text: str) -> str:
    """On one line, with nothing that a terminal would obey, and cut in the middle if it is very long."""
    if len(text) > _MAX_MESSAGE:
        text = f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 4 :]}"
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() or c in "\u200c\u200d" else ascii(c)[1:-1] for c in text)


class InputError(ValueError):
    """Input that cannot be used. The message says where it is wrong and how to mend it."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


class Unavailable(RuntimeError):
    """The machine lacks something: a privilege, a kernel feature, or a running daemon or lab."""


class Malformed(ValueError):
    """Bytes from the network that do not decode. The message says why."""


@contextmanager
def blame(place: str) -> Iterator[None]:
    """Put `place` in front of the message of an `InputError` from the block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def suggest(word: str, known: Iterable[str]) -> str:
    """A mend for a misspelt `word`: the nearest of `known`, or else some of them."""
    choices = list(known)
    folded = {choice.casefold(): choice for choice in choices}
    if nearest := get_close_matches(word[:200].casefold(), folded, n=1):
        return f'did you mean "{folded[nearest[0]]}"?'
    if not choices:
        return "there are none to choose from"
    more = f" and {len(choices) - 12} more" if len(choices) > 12 else ""
    return "use one of " + ", ".join(f'"{choice}"' for choice in choices[:12]) + more
