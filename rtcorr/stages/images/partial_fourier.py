"""Partial Fourier: the lines that were not read follow from the others where the image's phase is smooth."""

from dataclasses import replace

import numpy as np
from scipy import fft

from rtcorr.fourier.sampling import Sampling
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.runtime.arrays import Complex
from rtcorr.scan.image import Image

_STEPS = 5
# Lines count as missing if one side stops short of this share of the other.
_SHORT = 0.9


def is_partial(sampling: Sampling) -> bool:
    """Return whether lines are missing on one side of k-space."""
    if not sampling.lines:
        return False
    ends = sorted((-sampling.lines.ky.min(), sampling.lines.ky.max()))
    return bool(0 < ends[0] < _SHORT * ends[1] - sampling.gap)


class PartialFourier:
    """Projection onto convex sets (Haacke et al., JMR 92:126, 1991), on the corrected image.

    That image has lost the field's phase at the echo, `phase_at_centre`, and so has a smooth one. The
    field's slope moves each region's echo, so the missing lines are found with that phase put back.
    """

    def __init__(self, sampling: Sampling, phase_at_centre: Complex) -> None:
        assert sampling.lines
        ky, low, high = grid_frequencies(sampling.matrix[1]), sampling.lines.ky.min(), sampling.lines.ky.max()
        low, high = low - sampling.gap / 2, high + sampling.gap / 2
        self._missing = ((ky < low) | (ky > high)) & (np.abs(ky) <= max(-low, high))
        self._window = (np.cos(np.pi / 2 * np.minimum(np.abs(ky) / min(-low, high), 1)) ** 2).astype("f")
        self._turn = phase_at_centre

    def __call__(self, image: Image) -> Image:
        return replace(image, data=self._fill(image.data)) if np.iscomplexobj(image.data) else image

    def _fill(self, image: Complex) -> Complex:
        smooth = fft.ifft(fft.fft(image) * self._window)
        phase = smooth * (self._turn.conj() / np.maximum(np.abs(smooth), np.float32(1e-30)))
        image = image * self._turn.conj()
        for _ in range(_STEPS):
            image += fft.ifft(fft.fft(phase * (image * phase.conj()).real - image) * self._missing)
        return np.asarray(image * self._turn)
