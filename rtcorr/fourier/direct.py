"""The conjugate-phase sum, term by term."""

import numpy as np

from rtcorr.runtime.arrays import Complex, Real, pixel_offsets
from rtcorr.runtime.elementwise import cos_sin
from rtcorr.runtime.jit import kernel
from rtcorr.runtime.threads import share

_BLOCK_ELEMENTS = 1 << 19


@kernel
def _fill(pixels: Real, kx: Real, ky: Real, times_s: Real, out: Real) -> None:
    """Write exp(2πi (kx x + ky y + f t)) to out[pixel, 2 * sample], for rows (x, y, f) of `pixels`."""
    for p in range(pixels.shape[0]):
        x, y, frequency_hz = pixels[p]
        row = out[p]
        for n in range(kx.size):
            turns = kx[n] * x + ky[n] * y + times_s[n] * frequency_hz
            row[2 * n], row[2 * n + 1] = cos_sin(np.float32(turns - np.rint(turns)))


def direct_sum(data: Complex, k: Real, times_s: Real, fieldmap_hz: Real, threads: int = 1) -> Complex:
    """Return ``Σ_n data[c, n] exp(2πi (k_n·r + Δf(r) t_n))``, shape (coil, x, y)."""
    x, y = np.meshgrid(*map(pixel_offsets, fieldmap_hz.shape), indexing="ij")
    pixels = np.stack([x, y, fieldmap_hz], axis=-1, dtype=np.float64).reshape(-1, 3)
    kx, ky, times = (np.ascontiguousarray(values, np.float64) for values in (k[:, 0], k[:, 1], times_s))
    images = np.empty((len(pixels), len(data)), np.complex64)
    step = max(_BLOCK_ELEMENTS // len(k), 1)

    def work(blocks: range) -> None:
        matrix = np.empty((step, len(k)), np.complex64)
        for block in blocks:
            chosen = slice(block * step, (block + 1) * step)
            rows = matrix[: len(pixels[chosen])]
            _fill(pixels[chosen], kx, ky, times, rows.view(np.float32))
            images[chosen] = rows @ data.T

    share(work, -(-len(pixels) // step), threads)
    return np.ascontiguousarray(images.T).reshape(-1, *fieldmap_hz.shape)
