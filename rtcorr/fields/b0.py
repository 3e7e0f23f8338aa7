"""The static field map's part in W."""

import numpy as np
from scipy.ndimage import gaussian_filter

from rtcorr.runtime.arrays import Real

# Detail is what a Gaussian of this fraction of the FOV removes.
_COARSE = 1 / 8
# Neighbouring pixels are not independent, so the plain standard error is this much too small.
_CORRELATION = 2.0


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


def epi_jacobian(fieldmap_hz: Real, seconds_per_ky: float, detail: float = 1.0) -> Real:
    """Return the factor that undoes EPI's pile-up and thinning of intensity.

    Signal from y appears at ``y' = y + Δf(y) dt/dky``, in FOVs, with its intensity divided by dy'/dy.
    Conjugate phase puts it back in place, and this restores the intensity. Where the image folds over,
    the signal cannot be told apart and the factor is 0. `detail` weights its fine structure.
    """
    slope_hz_per_fov = np.gradient(fieldmap_hz, axis=1) * fieldmap_hz.shape[1]
    if detail != 1:
        coarse = gaussian_filter(slope_hz_per_fov, _COARSE * np.array(fieldmap_hz.shape))
        slope_hz_per_fov = coarse + detail * (slope_hz_per_fov - coarse)
    return np.asarray(np.maximum(1 + slope_hz_per_fov * seconds_per_ky, 0))


def confirmed_detail(corrected: Real, jacobian: Real) -> float:
    """Return 1, or how much of the Jacobian's detail an image shows, if that is surely under half.

    The model predicts an intensity of 1/J before the correction. A noisy map breaks that, and so does a
    long TE: where signal piles up its echo comes late, and has decayed. `corrected` is a magnitude with
    the whole Jacobian applied; the measure is the slope of log intensity against log J, both high-passed.
    """
    usable = (corrected > 0.35 * np.percentile(corrected, 99) * jacobian) & (jacobian > 0.3) & (jacobian < 3)
    if usable.sum() < 200:
        return 1.0
    weights = np.maximum(gaussian_filter(usable.astype(float), 2), 1e-9)
    logs = (np.log(np.where(usable, values, 1)) for values in (jacobian, corrected))
    x, y = ((values - gaussian_filter(values, 2) / weights)[usable] for values in logs)
    if x.std() < 0.03:
        return 1.0
    excess = x @ y / (x @ x)
    error = _CORRELATION * np.std(y - excess * x) / np.linalg.norm(x)
    return float(max(1 - excess, 0)) if 1 - excess + 3 * error < 0.5 else 1.0
