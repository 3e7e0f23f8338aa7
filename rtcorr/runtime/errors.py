"""The errors that users see."""


class InputError(ValueError):
    """Data or options that cannot be used. The message names the cause and the remedy."""


class StreamError(RuntimeError):
    """The service was out of reach, or refused or failed a run."""


def printable(text: object, limit: int = 600) -> str:
    """Return `text` as one bounded line, with control characters escaped."""
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text)[:limit])
    return line if len(str(text)) <= limit else line + "..."
