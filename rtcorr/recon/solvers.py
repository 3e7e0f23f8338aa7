"""Regularised least squares: the f that minimises ``Σ w |s − A f|² + β Σ |∇f|² + Σ ε |f|²``.

The density weights w precondition it, and put ``Aᴴ w A`` near the identity, so that β does not depend on the
data's scale or the trajectory. ε holds down the noise where through-plane decay has left no signal.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.operators import Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase, Route
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.jit import kernel

# The preconditioner moves pixels outside the mask this much less, since a spiral's aliases lie there.
_OUTSIDE = 0.3


class Solver(Route):
    """A route whose images need no factors but those of the coils."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._factors = self._finish = np.ones(self._matrix, np.complex64)
        if problem.combination:
            self._finish = problem.combination.after.astype(np.complex64)
            self._coil_weights = np.empty((0, *self._matrix), np.complex64)


class ConjugateGradients(Solver):
    """A fixed number of steps from zero, so that every frame is treated alike.

    The corners of k-space that a spiral leaves out are cleared at the end, since only noise would fill them.
    """

    def __init__(self, problem: Problem, operator: Operator, iterations: int, beta: float) -> None:
        super().__init__(problem)
        self.name = f"{iterations} iterations"
        self._operator, self._iterations, self._beta = operator, iterations, np.float32(beta)
        self._weights = np.abs(problem.sampling.weights).astype(np.float32)
        decay = problem.terms.decay
        self._restraint = (decay.restraint() if decay else np.zeros(self._matrix)).astype(np.float32)
        left = np.abs(decay.at_centre()) ** 2 if decay else 1
        likely = 1 if problem.sampling.lines else gaussian_filter(np.where(problem.mask, 1, _OUTSIDE), 1)
        self._preconditioner = np.asarray(likely / (left + self._restraint + 4 * beta), np.float32)
        reach = np.maximum(np.abs(problem.sampling.k).max(axis=0), 1)
        x, y = (grid_frequencies(pixels) / edge for pixels, edge in zip(self._matrix, reach, strict=True))
        radius = np.hypot(*(problem.sampling.k / reach).T).max()
        self._covered = np.hypot(x[:, None], y) <= radius if radius < 1.2 else None

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        for samples, image in zip(data, out, strict=True):
            self._combined(samples[None], image, threads, ghost)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        residual = self._operator.adjoint(data * self._weights, threads, ghost)
        # Inner products would leave single precision at the scales that some scanners use.
        scale = np.abs(residual).max()
        out[:] = 0 * residual
        if not scale > 0:
            return
        residual /= scale
        direction, before = np.zeros_like(residual), 1.0
        for _ in range(self._iterations):
            step = residual * self._preconditioner
            if (now := float(np.vdot(residual, step).real)) < 1e-20:
                break
            direction, before = step + direction * (now / before), now
            change = self._operator.normal(direction, self._weights, threads, ghost)
            _add_penalty(direction, self._beta, self._restraint, change)
            length = now / float(np.vdot(direction, change).real)
            out += length * direction
            residual -= length * change
        out *= scale
        if self._covered is not None:
            out[:] = fft.ifft2(fft.fft2(out) * self._covered)


@kernel
def _add_penalty(image: Complex, beta: np.float32, restraint: Real, out: Complex) -> None:
    height, width = image.shape
    for x in range(height):
        for y in range(width):
            here = image[x, y]
            around = image[max(x - 1, 0), y] + image[min(x + 1, height - 1), y]
            around += image[x, max(y - 1, 0)] + image[x, min(y + 1, width - 1)]
            out[x, y] += beta * (np.float32(4) * here - around) + restraint[x, y] * here
