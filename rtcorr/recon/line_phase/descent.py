"""Quasi-Newton descent from a known curvature.

scipy's L-BFGS-B takes no preconditioner, and its BFGS costs N³ per step.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from rtcorr.runtime.arrays import Real

_LONGEST_STEP_RAD = 1.5
_BACKTRACKS = 6


@dataclass(frozen=True, slots=True, eq=False)
class Minimum:
    """Where a descent ended."""

    phases_rad: Real
    cost: float
    converged: bool


def invert(matrix: Real) -> Real:
    """Return the inverse of a positive definite `matrix`."""
    factor, failed = lapack.dpotrf(matrix)
    if failed:  # Rounding has made it singular.
        return np.linalg.pinv(matrix, hermitian=True)
    upper: Real = lapack.dpotri(factor)[0]
    return upper + np.triu(upper, 1).T


def descend(
    cost: Callable[[Real], tuple[float, Real]], start_rad: Real, curvature: Real, *, steps: int, enough: float
) -> Minimum:
    """Minimise by BFGS, until a step promises to gain less than `enough`.

    `cost` returns a value and its gradient. `curvature` [phase, phase] is a positive definite guess of its
    Hessian.
    """
    inverse = np.asfortranarray(invert(curvature))
    phases, (value, gradient) = start_rad, cost(start_rad)
    for _ in range(steps):
        step = -blas.dsymv(1.0, inverse, gradient)
        if -step @ gradient < enough:
            return Minimum(phases, value, True)
        step *= min(1.0, _LONGEST_STEP_RAD / np.abs(step).max())
        for _ in range(_BACKTRACKS):
            new_value, new_gradient = cost(phases + step)
            if new_value < value:
                break
            step *= 0.3
        else:  # The gain is lost in rounding.
            return Minimum(phases, value, True)
        change = new_gradient - gradient
        if (bend := step @ change) > 0:
            pushed = blas.dsymv(1.0, inverse, change)
            update = (0.5 * (1 + change @ pushed / bend) * step - pushed) / bend
            inverse = blas.dsyr2(1.0, step, update, a=inverse, overwrite_a=True)
        phases, value, gradient = phases + step, new_value, new_gradient
    return Minimum(phases, value, False)
