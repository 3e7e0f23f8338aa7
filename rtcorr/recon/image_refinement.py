"""Kadah's refinement: correcting a corrected image again, by the difference of two level maps."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.svd import factorise
from rtcorr.bases.target import Target, expected_energy
from rtcorr.fields.b0 import epi_jacobian
from rtcorr.fields.phase import Phase
from rtcorr.recon.request import Request
from rtcorr.recon.segmented_fft import REVISITED, SegmentedFft
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.scan.applied_field import AppliedField

_BASIS_ERROR = 2e-4
# Where EPI's intensity factor was smaller than this, the image holds too little to be divided by it.
_LEAST_JACOBIAN = 0.05
# `AppliedField.jacobian_detail` weights what a Gaussian of this fraction of the FOV removes.
_COARSE = 1 / 8


class ImageRefinement:
    """``new(r) = IFFT[FFT[old] exp(2πi δ(r) t(k))](r)``, with δ the new level map minus the old.

    The per-pixel phase and Jacobian of the old map come off first, and those of the new one go on last.
    It is exact only where the old level map is constant across the blur that δ causes.
    """

    def __init__(self, old: AppliedField, field_hz: Real, request: Request) -> None:
        if not old.times_s.size:
            raise InputError(f"{REVISITED}; leave out --from-images")
        kx, ky = (np.fft.fftfreq(n, 1 / n) for n in field_hz.shape)
        energy = expected_energy(np.hypot(kx[:, None], ky)).ravel()

        def target(map_hz: Real) -> Target:
            return Target.of(Phase(map_hz[None], old.times_s.reshape(1, -1)), old.mask, energy)

        self.method, self.levels, rendered_hz = "svd", None, field_hz
        if request.levels and request.method in ("auto", "segmented"):
            masks = LevelBasis(target(field_hz), request.levels, request.level_spacing)
            self.method, self.levels, rendered_hz = masks.method, masks.terms, masks.field_hz
        self.applied = replace(
            old,
            field_hz=field_hz,
            rendered_hz=rendered_hz,
            jacobian_detail=1.0,
            with_jacobian=request.jacobian != "none",
        )
        basis = factorise(target(rendered_hz - old.rendered_hz)).within(_BASIS_ERROR)
        self._segmented_fft = SegmentedFft(basis, [old.times_s[None]])
        before = _pixel_factors(old)
        self._undo = before.conj() / np.maximum(np.abs(before), np.float32(_LEAST_JACOBIAN)) ** 2
        self._redo = _pixel_factors(self.applied) / np.float32(self._segmented_fft.gain)

    def __call__(self, image: Complex) -> Complex:
        np.multiply(image, self._undo, out=self._segmented_fft.inputs()[0])
        self._segmented_fft(refined := np.empty_like(image))
        return refined * self._redo


def _pixel_factors(applied: AppliedField) -> Complex:
    field_hz = applied.field_hz.astype(np.float64)
    return phasor(field_hz * applied.centre_s) * _jacobian(applied, field_hz).astype(np.float32)


def _jacobian(applied: AppliedField, field_hz: Real) -> Real:
    if not applied.with_jacobian:
        return np.ones(field_hz.shape)
    if applied.jacobian_detail == 1:
        return epi_jacobian(field_hz, applied.seconds_per_ky)
    slope_hz_per_fov = np.gradient(field_hz, axis=1) * field_hz.shape[1]
    coarse = gaussian_filter(slope_hz_per_fov, _COARSE * np.array(field_hz.shape))
    damped = coarse + applied.jacobian_detail * (slope_hz_per_fov - coarse)
    return np.asarray(np.maximum(1 + damped * applied.seconds_per_ky, 0))
