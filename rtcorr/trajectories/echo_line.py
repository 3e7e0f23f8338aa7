"""Holding the centre line of a partial-Fourier scan against the echo in its data."""

from collections import Counter

import numpy as np

from rtcorr.scan.frame import Frame
from rtcorr.trajectories.header_lines import centre_line
from rtcorr.trajectories.source import Evidence

# The smallest fraction that scanners leave out moves the centre by an eighth of the lines. The field's
# slope moves a whole volume's echo by far less.
_LEAST_SHIFT = 0.08
# The echo's line must hold this many times the energy of those round the declared centre.
_CONTRAST = 4.0


class EchoLineCheck:
    """Sums each line's energy over the first volume, and warns if it peaks far from the centre line."""

    def __init__(self, evidence: Evidence) -> None:
        self._evidence, self._energies = evidence, Counter[int]()
        self._first: Frame | None = None
        self._slices: set[int] = set()
        self._done = False

    def add(self, frame: Frame) -> None:
        """Take the run's next frame whose lines the header describes."""
        if self._done or frame.problem or not frame.finite:
            return
        first = self._first = self._first or frame
        if frame.key.repetition == first.key.repetition:
            self._slices.add(frame.key.slice)
            for line in frame.readouts.values():
                self._energies[line.step] += float(np.linalg.norm(line.data)) ** 2  # type: ignore[assignment]
        protocol = self._evidence.protocol
        whole = len(self._slices) * protocol.multiband == protocol.declared("slice")
        if whole or frame.key.repetition != first.key.repetition:
            self.finish()

    def finish(self) -> None:
        """Judge what there is."""
        first, self._first, self._done = self._first, None, True
        if first is None:
            return
        lines, protocol = self._evidence.protocol.encoded.matrix[1], self._evidence.protocol
        centre, source = centre_line(list(first.readouts.values()), self._evidence)
        echo, peak = self._energies.most_common(1)[0]
        stride = protocol.acceleration
        near = max(self._energies[centre + n] for n in range(-stride, stride + 1))
        partial = max(self._energies) - min(self._energies) + protocol.acceleration < lines
        if partial and abs(echo - centre) > max(_LEAST_SHIFT * lines, 2) and peak > _CONTRAST * near:
            self._evidence.warn(
                f"the echo lies at line {echo}, but the centre line is {centre} by {source}, which "
                f"spoils partial Fourier; give --centre-line {echo}, or the protocol's own line near it"
            )
