"""Images that are weighted sums of others: a spiral-in/out's halves, and the echoes of a multi-echo scan."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.runtime.arrays import Real
from rtcorr.scan.image import Image

_SMOOTHING_PIXELS = 1.0
_T2_STAR_S = (0.003, 0.3)


def by_signal(magnitudes: Real) -> Real:
    """Return weights in proportion to magnitudes[image, x, y] (Glover and Thomason, MRM 51:863, 2004)."""
    return np.asarray(magnitudes / magnitudes.sum(axis=0))


def by_t2_star(times_s: Real, magnitudes: Real) -> Real:
    """Return weights ``∝ TE exp(−TE/T2*)`` (Posse et al., MRM 42:87, 1999).

    T2* is the slope of the log magnitude, with each echo weighted by its square.
    """
    trust, times_s = by_signal(magnitudes**2), times_s[:, None, None]
    offsets_s = times_s - np.sum(trust * times_s, axis=0)
    slope = np.sum(trust * offsets_s * np.log(magnitudes), 0) / (np.sum(trust * offsets_s**2, axis=0) + 1e-12)
    return by_signal(times_s * np.exp(-times_s * np.clip(-slope, 1 / _T2_STAR_S[1], 1 / _T2_STAR_S[0])))


@dataclass(frozen=True, slots=True)
class Blend:
    """A sum of magnitudes. Weights from a slice's first images add nothing to the time course."""

    weigh: Callable[[Real], Real]
    """From smoothed magnitudes[image, x, y] to weights of that shape."""
    parts: int

    def prepare(self, first: list[Image]) -> Callable[[list[Image]], Image]:
        magnitudes = np.abs([image.data for image in first]).astype(np.float64)
        smooth = gaussian_filter(magnitudes / (magnitudes.max() or 1), _SMOOTHING_PIXELS, axes=(1, 2))
        return partial(_sum, self.weigh(smooth + 1e-9).astype(np.float32))


def _sum(weights: Real, images: list[Image]) -> Image:
    weighted = weights * [image.data for image in images]
    data = np.abs(weighted).sum(axis=0)
    if np.iscomplexobj(weighted):  # The parts' phases differ wherever the map is imperfect.
        data = data * np.exp(1j * np.angle(weighted.sum(axis=0)))
    problem = next((image.problem for image in images if image.problem), None)
    doubt = next((image.doubt for image in images if image.doubt), None)
    return replace(images[-1], data=data, problem=problem, doubt=doubt)
