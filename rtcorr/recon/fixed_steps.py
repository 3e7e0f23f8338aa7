"""Steps whose lengths are part of the plan, so that every frame gets the same linear treatment.

They are those that conjugate gradients would take on a model of the problem's spectrum: that of a typical
object, as the Lanczos method finds it, over a floor that covers all eigenvalues. So they converge about as
fast, and no other content of a frame, such as noise or activation, can grow.
"""

import math

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.ndimage import gaussian_filter

from rtcorr.fourier.sampling import ALIASED
from rtcorr.recon.operators import Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase
from rtcorr.recon.solvers import OUTSIDE, SteppingSolver, add_penalty
from rtcorr.recon.trial import texture
from rtcorr.runtime.arrays import Bool, Complex, Real

# The first so many steps only need a rough operator, whose error is this multiple of the tolerance.
_ROUGH_STEPS, _ROUGH_SHARE = 10, 10
# One of them takes the true residual, so that the later ones correct what the earlier ones got wrong: once a
# typical image is this near, or else this far along.
_NEAR, _LATEST_TRUE = 0.15, 0.7
# As `OUTSIDE`. Aliases that get out there take many steps to come back.
_OUTSIDE_ALIASED = 0.03
_POWER_STEPS, _LANCZOS_STEPS = 5, (8, 30)
_PILE_UP_PIXELS, _USUAL_PERCENTILE = 3, 75
# The Lanczos method finds the largest eigenvalue from below, and the steps would diverge beyond the floor.
_HEADROOM = 1.08
# The floor's share of the spectrum, and its lowest eigenvalue against its highest.
_FLOOR, _LOWEST = 0.1, 0.002


class FixedSteps(SteppingSolver):
    """A polynomial in the normal equations' matrix, of the degree of the `iterations`."""

    def __init__(
        self, problem: Problem, operator: Operator, iterations: int, beta: float, tolerance: float
    ) -> None:
        outside = _OUTSIDE_ALIASED if problem.sampling.gap > ALIASED else OUTSIDE
        super().__init__(problem, operator, iterations, beta, limited=True, outside=outside)
        self.name = f"{iterations} fixed steps"
        self._rough = operator.rough(_ROUGH_SHARE * tolerance)
        strongest = self._damp_pile_ups(problem.mask)
        typical = gaussian_filter(texture(self._matrix) * problem.mask, 1)
        start = typical / np.linalg.norm(typical) + 0.1 * strongest / np.linalg.norm(strongest)
        spectrum = self._spectrum(start.astype(np.complex64), int(np.clip(iterations + 2, *_LANCZOS_STEPS)))
        self._steps = step_lengths(*spectrum, iterations + 1)
        latest = math.ceil(_LATEST_TRUE * min(iterations, _ROUGH_STEPS))
        self._true_step = _steps_until(_NEAR, self._steps[:latest], *spectrum)

    def _solve(self, data: Complex, side: Complex, threads: int, ghost: GhostPhase) -> Complex:
        image, direction, residual = np.zeros_like(side), np.zeros_like(side), side
        for step, (kept, length) in enumerate(self._steps, 1):
            direction = residual * self._preconditioner + kept * direction
            image += length * direction
            if step > self._iterations:
                break
            if self._rough is not self._operator and (step == self._true_step or step > _ROUGH_STEPS):
                residual = self._true_residual(data, image, threads)
            else:
                residual = residual - length * self._normal(self._rough, direction, threads, ghost)
        return image

    def _true_residual(self, data: Complex, image: Complex, threads: int) -> Complex:
        missed = data - self._operator.forward(image, threads)
        residual = self._operator.adjoint(missed * self._operator.weights, threads)
        add_penalty(-image, self._beta, self._restraint, residual)
        return residual

    def _preconditioned(self, image: Complex) -> Complex:
        root = np.sqrt(self._preconditioner)
        return np.asarray(root * self._normal(self._rough, root * image))

    def _damp_pile_ups(self, mask: Bool) -> Complex:
        """Lower the preconditioner where the field piles signal up, and return what still grows most.

        Those few places would set the largest eigenvalue, and so shorten every step. The power method, with
        its vector scaled to unit size everywhere, shows the largest eigenvalue round each pixel.
        """

        def size(image: Complex) -> Real:
            return np.asarray(np.sqrt(gaussian_filter(np.abs(image) ** 2, _PILE_UP_PIXELS) + 1e-12))

        noise = np.random.default_rng(0).standard_normal((*self._matrix, 2), np.float32)
        image = noise.view(np.complex64)[..., 0]
        for step in range(_POWER_STEPS):
            before = image / size(image)
            image = self._preconditioned(before)
            if step >= 2:  # The first are still of the average eigenvalue.
                growth = size(image) / size(before)
                usual = np.percentile(growth[mask], _USUAL_PERCENTILE)
                self._preconditioner *= np.sqrt(np.minimum(usual / growth, 1))
        return image

    def _spectrum(self, start: Complex, steps: int) -> tuple[Real, Real]:
        """Return eigenvalues and their shares of `start`, as far as so many steps of Lanczos' method tell."""
        vector, earlier, diagonal, beside = start / np.linalg.norm(start), 0 * start, [], [0.0]
        for _ in range(steps):
            product = self._preconditioned(vector) - beside[-1] * earlier
            diagonal.append(float(np.vdot(vector, product).real))
            product -= diagonal[-1] * vector
            beside.append(float(np.linalg.norm(product)))
            if beside[-1] < 1e-4 * diagonal[0]:
                break
            vector, earlier = np.asarray(product / beside[-1], np.complex64), vector
        values, vectors = eigh_tridiagonal(diagonal, beside[1:-1])
        return values, vectors[0] ** 2


def step_lengths(eigenvalues: Real, shares: Real, count: int) -> list[tuple[float, float]]:
    """Return for each step how much of the last direction it keeps, and its length."""
    nodes = 4 * count
    angles = np.pi * (np.arange(nodes) + 0.5) / nodes
    floor = _HEADROOM * eigenvalues.max() * (_LOWEST + (1 - _LOWEST) * np.sin(angles / 2) ** 2)
    values = np.concatenate([np.maximum(eigenvalues, floor[0]), floor])
    # Weighted so, the steps minimise the error of the image itself.
    residual = np.sqrt(values * np.concatenate([shares, _FLOOR / nodes * np.sqrt(floor / floor.mean())]))
    direction, before, steps = np.zeros_like(values), np.inf, []
    for _ in range(count):
        now = residual @ residual
        direction = residual + now / before * direction
        length = now / (values @ direction**2)
        steps.append((float(now / before), float(length)))
        residual, before = residual - length * values * direction, now
    return steps


def _steps_until(error: float, steps: list[tuple[float, float]], eigenvalues: Real, shares: Real) -> int:
    """Return how many of the steps bring an image with this spectrum within that RMS error, or else all."""
    left, direction, count = np.ones_like(eigenvalues), np.zeros_like(eigenvalues), 0
    while count < len(steps) and (count == 0 or shares @ left**2 > error**2):
        kept, length = steps[count]
        direction = left + kept * direction
        left, count = left - length * eigenvalues * direction, count + 1
    return count
