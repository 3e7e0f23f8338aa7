"""The signal equation on a regular grid, by matrix products. `signal.signal` is what they are tested by.

All give ``Σ_p coils[c, x, y] values[p] exp(−2πi k·r_p − rate_p t)`` over the points p = (x, y, sub-slice),
where the complex rate is ``R2* + 2πi Δf``.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, sparse

from rtcorr.runtime.arrays import Complex, Matrix, Real, pixel_offsets

_TOLERANCE = 1e-4
_BAND_STEP_HZ = 40
_DECAY_STEP_PER_S = 25
# Of the gridding: grid points per cycle/FOV, and the kernel's width in them.
_OVERSAMPLING, _WIDTH = 1.5, 6


@dataclass(frozen=True, eq=False)
class Spins:
    """A box of a slice's fine grid."""

    values: Complex | Real
    """Shape (x, y, sub-slice), as are the next two."""
    field_hz: Real
    decay_per_s: Real
    coils: Complex
    """Shape (coil, x, y)."""
    box: tuple[slice, slice]

    def at(self, times_s: Real) -> Complex:
        """Return their magnetisation, shape (x, y, sub-slice, time)."""
        times_s = times_s.astype(np.float32)
        size = self.values[..., None] * np.exp(-self.decay_per_s[..., None] * times_s)
        return np.asarray(size * _turned(self.field_hz[..., None] * times_s), np.complex64)


def _turned(turns: Real) -> Complex:
    """Return ``exp(−2πi turns)``."""
    angle, result = np.multiply(turns, -2 * np.pi, dtype=np.float32), np.empty(turns.shape, np.complex64)
    result.real, result.imag = np.cos(angle), np.sin(angle)
    return result


@dataclass(frozen=True, eq=False)
class _Segments:
    """Time segmentation: ``exp(−rate t) ≈ Σ_l exp(−rate t_l) b_l(t)``, for every rate that the spins have."""

    times_s: Real
    _found: dict[tuple[int, ...], tuple[Real, Complex]] = field(default_factory=dict)

    def __call__(self, spins: Spins) -> tuple[Real, Complex]:
        """Return the times t_l, and b[l, sample]."""
        used = spins.values != 0
        band, decay = spins.field_hz[used] / _BAND_STEP_HZ, spins.decay_per_s[used] / _DECAY_STEP_PER_S
        key = (int(np.floor(band.min())), int(np.ceil(band.max())), int(np.ceil(decay.max())))
        if key not in self._found:
            self._found[key] = self._fit(*key)
        return self._found[key]

    def _fit(self, lowest: int, highest: int, fastest: int) -> tuple[Real, Complex]:
        """Choose the times by a pivoted QR, which takes few and keeps the weights small."""
        start_s, span_s = self.times_s.min(), np.ptp(self.times_s)
        count = 12 + round(3 * (highest - lowest) * _BAND_STEP_HZ * span_s)
        fields_hz = _BAND_STEP_HZ * np.linspace(lowest, highest, count)
        rates = np.add.outer(_DECAY_STEP_PER_S * np.linspace(0, fastest, 3), 2j * np.pi * fields_hz).ravel()
        offered_s = np.linspace(0, span_s, 2 * count)
        _, r, order = linalg.qr(np.exp(-np.outer(rates, offered_s)), mode="economic", pivoting=True)
        nodes_s = offered_s[order[: np.sum(np.abs(np.diag(r)) > _TOLERANCE * abs(r[0, 0]))]]
        times_s, inverse = np.unique(self.times_s - start_s, return_inverse=True)
        weights = np.linalg.pinv(np.exp(-np.outer(rates, nodes_s))) @ np.exp(-np.outer(rates, times_s))
        return start_s + nodes_s, weights[:, inverse].astype(np.complex64)


