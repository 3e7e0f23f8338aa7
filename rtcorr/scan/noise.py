"""The coils' noise, from the readouts with flag 19."""

from collections.abc import Iterable

import numpy as np

from rtcorr.runtime.arrays import Complex
from rtcorr.scan.readout import NOISE, Readout

# Per coil. This many give the covariance to 0.4%.
_ENOUGH_SAMPLES = 1 << 16


def noise_readouts(blocks: Iterable[list[Readout]]) -> list[Readout]:
    """Return the noise readouts of a separate measurement, or as many of them as are of use."""
    found, samples = [], 0
    for readout in (readout for block in blocks for readout in block if readout.flags & NOISE):
        found.append(readout)
        if (samples := samples + max(readout.samples, 1)) >= _ENOUGH_SAMPLES:
            break
    return found


class Noise:
    """Sums the noise that comes before a run's first calibration or image readout."""

    def __init__(self) -> None:
        self._begun = False
        self.products: Complex | None = None
        """``Σ n nᴴ``, shape (coil, coil)."""
        self.samples = 0

    def add(self, readouts: Iterable[Readout]) -> None:
        """Take any readouts."""
        for readout in readouts:
            if self._begun:
                return
            self._begun = readout.calibrates or not readout.auxiliary
            data = readout.data[:, readout.kept]
            if readout.flags & NOISE and np.isfinite(data).all():
                if self.products is None or len(self.products) != len(data):
                    self.products, self.samples = np.zeros((len(data), len(data)), np.complex128), 0
                self.products += data.astype(np.complex128) @ data.conj().T
                self.samples += data.shape[1]
