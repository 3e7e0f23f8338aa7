"""The errors that users see."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Data or options that cannot be used. The message names the cause and the remedy."""


class StreamError(RuntimeError):
    """The service was out of reach, or refused or failed a run."""


class NoAnswerError(StreamError):
    """The service was out of reach, so the same run may yet succeed."""


EXPECTED = (InputError, StreamError, OSError, MemoryError)
"""What the user can put right."""


def explain(error: BaseException) -> str:
    """Return the cause and the remedy of an expected error."""
    if isinstance(error, OSError):
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{error.strerror or error}; check the path, its permissions and the free space"
    if isinstance(error, MemoryError):
        return "out of memory; close other programs, or use fewer --threads"
    return str(error)


@contextmanager
def as_input_error(cause: str, remedy: str, *kinds: type[Exception], limit: int = 100) -> Iterator[None]:
    """Turn a parser's errors of these `kinds` into an `InputError` that quotes `limit` characters of them."""
    try:
        yield
    except InputError:
        raise
    except kinds as error:
        quoted = f" ({printable(error, limit)})" if str(error) else ""
        raise InputError(f"{cause}{quoted}; {remedy}") from None


def printable(text: object, limit: int = 600) -> str:
    """Return `text` as one bounded line, with control characters escaped."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:limit])
    return line if len(str(text)) <= limit else line + "..."
