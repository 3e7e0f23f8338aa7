"""GRAPPA (Griswold et al., MRM 47:1202, 2002): lines that were not read, from their neighbours in all coils.

It needs no sensitivities, so it can unfold the scan from which those are then estimated.
"""

import numpy as np
from scipy.linalg import solve

from rtcorr.runtime.arrays import Complex, Int

_TAPS = 5
# The kernel is fitted to this many columns round kx = 0, and damped by this share of their mean energy.
_FITTED_COLUMNS = 48
_DAMPING = 1e-3


def neighbours(lines: Complex, taps: int) -> Complex:
    """Return each sample of lines[coil, line, kx] with those beside it, as [line, kx, tap · coil]."""
    moved = [np.roll(lines, shift - taps // 2, axis=2) for shift in range(taps)]
    return np.ascontiguousarray(np.concatenate(moved).transpose(1, 2, 0))


def fill_lines(kspace: Complex, read: Int, reference: Complex) -> Complex:
    """Return kspace[coil, line, kx] with the gaps between the evenly spaced lines `read` filled.

    `reference` is a fully sampled band of lines, with the same coils and columns. kx = 0 is in the middle.
    """
    stride, (coils, _, columns) = int(read[1] - read[0]), kspace.shape
    fitted = slice(max((columns - _FITTED_COLUMNS) // 2, 0), (columns + _FITTED_COLUMNS) // 2)
    reference = reference / (np.abs(reference).max() or 1)
    around = neighbours(reference, _TAPS)[:, fitted]
    sources = np.concatenate([around[:-stride], around[stride:]], axis=-1).reshape(-1, 2 * _TAPS * coils)
    between = [reference[:, gap : gap - stride, fitted] for gap in range(1, stride)]
    targets = np.concatenate(between).reshape(-1, len(sources)).T
    # The few samples at the centre of k-space would otherwise decide the fit.
    weights = 1 / np.sqrt(np.linalg.norm(sources, axis=1, keepdims=True) + np.float32(1e-12))
    sources, targets = sources * weights, targets * weights
    normal = (sources.conj().T @ sources).astype(np.complex128)
    normal[np.diag_indices(len(normal))] += _DAMPING * np.trace(normal).real / len(normal) + 1e-30
    kernel = solve(normal, sources.conj().T @ targets, assume_a="pos").astype(np.complex64)

    around = neighbours(kspace[:, read], _TAPS)
    found = np.concatenate([around[:-1], around[1:]], axis=-1).reshape(-1, len(kernel)) @ kernel
    found = found.reshape(len(read) - 1, columns, stride - 1, coils)
    filled = np.zeros_like(kspace)
    filled[:, read] = kspace[:, read]
    for gap in range(1, stride):
        filled[:, read[:-1] + gap] = found[:, :, gap - 1].transpose(2, 0, 1)
    return filled
