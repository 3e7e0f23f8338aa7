"""Regularised least squares: the f that minimises ``Σ w |s − A f|² + β Σ |∇f|² + Σ ε |f|²``.

The density weights w precondition it, and put ``Aᴴ w A`` near the identity, so that β does not depend on the
data's scale or the trajectory. ε holds down the noise where through-plane decay has left no signal.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.echo_loss import one_pass_share
from rtcorr.recon.operators import Operator
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase, Route
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.jit import kernel

OUTSIDE = 0.3
"""The preconditioner moves pixels outside the mask this much less, since a spiral's aliases lie there."""


class Solver(Route):
    """A route whose images need no factors but those of the coils."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._factors = self._finish = np.ones(self._matrix, np.complex64)
        if problem.combination:
            self._finish = problem.combination.after.astype(np.complex64)


class SteppingSolver(Solver, ABC):
    """A fixed number of steps from zero, so that no stopping rule enters the time course.

    The corners of k-space that a spiral leaves out are cleared at the end, since only noise would fill them.
    If it is `limited`, it gives way to the one-pass image where the echo is lost.
    """

    def __init__(
        self, problem: Problem, operator: Operator, iterations: int, beta: float, *, limited: bool = False,
        outside: float = OUTSIDE,
    ) -> None:  # fmt: skip
        super().__init__(problem)
        self.name = f"{iterations} iterations"
        self._operator, self._iterations, self._beta = operator, iterations, np.float32(beta)
        self._rough = operator
        """What the first steps take."""
        decay = problem.terms.decay
        self._restraint = (decay.restraint() if decay else np.zeros(self._matrix)).astype(np.float32)
        left = np.abs(decay.at_centre()) ** 2 if decay else 1
        likely = 1 if problem.sampling.lines else gaussian_filter(np.where(problem.mask, 1, outside), 1)
        self._preconditioner = np.asarray(likely / (left + self._restraint + 4 * beta), np.float32)
        reach = np.maximum(np.abs(problem.sampling.k).max(axis=0), 1)
        x, y = (grid_frequencies(pixels) / edge for pixels, edge in zip(self._matrix, reach, strict=True))
        radius = np.hypot(*(problem.sampling.k / reach).T).max()
        self._covered = np.hypot(x[:, None], y) <= radius if radius < 1.2 else None
        self._lost = one_pass_share(problem) if limited else None
        self._jacobian = problem.jacobian.astype(np.float32)

    @abstractmethod
    def _solve(self, data: Complex, side: Complex, threads: int, ghost: GhostPhase) -> Complex:
        """Return the image, from the operator's samples and their ``Aᴴ w s``."""

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        for samples, image in zip(data, out, strict=True):
            self._combined(samples[None], image, threads, ghost)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        data = self._operator.thinned(data)
        side = self._rough.adjoint(data * self._operator.weights, threads, ghost)
        out[:] = self._solve(data, side, threads, ghost)
        if self._covered is not None:
            out[:] = fft.ifft2(fft.fft2(out) * self._covered)
        if self._lost is not None:
            out += self._lost * (side * self._jacobian - out)

    def _normal(
        self, operator: Operator, image: Complex, threads: int = 1, ghost: GhostPhase = None
    ) -> Complex:
        """Return the product with the normal equations' matrix."""
        product = operator.normal(image, operator.weights, threads, ghost)
        add_penalty(image, self._beta, self._restraint, product)
        return product


class ConjugateGradients(SteppingSolver):
    """The steps' lengths follow from each frame, so they are linear in it only once they converge."""

    def _solve(self, data: Complex, side: Complex, threads: int, ghost: GhostPhase) -> Complex:
        # Inner products would leave single precision at the scales that some scanners use.
        scale, image = np.abs(side).max(), 0 * side
        if not scale > 0:
            return image
        residual, direction, before = side / scale, np.zeros_like(side), 1.0
        for _ in range(self._iterations):
            step = residual * self._preconditioner
            if (now := float(np.vdot(residual, step).real)) < 1e-20:
                break
            direction, before = step + direction * (now / before), now
            change = self._normal(self._operator, direction, threads, ghost)
            length = now / float(np.vdot(direction, change).real)
            image += length * direction
            residual -= length * change
        return np.asarray(image * scale)


@kernel
def add_penalty(image: Complex, beta: np.float32, restraint: Real, out: Complex) -> None:
    """Add the gradient of the penalties on `image` to `out`."""
    height, width = image.shape
    for x in range(height):
        for y in range(width):
            here = image[x, y]
            around = image[max(x - 1, 0), y] + image[min(x + 1, height - 1), y]
            around += image[x, max(y - 1, 0)] + image[x, min(y + 1, width - 1)]
            out[x, y] += beta * (np.float32(4) * here - around) + restraint[x, y] * here
