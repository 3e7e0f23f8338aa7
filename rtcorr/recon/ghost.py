"""EPI's ghost: the phase φ(x) by which the reversed lines differ from the forward ones.

Only that difference is removed. The navigators also show the mean frequency, but the field map removes
that, and doing both would shift the image.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Complex, Real, phasor, pixel_offsets

# The search from the data covers shifts between the echoes of up to this many cycles/FOV.
_WIDEST_SHIFT = 4.0


def _turns(phase_rad: Real) -> Complex:
    """Return the factors [part, x] that bring the forward and the reversed lines together."""
    return phasor(np.outer([0.5, -0.5], phase_rad / (2 * np.pi)))


class NavigatorFit:
    """Fits a straight line to φ(x), from lines without phase encoding that alternate in direction.

    Parameters
    ----------
    shift_turns
        Per sample: a phase that centres the data on the slice along the read axis.
    """

    def __init__(self, sampling: Sampling, shift_turns: Real) -> None:
        assert sampling.lines
        self._x = pixel_offsets(sampling.matrix[0])
        self._to_profile = []
        for part in (0, 1):
            span = sampling.lines.spans[int(np.argmax(sampling.lines.reversed == part))]
            kx = sampling.k[span, 0]
            waves = phasor(np.outer(kx, self._x) + shift_turns[span, None])
            self._to_profile.append(waves * np.abs(np.gradient(kx)).astype(np.float32)[:, None])

    def __call__(self, navigators: Sequence[Complex], parts: Sequence[int]) -> Complex | None:
        """Return the factors [part, x], or None if no three navigators in a row alternate."""
        difference, first = np.zeros(len(self._x), np.complex128), 0
        while first + 2 < len(navigators):
            if not parts[first] == parts[first + 2] != parts[first + 1]:
                first += 1
                continue
            a, b, c = (navigators[i] @ self._to_profile[parts[i]] for i in range(first, first + 3))
            # The outer two, turned to the middle one's time, cancel the field's own phase.
            drift = np.complex64(np.exp(0.5j * np.angle(np.vdot(a, c))))
            product = np.einsum("cx,cx->x", (a * drift + c / drift).conj(), b)
            difference += product if parts[first + 1] else product.conj()
            first += 3
        if not (difference.any() and np.isfinite(difference).all()):
            return None
        slope = np.angle(np.vdot(difference[:-1], difference[1:])) * len(self._x)
        phase = slope * self._x + np.angle(difference @ np.exp(-1j * slope * self._x))
        # That first guess frees the rest of wraps, for a weighted least-squares line.
        rest, weights = (
            np.angle(difference * np.exp(-1j * phase)),
            np.abs(difference) / np.abs(difference).sum(),
        )
        x = self._x - weights @ self._x
        return _turns(phase + weights @ rest + x * ((weights * x) @ rest / ((weights * x) @ x + 1e-12)))


def turns_from_images(forward: Complex, backward: Complex, *, search: bool) -> Complex:
    """Return the factors [part, x] of a quadratic φ, from each direction's own images [coil, x, y].

    φ moves signal from the object to its ghost and keeps the energy, so the right φ gives the least sum
    of magnitudes. φ + π moves the whole object by half the FOV; of the two, the smaller is taken.
    Without `search`, φ is known to be small.
    """
    every = max(forward.shape[1] // 40, 1)
    x = pixel_offsets(forward.shape[1])
    forward, backward = forward[:, ::every], backward[:, ::every]
    scale = np.float32(max(np.abs(forward).max(), 1e-30))
    forward, backward = forward / scale, backward / scale
    power = np.sum(np.abs(forward) ** 2 + np.abs(backward) ** 2, axis=0)
    cross = 2 * np.einsum("cxy,cxy->xy", forward.conj(), backward)
    real, imaginary = cross.real.copy(), cross.imag.copy()
    # The terms are an offset, a shift between the echoes in cycles/FOV, and a curvature.
    terms = np.stack([np.ones_like(x), 2 * np.pi * x, 8 * x**2])

    def spread(weights: Real) -> float:
        phase = (weights @ terms[:, ::every]).astype(np.float32)[:, None]
        squared = np.maximum(power + real * np.cos(phase) + imaginary * np.sin(phase), 0)
        return float(np.sqrt(squared).sum(dtype=np.float64))

    start = np.zeros(3)
    if search:
        shifts = np.linspace(-_WIDEST_SHIFT, _WIDEST_SHIFT, 33)
        start = min((np.array([offset, shift, 0]) for shift in shifts for offset in (-1, 0, 1)), key=spread)
    simplex = start + np.vstack([np.zeros(3), 0.1 * np.eye(3)])
    options = {"initial_simplex": simplex, "xatol": 5e-4, "fatol": np.inf}
    best = minimize(spread, start, method="Nelder-Mead", options=options).x
    best[0] = (best[0] + np.pi / 2) % np.pi - np.pi / 2
    return _turns(best @ terms)
