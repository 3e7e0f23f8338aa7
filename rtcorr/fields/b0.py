"""The static field map's part in W."""

import numpy as np

from rtcorr.runtime.arrays import Real


def band_centres_hz(field_hz: Real, bands: int) -> Real:
    """Return rising frequencies that leave the least Σ (Δf − nearest)⁴, by Lloyd's method.

    The shortcuts' error grows with the square of that distance, so its square sums fourth powers.
    """
    values = np.sort(field_hz)[np.linspace(0, field_hz.size - 1, 200).astype(int)]
    centres = np.linspace(values[0], values[-1], 2 * bands + 1)[1::2]
    for _ in range(12):
        nearest = np.abs(values[:, None] - centres).argmin(axis=1)
        offsets = values - centres[nearest]
        # One step of Newton's method.
        curvature = 3 * np.bincount(nearest, offsets**2, bands) + 1e-12
        centres += np.bincount(nearest, offsets**2 * offsets, bands) / curvature
    return centres


def epi_jacobian(fieldmap_hz: Real, seconds_per_ky: float) -> Real:
    """Return the factor that undoes EPI's pile-up and thinning of intensity.

    Signal from y appears at ``y' = y + Δf(y) dt/dky``, in FOVs, with its intensity divided by dy'/dy.
    Conjugate phase puts it back in place, and this restores the intensity. Where the image folds over,
    the signal cannot be told apart and the factor is 0.
    """
    slope_hz_per_fov = np.gradient(fieldmap_hz, axis=1) * fieldmap_hz.shape[1]
    return np.asarray(np.maximum(1 + slope_hz_per_fov * seconds_per_ky, 0))
