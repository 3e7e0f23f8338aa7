"""Text from scanners and from people, whose encoding is not stated."""

import json
from pathlib import Path


def decoded(raw: bytes, encoding: str = "utf-8") -> str:
    """Return text that is in this encoding, or else in Latin-1."""
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def read_text(path: Path) -> str:
    """Return a text file that may start with a byte-order mark, in UTF-8 or UTF-16, or be Latin-1."""
    raw = path.read_bytes()
    return decoded(raw, json.detect_encoding(raw))
