"""Trajectories in cycles/FOV, shape (shot, sample, 2)."""

import numpy as np

from rtcorr.runtime.arrays import Real


def spiral_out(pixels: int, shots: int, samples: int) -> Real:
    """Return Archimedean interleaves at the Nyquist spacing, out to ``pixels / 2``.

    The angular speed is constant at first and the linear speed later, as slew and amplitude limits make it.
    """
    time = np.arange(samples) / (samples - 1)
    progress = time / np.sqrt(0.1 + 0.9 * time)
    angle = 2 * np.pi * (progress * pixels / (2 * shots) + np.arange(shots)[:, None] / shots)
    return np.asarray(np.stack([np.cos(angle), np.sin(angle)], axis=-1) * (progress * pixels / 2)[:, None])


def spiral_in(pixels: int, shots: int, samples: int) -> Real:
    """Return `spiral_out` run backwards, on the opposite side of k-space."""
    return -spiral_out(pixels, shots, samples)[:, ::-1]


def spiral_in_out(pixels: int, shots: int, samples: int) -> Real:
    """Return a spiral in and a spiral out that share the sample at the centre, ``samples // 2``."""
    inward = spiral_in(pixels, shots, samples // 2 + 1)[:, :-1]
    return np.concatenate([inward, spiral_out(pixels, shots, samples - samples // 2)], axis=1)
