"""Correcting an image that another reconstruction made."""

import numpy as np

from rtcorr.bases.basis import Basis
from rtcorr.bases.svd import factorise
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import with_jacobian
from rtcorr.recon.segmented_fft import REVISITED, SegmentedFft
from rtcorr.runtime.arrays import Complex
from rtcorr.runtime.errors import InputError

# RMS turns of phase by which samples may miss their time in the map.
_MOST_MISTIMING = 0.05


class ImageCorrection:
    """Conjugate phase with the timing map, on a finished complex image."""

    def __init__(self, problem: Problem, basis: Basis | None, tolerance: float) -> None:
        sampling, target, split = problem.sampling, problem.target, problem.split
        courses = np.mean(problem.timing_maps, axis=0)
        nearest = tuple((np.rint(sampling.k).astype(int) % sampling.matrix).T)
        errors_s = courses[0][nearest] - sampling.times_s
        missed_s = np.sqrt(np.average(errors_s**2, weights=target.sample_weights))
        if missed_s * np.sqrt(np.mean(problem.effective_hz[problem.mask] ** 2)) > _MOST_MISTIMING:
            remedy = "correct the raw data, or make a plan and an image for each half of a spiral-in/out"
            raise InputError(f"{REVISITED}; {remedy}")
        basis = basis or with_jacobian(problem, factorise(target).within(tolerance / 100), tolerance / 10)
        self._segmented_fft = SegmentedFft(basis, [courses])
        self._segmented_fft.demodulate([np.mean(sampling.maps_of(split.demodulation[None]), axis=0)[0]])
        self._factors = problem.pixel_factors

    def __call__(self, blurred: Complex, threads: int) -> Complex:
        return self._segmented_fft.correct(blurred, threads) * self._factors
