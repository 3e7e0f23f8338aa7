"""What keeps a reversed pair's field smooth, and from folding an image. The phase axis comes first."""

import numpy as np

from rtcorr.runtime.arrays import Real

# The weight of the displacement's second differences along phase, in voxels. Without it the Jacobian fits
# the images' ringing.
_BENDING = 0.06
# A slope of 1 folds an image over. Slopes are resisted from the first figure on, and cut off at the second.
_STEEP, _STEEPEST = 0.8, 0.95
_STEEP_STIFFNESS = 1.0
_DAMPING = 1e-4


class Roughness:
    """A penalty on the slopes and bends of the displacement that a field causes, on one grid.

    `stiffness` is the weight of its squared gradient. `mm_per_hz` is the two images' mean shift, and
    `slope_per_hz` the larger of their slopes for a step of 1 Hz between voxels.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        spacing_mm: Real,
        stiffness: float,
        mm_per_hz: float,
        slope_per_hz: float,
    ) -> None:
        self._stiffness = (stiffness * (mm_per_hz / spacing_mm) ** 2).tolist()
        self._bending = _BENDING * (mm_per_hz / float(spacing_mm[0])) ** 2
        self._slope_per_hz = slope_per_hz
        across = np.zeros((2, *shape[1:]), np.float32)
        across[0, :-1], across[1, :, :-1] = -self._stiffness[1], -self._stiffness[2]
        self.across: Real = across.reshape(2, -1)
        """The Hessian's links between lines, as `pair_kernels.multiply` takes them."""
        self._across_diagonal = -(across.sum(0) + np.roll(across[0], 1, 0) + np.roll(across[1], 1, 1))

    def cost(self, field_hz: Real) -> float:
        """Return the penalty."""
        steps = _uneven_steps(field_hz)
        excess, bends = self._excess(steps[0]), np.diff(steps[0], axis=0)
        total = sum(weight * np.vdot(s, s) for weight, s in zip(self._stiffness, steps, strict=True))
        total += self._bending * np.vdot(bends, bends) + _STEEP_STIFFNESS * np.vdot(excess, excess)
        return float(total / 2)

    def derivatives(self, field_hz: Real) -> tuple[Real, Real]:
        """Return the penalty's gradient, and its Hessian's three bands along phase, slightly damped."""
        steps = _uneven_steps(field_hz)
        excess, bends = self._excess(steps[0]), self._bending * np.diff(steps[0], axis=0)
        pulls = [weight * step for weight, step in zip(self._stiffness, steps, strict=True)]
        pulls[0] += _STEEP_STIFFNESS * self._slope_per_hz * excess
        pulls[0][1:] += bends
        pulls[0][:-1] -= bends
        gradient = np.zeros_like(field_hz)
        for axis, pull in enumerate(pulls):
            gradient[(slice(None),) * axis + (slice(1, None),)] += pull
            gradient[(slice(None),) * axis + (slice(-1),)] -= pull

        bands = np.zeros((3, *field_hz.shape), np.float32)
        links = self._stiffness[0] + np.float32(_STEEP_STIFFNESS * self._slope_per_hz**2) * (excess != 0)
        bands[0] = self._across_diagonal + _DAMPING * self._stiffness[0]
        bands[0, 1:] += links
        bands[0, :-1] += links
        bands[1, :-1] = -links
        second_differences = np.diff(np.eye(len(field_hz), dtype=np.float32), 2, axis=0)
        for n in range(3):
            band = np.diagonal(second_differences.T @ second_differences, n)
            bands[n, : len(band)] += self._bending * band[:, None, None]
        return gradient, bands

    def unfolded(self, field_hz: Real) -> Real:
        """Return a field that folds neither image: the mean of its two envelopes that do not."""
        most_hz = _STEEPEST / self._slope_per_hz
        steep = np.abs(np.diff(field_hz, axis=0)).max(axis=0) > most_hz
        lines, ramp = field_hz[:, steep], most_hz * np.arange(len(field_hz), dtype=np.float32)[:, None]

        def below(values: Real) -> Real:
            from_start = np.minimum.accumulate(values - ramp) + ramp
            return np.asarray(np.minimum.accumulate((from_start + ramp)[::-1])[::-1] - ramp)

        result = field_hz.copy()
        result[:, steep] = (below(lines) - below(-lines)) / 2
        return result

    def _excess(self, steps_hz: Real) -> Real:
        """Return by how much the slopes along phase are too steep."""
        slopes = self._slope_per_hz * steps_hz
        return np.asarray(slopes - np.clip(slopes, -_STEEP, _STEEP))


def _uneven_steps(field_hz: Real) -> list[Real]:
    """Return the steps between neighbours along each axis, less their mean along the last two.

    A turn of the head can pass for an even slope across the phase axis, so to resist that would bias it.
    """
    along, *across = (np.diff(field_hz, axis=axis) for axis in range(3))
    return [along, *(steps - steps.sum() / max(steps.size, 1) for steps in across)]
