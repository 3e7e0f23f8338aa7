"""EPI's ghost: the phase φ(x) by which the reversed lines differ from the forward ones.

Only that difference is removed. The navigators also show the mean frequency, but the field map removes
that, and doing both would shift the image.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from rtcorr.coils.espirit import nuclear_norm
from rtcorr.coils.mixing import few_coils
from rtcorr.fields.effect import SliceInfo
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Complex, Real, phasor, pixel_offsets
from rtcorr.stages.samples.centring import deviation_turns, missed_k, offset_fov
from rtcorr.stages.stage import Samples

# The search from the data covers shifts between the echoes of up to this many cycles/FOV.
_WIDEST_SHIFT = 4.0
_COILS = 4
# A fit is dropped if it raises the nuclear norm by this factor, as an error of about 0.05 rad does.
_WORSE = 1.002
_SLIGHT_RAD = 0.02
_MOST_OVERSAMPLING = 4.0


@dataclass(frozen=True, slots=True, eq=False)
class Ghost:
    """One slice's ghost: a straight line from each frame's navigators, and what they miss."""

    navigator_fit: "NavigatorFit | None"
    rest: Complex
    """Shape (part, x). It is fitted once, so it adds nothing to the time course."""
    first: Complex
    """The whole of it in the first frame, for a frame whose navigators are lost."""

    def __call__(self, samples: Samples) -> Samples:
        line = self.navigator_fit(samples.navigators) if self.navigator_fit else None
        samples.ghost = self.first if line is None else line * self.rest
        return samples


@dataclass(frozen=True, slots=True)
class GhostCorrection:
    """Finds φ(x), for the plan to remove."""

    use_navigators: bool = True
    hidden: bool = False
    """Whether the images overlap themselves, so that their ghost cannot be told from their aliasing."""
    calibration_ghost: Ghost | None = None
    """The one fitted to a calibration scan, whose `rest` such frames reuse."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Ghost:
        sampling, samples, known = where.trajectory.sampling, first(), self.calibration_ghost
        fit, rest = None, np.ones((2, 1), np.complex64)
        if self.use_navigators:
            missed_turns = missed_k(where.trajectory)[:, 0] * offset_fov(where)[0]
            fit = NavigatorFit(sampling, missed_turns + deviation_turns(where))
        if (line := fit(samples.navigators) if fit else None) is None:
            if fit and samples.navigators:
                where.warn(
                    "the navigators are not three alternating lines, so the ghost is fitted to the data"
                )
            fit, line = None, rest
        if known and bool(known.navigator_fit) == bool(fit):
            rest = known.rest
        elif not (self.hidden and fit):
            data, route = few_coils(samples.values(), _COILS), rough_route(_over_encoded_fov(where))
            parts = (line * only[:, None] for only in np.eye(2, dtype="f"))
            forward, backward = (route.coil_images(data, 1, part).copy() for part in parts)
            rest = fit_to_images(forward, backward, search=fit is None)
            if fit and _adds_ghost(rest, forward, backward):
                rest = np.ones_like(rest)
        return Ghost(fit, rest, rest * line)


def _adds_ghost(rest: Complex, forward: Complex, backward: Complex) -> bool:
    """Return whether the coils show more ghost with a fit to the images than without.

    That fit needs some background along phase, and goes astray if the object is wider than the FOV.
    """
    if np.abs(np.angle(rest)).max() < _SLIGHT_RAD:
        return False
    fitted = forward * rest[0, :, None] + backward * rest[1, :, None]
    return nuclear_norm(fitted) > _WORSE * nuclear_norm(forward + backward)


def _over_encoded_fov(where: SliceInfo) -> Sampling:
    """Return the sampling of images that take in any phase oversampling.

    The fit needs the whole ghost. A narrower image loses part of it, and then a wrong φ can seem better.
    """
    sampling, protocol = where.trajectory.sampling, where.protocol
    declared = protocol.encoded.fov_m[1] / protocol.recon.fov_m[1]
    wider = min(declared if sampling.gap > 1.001 else 1 / sampling.gap, _MOST_OVERSAMPLING)
    if wider < 1.01:
        return sampling
    k, times_s = sampling.k * (1, wider), sampling.since_excitation_s.reshape(sampling.shape)
    matrix = sampling.matrix[0], round(sampling.matrix[1] * wider)
    return Sampling.shared(k.reshape(*sampling.shape, 2), times_s, matrix, None)


def _phasors(phase_rad: Real) -> Complex:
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

    def __call__(self, navigators: Sequence[tuple[Complex, int]]) -> Complex | None:
        """Return the factors [part, x], or None if no three navigators in a row alternate."""
        difference, first = np.zeros(len(self._x), np.complex128), 0
        parts = [part for _, part in navigators]
        while first + 2 < len(navigators):
            if not parts[first] == parts[first + 2] != parts[first + 1]:
                first += 1
                continue
            a, b, c = (navigators[i][0] @ self._to_profile[parts[i]] for i in range(first, first + 3))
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
        rest = np.angle(difference * np.exp(-1j * phase))
        weights = np.abs(difference) / np.abs(difference).sum()
        x = self._x - weights @ self._x
        return _phasors(phase + weights @ rest + x * ((weights * x) @ rest / ((weights * x) @ x + 1e-12)))


def fit_to_images(forward: Complex, backward: Complex, *, search: bool) -> Complex:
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
    best = scipy.optimize.minimize(spread, start, method="Nelder-Mead", options=options).x
    best[0] = (best[0] + np.pi / 2) % np.pi - np.pi / 2
    return _phasors(best @ terms)
