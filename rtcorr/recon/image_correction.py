"""Correcting an image that another reconstruction made."""

import numpy as np

from rtcorr.bases.basis import Basis
from rtcorr.bases.svd import Factorisation
from rtcorr.recon.choice import make_target
from rtcorr.recon.deblur import Deblur
from rtcorr.recon.problem import Problem
from rtcorr.runtime.arrays import Complex
from rtcorr.runtime.errors import InputError

# RMS turns of phase by which samples may miss their time in the map.
_MOST_MISTIMING = 0.05


class ImageCorrection:
    """Conjugate phase with the timing map, on a finished complex image."""

    def __init__(self, problem: Problem, basis: Basis | None, tolerance: float) -> None:
        sampling = problem.sampling
        target = make_target(problem)
        times_s = np.mean(sampling.timing_maps, axis=0)
        nearest = tuple((np.rint(sampling.k).astype(int) % sampling.matrix).T)
        missed_s = np.sqrt(
            np.average((times_s[nearest] - sampling.times_s) ** 2, weights=target.sample_weights)
        )
        if missed_s * np.sqrt(np.mean(problem.fieldmap_hz[problem.mask] ** 2)) > _MOST_MISTIMING:
            raise InputError(
                "this trajectory visits the same k at different times, which a finished image cannot tell "
                "apart; correct the raw data, or make a plan and an image for each half of a spiral-in/out"
            )
        if basis is None:
            factorisation = Factorisation(target)
            basis = factorisation.basis(factorisation.terms_for(tolerance / 100))
        self._deblur = Deblur(basis, [times_s], shift_hz=problem.centre_hz)
        self._factors = problem.pixel_factors / np.float32(self._deblur.gain)

    def __call__(self, blurred: Complex, threads: int) -> Complex:
        self._deblur.inputs()[0][:] = blurred
        image = np.empty_like(blurred)
        self._deblur(image, threads)
        image *= self._factors
        return image
