"""The echo numbers of images that are derived from the scanner's echoes."""

from collections.abc import Sequence

INWARD, OUTWARD = 1000, 2000
"""Added to its echo, for each half of a spiral-in/out. The echo itself is their weighted combination."""
COMBINED = 3000
"""The T2*-weighted combination of all echoes."""

_SUFFIXES = {0: "", INWARD: "in", OUTWARD: "out", COMBINED: "combined"}


def labels(echoes: Sequence[int]) -> list[tuple[int, str]]:
    """Return the place from 0 of each of a run's echoes among the scanner's, and what is derived of it."""
    own = sorted({echo % INWARD for echo in echoes if echo != COMBINED})
    places = [0 if echo == COMBINED else own.index(echo % INWARD) for echo in echoes]
    return [(place, _SUFFIXES[echo - echo % INWARD]) for place, echo in zip(places, echoes, strict=True)]
