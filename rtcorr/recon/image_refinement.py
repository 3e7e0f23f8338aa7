"""Kadah's refinement: correcting a corrected image again, by the difference of two level maps."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import fft

from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.target import Target, expected_energy
from rtcorr.fields.phase import Phase
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.jacobian import epi_jacobian
from rtcorr.recon.request import Request
from rtcorr.recon.segmented_fft import REVISITED, SegmentedFft
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.scan.applied_field import AppliedField

_BASIS_ERROR = 2e-4
# Where EPI's intensity factor was smaller than this, the image holds too little to be divided by it.
_LEAST_JACOBIAN = 0.05
# An EPI's object is modelled by so many points to a pixel, and its image is trusted to this share of the
# energy at the centre of k-space.
_FINE = 2
_MISFIT = 3e-3


class ImageRefinement:
    """Takes an image from the old level map to that of a new map.

    The per-pixel phase and EPI's Jacobian of the old map come off first, and those of the new one go on last.
    A spiral's Jacobian is no factor per pixel, so the image keeps the one that it has.
    """

    def __init__(self, old: AppliedField, field_hz: Real, request: Request) -> None:
        if not old.times_s.size:
            raise InputError(f"{REVISITED}; leave out --from-images")
        _check_spiral_jacobian(old, request)
        kx, ky = map(grid_frequencies, field_hz.shape)
        energy = expected_energy(np.hypot(kx[:, None], ky)).ravel()

        def target(map_hz: Real) -> Target:
            return Target.of(Phase(map_hz[None], old.times_s.reshape(1, -1)), old.mask, energy)

        self.method, self.levels, rendered_hz = "svd", None, field_hz
        if request.levels and request.method in ("auto", "segmented"):
            masks = LevelBasis(target(field_hz), request.levels, request.level_spacing)
            self.method, self.levels, rendered_hz = masks.method, masks.terms, masks.field_hz
        jacobian = request.jacobian != "none"
        self.applied = replace(
            old, field_hz=field_hz, rendered_hz=rendered_hz, jacobian_detail=1.0, with_jacobian=jacobian
        )
        if old.seconds_per_ky:
            self._move = _by_column(old, self.applied)
        else:
            self._move = _by_difference(target(rendered_hz - old.rendered_hz), old.times_s)
        before = _pixel_factors(old)
        self._undo = before.conj() / np.maximum(np.abs(before), np.float32(_LEAST_JACOBIAN)) ** 2
        self._redo = _pixel_factors(self.applied)

    def __call__(self, image: Complex) -> Complex:
        return self._move(image * self._undo) * self._redo


def _check_spiral_jacobian(old: AppliedField, request: Request) -> None:
    # A Cartesian scan's time hardly depends on ky.
    spiral = not old.seconds_per_ky and np.ptp(old.times_s, axis=1).max() > np.ptp(old.times_s) / 4
    if spiral and request.jacobian != "auto" and request.spiral_jacobian != old.with_spiral_jacobian:
        raise InputError(
            "a spiral's --jacobian cannot be changed without the raw data; leave out --from-images"
        )


def _by_difference(change: Target, times_s: Real) -> Callable[[Complex], Complex]:
    """Return ``IFFT[FFT[old] exp(2πi δ(r) t(k))](r)``, with δ the new level map minus the old.

    It is exact only where the old level map is constant across the blur that δ causes.
    """
    return SegmentedFft(factorise(change).within(_BASIS_ERROR), [times_s[None]]).correct


def _by_column(old: AppliedField, new: AppliedField) -> Callable[[Complex], Complex]:
    """Return the same for an EPI, as one matrix for each column along phase.

    Where the field had stretched the object, the old pixels lie too far apart in the distorted image for
    an FFT to interpolate them: the echo's phase ramp aliases. So each column's k-space is estimated instead,
    as the likeliest for an object with an image's usual spectrum in the new field (a Wiener estimate).
    The image then gets the difference between the two maps' sums over that.
    """
    rows = old.field_hz.shape[1]
    ky, times_s = grid_frequencies(rows), old.times_s.mean(axis=0)
    pixels, points = np.arange(rows) / rows, np.arange(_FINE * rows) / (_FINE * rows)
    energy = expected_energy(np.abs(grid_frequencies(len(points)))).astype(np.float32)

    def waves(field_hz: Real, at_s: Real, y: Real) -> Complex:
        return phasor(np.outer(field_hz, at_s) + np.outer(y, ky))

    matrices = np.empty((*old.field_hz.shape, rows), np.complex64)
    for x, matrix in enumerate(matrices):
        before, after = (waves(one.rendered_hz[x], times_s, pixels) / rows for one in (old, new))
        encoding = waves(np.interp(points, pixels, new.field_hz[x]), times_s + old.centre_s, points)
        spectra = fft.fft(encoding, axis=0, norm="ortho")
        covariance = (spectra.conj().T * energy) @ spectra @ before.conj().T / _FINE
        seen = before @ covariance + _MISFIT * np.eye(rows, dtype=np.float32)
        matrix[:] = np.eye(rows) + np.linalg.solve(seen.T, ((after - before) @ covariance).T).T
    return lambda image: (matrices @ image[..., None])[..., 0]


def _pixel_factors(applied: AppliedField) -> Complex:
    field_hz = applied.field_hz.astype(np.float64)
    jacobian = epi_jacobian(field_hz, applied.seconds_per_ky * applied.with_jacobian, applied.jacobian_detail)
    return phasor(field_hz * applied.centre_s) * jacobian.astype(np.float32)
