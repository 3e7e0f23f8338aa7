"""Slices and volumes as a person counts them: as in the NIfTI, from 0.

A text about a frame is written before the stack of slices is known, so it names the scanner's counters.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class NiftiOrder:
    """The scanner's counters along a NIfTI's third and fourth axes, as far as they are known."""

    slices: Sequence[int]
    repetitions: Sequence[int] = ()

    def renumbered(self, text: str) -> str:
        """Return a text with ``slice K`` for ``slice counter N``, and ``volume V`` for ``repetition N``."""

        def name(match: re.Match[str]) -> str:
            word = "volume" if match[1] == "repetition" else "slice"
            counters = self.repetitions if word == "volume" else self.slices
            return f"{word} {counters.index(int(match[2]))}" if int(match[2]) in counters else match[0]

        return re.sub(r"(repetition|slice counter) (\d+)", name, text)
