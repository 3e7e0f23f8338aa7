"""How much nearer the truth the iterative solver would come than one pass, by simulating both."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from rtcorr.analysis.quality import image_error
from rtcorr.bases.svd import factorise
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.operators import LowRank
from rtcorr.recon.plans import apply, build, search
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe
from rtcorr.recon.request import Request
from rtcorr.runtime.arrays import Array, Complex, Real

_FINE = 2
_MODEL_ERROR = 2e-3
# Grey matter's at 3 T. Neither method undoes the decay, but one pass's errors partly make up for it.
_T2_STAR_S = 0.06


def errors_against_truth(recipe: Recipe, magnitude: Real) -> tuple[float, float]:
    """Return the errors of one pass, with a recipe's Jacobian, and of the solver on the object `magnitude`.

    The truth is the same scan with no field. It has one coil and no noise, and its map is right.
    """
    problem, request = recipe.problem, recipe.request
    plain = Problem(problem.sampling, problem.effective_hz, problem.mask, None)
    still = replace(plain, fieldmap_hz=np.zeros(magnitude.shape))

    def image(one: Problem, how: Request, data: Complex) -> Array:
        return apply(build(one, search(one, how, magnitude)), data, 1)

    truth, data = image(still, Request(), _signal(still, magnitude)), _signal(plain, magnitude)
    one_pass = Request("svd", jacobian="full" if problem.with_spiral_jacobian else request.jacobian)
    solver = Request("iterative", iterations=request.iterations, regularisation=request.regularisation)
    first, second = (image_error(image(plain, how, data), truth, magnitude > 0) for how in (one_pass, solver))
    return first, second


def _signal(problem: Problem, magnitude: Real) -> Complex:
    """Return data[1, sample] of a finer grid. On the image's own, an echo could never leave k-space."""
    own, matrix = problem.sampling, (_FINE * magnitude.shape[0], _FINE * magnitude.shape[1])
    axes = ((np.arange(_FINE * n) - _FINE * n // 2) / _FINE + n // 2 for n in own.matrix)
    places = np.array(np.meshgrid(*axes, indexing="ij"))
    values, field_hz = (
        map_coordinates(one, places, np.float64, order=1, mode="nearest")
        for one in (magnitude, problem.fieldmap_hz)
    )
    times_s = own.since_excitation_s.reshape(own.shape)
    sampling = Sampling(own.k.reshape(*own.shape, 2), times_s, matrix, np.ones(own.shape))
    fine = Problem(sampling, field_hz, values > 0, None)
    model = LowRank(fine, sampling.gridder(KERNELS[0]), factorise(fine.operator_target).within(_MODEL_ERROR))
    data = model.forward((values / values.max()).astype(np.complex64))
    return np.asarray(data * np.exp(-own.times_s / _T2_STAR_S), np.complex64)
