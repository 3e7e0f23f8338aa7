"""The static field map's part in W."""

import numpy as np

from rtcorr.runtime.arrays import Real


def epi_jacobian(fieldmap_hz: Real, seconds_per_ky: float) -> Real:
    """Return the factor that undoes EPI's pile-up and thinning of intensity.

    Signal from y appears at ``y' = y + Δf(y) dt/dky``, in FOVs, with its intensity divided by dy'/dy.
    Conjugate phase puts it back in place, and this restores the intensity. Where the image folds over,
    the signal cannot be told apart and the factor is 0.
    """
    slope_hz_per_fov = np.gradient(fieldmap_hz, axis=1) * fieldmap_hz.shape[1]
    return np.asarray(np.maximum(1 + slope_hz_per_fov * seconds_per_ky, 0))