class LineSum:
    """For readouts of constant ky, which differ only in ky, their start, and a few courses of kx.

    The sum over y is exact at each line's start, and the short time within a line is segmented.
    """

    def __init__(self, k: Real, times_s: Real, grid: Matrix) -> None:
        """Take k[line, sample, 2] in cycles/FOV, times_s[line, sample], and the fine grid's size."""
        self._starts_s = times_s[:, 0]
        self._segments = _Segments(times_s[0] - times_s[0, 0])
        courses, self._course = np.unique(k[..., 0], axis=0, return_inverse=True)
        self._along_x = _turned(pixel_offsets(grid[0])[:, None] * courses[:, None, :])
        self._along_y = _turned(np.outer(pixel_offsets(grid[1]), k[:, 0, 1]))

    def __call__(self, spins: Spins) -> Complex:
        """Return the samples, shape (coil, line × sample)."""
        nodes_s, weights = self._segments(spins)
        (nx, _, _), coils, lines = spins.values.shape, len(spins.coils), len(self._starts_s)
        rates = (spins.decay_per_s + 2j * np.pi * spins.field_hz).astype(np.complex64)
        within = np.exp(-rates[:, None] * nodes_s.astype(np.float32)[:, None, None])
        along_y = self._along_y[spins.box[1], None, :]
        columns = np.empty((lines, coils, len(nodes_s), nx), np.complex64)
        for x in range(nx):  # One at a time, to stay in the cache.
            own = Spins(spins.values[x], spins.field_hz[x], spins.decay_per_s[x], spins.coils, spins.box)
            at_starts = (own.at(self._starts_s) * along_y).reshape(-1, lines)
            seen = (spins.coils[:, x, None, :, None] * within[x]).reshape(coils * len(nodes_s), -1)
            columns[..., x] = (at_starts.T @ seen.T).reshape(lines, coils, -1)
        samples = np.empty((lines, coils, weights.shape[1]), np.complex64)
        for course, along_x in enumerate(self._along_x[:, spins.box[0]]):
            chosen = self._course.ravel() == course
            encoding = (weights[:, None, :] * along_x).reshape(-1, weights.shape[1])
            found = columns[chosen].reshape(-1, len(encoding)) @ encoding
            samples[chosen] = found.reshape(-1, *samples.shape[1:])
        return samples.swapaxes(0, 1).reshape(coils, -1)


def _kernel(distance: Real) -> Real:
    """Return the exponential of a semicircle, at a distance in grid points."""
    sharpness = 0.976 * np.pi * _WIDTH * (1 - 0.5 / _OVERSAMPLING)
    return np.asarray(np.exp(sharpness * (np.sqrt(np.maximum(1 - (2 * distance / _WIDTH) ** 2, 0)) - 1)))


class GriddedSum:
    """For any trajectory: time segments, each transformed to a grid in k and interpolated from there."""

    def __init__(self, k: Real, times_s: Real, grid: Matrix) -> None:
        """Take k[sample, 2] in cycles/FOV, times_s[sample], and the fine grid's size."""
        self._segments, self._transforms = _Segments(times_s), []
        indices, weights = [], []
        across = (np.arange(200) + 0.5) * _WIDTH / 200 - _WIDTH / 2
        for along, pixels in zip(_OVERSAMPLING * k.T, grid, strict=True):
            near = np.ceil(along - _WIDTH / 2).astype(int)[:, None] + np.arange(_WIDTH)
            offsets = pixel_offsets(pixels) / _OVERSAMPLING
            apodisation = np.cos(2 * np.pi * np.outer(offsets, across)) @ _kernel(across) * _WIDTH / 200
            transform = _turned(np.outer(np.arange(near.min(), near.max() + 1), offsets)) / apodisation
            self._transforms.append(transform.astype(np.complex64))
            indices.append(near - near.min())
            weights.append(_kernel(near - along[:, None]).astype(np.float32))
        nx, ny = map(len, self._transforms)
        columns = (indices[0][:, :, None] * ny + indices[1][:, None, :]).ravel()
        entries = (weights[0][:, :, None] * weights[1][:, None, :]).ravel()
        starts = _WIDTH**2 * np.arange(len(k) + 1)
        self._interpolation = sparse.csr_array((entries, columns, starts), shape=(len(k), nx * ny))

    def __call__(self, spins: Spins) -> Complex:
        """Return the samples, shape (coil, sample)."""
        nodes_s, weights = self._segments(spins)
        along_x, along_y = (one[:, part] for one, part in zip(self._transforms, spins.box, strict=True))
        segments, samples = spins.at(nodes_s).sum(axis=2), []
        weights = np.ascontiguousarray(weights.T)
        for coil in spins.coils:
            images = coil[..., None] * segments
            half = (along_x @ images.reshape(len(images), -1)).reshape(-1, *images.shape[1:])
            spectra = (along_y @ half).reshape(-1, len(nodes_s))
            found = (self._interpolation @ spectra.view(np.float32)).view(np.complex64)
            samples.append(np.einsum("sl,sl->s", found, weights))
        return np.array(samples)
