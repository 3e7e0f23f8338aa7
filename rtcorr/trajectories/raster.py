"""A trajectory file on the gradients' raster, and not on the ADC's samples."""

import numpy as np
import scipy

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.trajectories.columns import check_finite
from rtcorr.trajectories.source import Evidence

# GE's, Philips' and Siemens'.
_RASTERS_US = (4.0, 6.4, 10.0)
FEWEST_POINTS = 16


def on_samples(table: Real, samples: int, last_kept: int, dwell_us: float, evidence: Evidence) -> Real:
    """Return table[shot, point, column] at a shot's samples. Its first point is at the first sample."""
    points, given_us = table.shape[1], evidence.options.trajectory_raster_us
    check_finite(table)
    if not 1e-2 < dwell_us < 1e4:
        raise InputError(
            "the readouts have no usable sample_time_us to interpolate the trajectory to; set it"
        )
    raster_us = given_us or _inferred_us(points, samples, dwell_us)
    if (points + 1) * raster_us < last_kept * dwell_us:
        raise InputError(
            f"the trajectory file lasts {points * raster_us:.0f} µs, and a shot "
            f"{last_kept * dwell_us:.0f} µs; check --trajectory-raster-us"
        )
    first, second = np.linalg.norm(table[0, :2, :2], axis=-1)
    if 1e-2 * second < first < 0.6 * second:  # As from a cumulative sum of the gradients.
        evidence.warn(
            "the trajectory file starts just off k = 0, so its first point may be later than the first "
            f"sample, by up to {raster_us:g} µs; start it at k = 0, or give that as --gradient-delay-us"
        )
    spline = scipy.interpolate.make_interp_spline(raster_us * np.arange(points), table, axis=1)
    return np.asarray(spline(np.minimum(dwell_us * np.arange(samples), (points + 1) * raster_us)))


def _inferred_us(points: int, samples: int, dwell_us: float) -> float:
    """Return the vendor's raster, or whole multiple of the dwell time, on which the points span a shot."""
    duration_us = samples * dwell_us
    fitting = sorted(
        raster_us
        for raster_us in (*_RASTERS_US, dwell_us * round(samples / points))
        if abs(points * raster_us - duration_us) <= 1.001 * max(raster_us, dwell_us)
        and abs(raster_us / dwell_us - 1) > 1e-3
    )
    if not fitting or points * (fitting[-1] - fitting[0]) > 0.1 * dwell_us:
        raise InputError(
            f"the trajectory file has {points} points for shots of {samples} samples of {dwell_us:g} µs, "
            "which leaves its raster open; give that with --trajectory-raster-us, or save the file as "
            "[shot, sample, 2]"
        )
    return fitting[0]
