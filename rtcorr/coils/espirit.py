"""Sensitivities for unfolding, by ESPIRiT (Uecker et al., MRM 71:990, 2014).

A reference of few lines is blurred, and rings, so its pixels hold their neighbours' sensitivities too.
ESPIRiT fits the patches of k-space that were read, and has no such error. Where the object is wider than
the FOV, a pixel holds two places, and it finds the sensitivities of both.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg
from scipy.ndimage import gaussian_filter

from rtcorr.analysis.masks import object_mask
from rtcorr.coils.combination import normalise, project, root_sum_of_squares
from rtcorr.runtime.arrays import Array, Complex, Int, Matrix, Real, largest_part, phasor, pixel_offsets

NOTICEABLE = 0.001
"""This share of the energy, wrapped round, leaves aliases of a few percent unless it is unfolded too."""

# The width of a patch of k-space, and how far from the centre patches are taken, in cycles/FOV.
_PATCH = 5
_REACH = 12
# With less than this, the patches leave too little unexplained to pin the sensitivities down.
_FEWEST_COILS, _FEWEST_LINES = 3, 2 * _PATCH - 1
# The patches' singular values count down to this share of the largest, or to this multiple of the noise's.
_WEAKEST = 0.01
_ABOVE_NOISE = 1.3
_MOST_KERNELS = 80
# The eigenvectors are found on a grid of so many points each way, in so many steps.
_NODES = 20
_STEPS = 4
# The other eigenvalues lie about this one, so taking it off speeds the steps.
_SHIFT = 0.25
# Between these eigenvalues, the second set comes in.
_SECOND_FROM, _SECOND_TO = 0.8, 0.95
# The weight of the rough sensitivities, which remain where the reference shows nothing.
_ROUGH_WEIGHT = 0.003
# The energy that noise and the model's errors leave in a pixel, against the object's mean.
_MISFIT = 1e-3
# Each set's energy is blurred by this much, and the second's is raised by this factor. The map does not hold
# the field of what wraps round, which therefore lies elsewhere than in the reference.
_BLUR_FOVS = (1 / 64, 1 / 32)
_SECOND_MARGIN = 4


@dataclass(frozen=True, slots=True, eq=False)
class CoilMaps:
    """What each pixel may hold. With phase oversampling, there are more rows than the image has."""

    sets: Complex
    """Shape (set, coil, x, row), of unit norm. A second set is zero but where the object wraps round."""
    penalties: Real
    """Shape (set, x, row): the weight of |f|² against the data. It is infinite where a set is absent."""
    shares: Real
    """Shape (row,): the first set's share of the energy that both have in the reference."""

    def second(self) -> tuple[Complex, Real] | None:
        """Return any second set, and its penalty made finite."""
        return (self.sets[1], np.minimum(self.penalties[1], 1)) if len(self.sets) > 1 else None

    def beyond(self, rows: int) -> float:
        """Return the share of the energy that the first set leaves out, on an image of so many rows."""
        return float(1 - with_rows(self.shares, rows).sum())


def with_rows(values: Array, rows: int) -> Array:
    """Return values[..., y] cropped to so many rows, or continued to them, about the middle one."""
    have = values.shape[-1]
    return values if rows == have else values.take(np.arange(rows) - rows // 2 + have // 2, -1, mode="clip")


def enough_for_espirit(images: Complex, ky: Real | None) -> bool:
    """Return whether a reference's images[coil, x, y] have enough coils, and lines at the centre."""
    return len(images) >= _FEWEST_COILS and min(map(len, _central_k(images, ky))) >= _FEWEST_LINES


def wraps_round(images: Complex, rough: Complex) -> bool:
    """Return whether one set of sensitivities explains images[coil, x, y] worse in the outer rows."""
    scale = np.float32(1 / largest_part(images))
    energies = np.sum(root_sum_of_squares(images * scale) ** 2, axis=0)
    missed = energies - np.sum(np.abs(project(rough, images) * scale) ** 2, axis=0)
    outer = np.abs(pixel_offsets(len(missed))) > 0.25
    return bool(missed[outer].sum() - missed[~outer].sum() > NOTICEABLE * energies.sum())


def espirit(images: Complex, rough: Complex, ky: Real | None) -> CoilMaps:
    """Return the maps of a reference's images[coil, x, y], whose lines, if it has any, are at `ky`.

    The first set is the `rough` sensitivities [coil, x, y] made exact. It keeps their phase, and where a
    pixel holds two places, their mix of those.
    """
    images, matrix = images * (1 / largest_part(images)), images.shape[1:]
    kernels = _kernels(_central_kspace(images, ky))
    one, other = _at_pixels(_eigenvectors(_operator(kernels), rough), matrix)
    first = normalise(one * project(one, rough) + other * project(other, rough) + _ROUGH_WEIGHT * rough)
    # What the two span besides. It is zero unless both are trusted.
    second = other * project(first, one) - one * project(first, other)
    trusted = root_sum_of_squares(second) > 0.5
    second = normalise(second)

    magnitudes = np.abs([project(first, images), project(second, images) * trusted])
    inside = object_mask(magnitudes[0])
    energies = magnitudes**2 / np.mean(magnitudes[0] ** 2, where=inside | ~inside.any())
    own, wrapped = (
        gaussian_filter(energy, np.multiply(fovs, matrix), mode=("nearest", "wrap"))
        for energy, fovs in zip(energies, _BLUR_FOVS, strict=True)
    )
    # Wiener's weights, but for the object itself: its contrast may not be the reference's.
    penalties = np.array([_MISFIT / np.maximum(own, _MISFIT) * ~inside, np.full_like(own, np.inf)])
    present = trusted & (wrapped > _MISFIT)
    penalties[1, present] = _MISFIT / (_SECOND_MARGIN * wrapped[present])
    sets = np.array([first, second * present]) if present.any() else first[None]
    return CoilMaps(sets, penalties[: len(sets)], energies[0].sum(axis=0) / energies.sum())


def nuclear_norm(images: Complex) -> float:
    """Return the sum of the singular values of the patches of k-space, for images[coil, x, y] of a few coils.

    An alias or ghost puts a second sensitivity into pixels. That raises the sum, even in a full FOV.
    """
    kspace = _central_kspace(images, None)
    patches = _patches(kspace, (min(kspace.shape[1], 3), min(kspace.shape[2], _PATCH))).astype(np.complex128)
    return float(np.sqrt(np.abs(np.linalg.eigvalsh(_adjoint(patches) @ patches))).sum())


def _central_k(images: Complex, lines: Real | None) -> tuple[Int, Int]:
    """Return the kx and ky in the middle of k-space, as far as they were read."""
    kx, ky = (np.arange(-min(n // 2, _REACH), min((n + 1) // 2, _REACH)) for n in images.shape[1:])
    return kx, ky if lines is None else ky[(ky > lines.min() - 0.5) & (ky < lines.max() + 0.5)]


def _central_kspace(images: Complex, lines: Real | None) -> Complex:
    """Return the samples [coil, kx, ky] there."""
    (kx, ky), (x, y) = _central_k(images, lines), map(pixel_offsets, images.shape[1:])
    return np.asarray(phasor(-np.outer(kx, x)) @ images @ phasor(-np.outer(y, ky)))


def _patches(kspace: Complex, size: Matrix) -> Complex:
    """Return the calibration matrix [patch, coil · kx · ky]."""
    patches = sliding_window_view(kspace, size, (1, 2)).transpose(1, 2, 0, 3, 4)
    return patches.reshape(-1, np.prod(patches.shape[2:]))


def _kernels(kspace: Complex) -> Complex:
    """Return an orthonormal basis [kernel, coil, kx, ky] of the signal in the patches of k-space."""
    patches = _patches(kspace / np.abs(kspace).max(), (_PATCH, _PATCH))
    rows, columns = patches.shape
    count = min(_MOST_KERNELS, 3 * min(rows, columns) // 4)
    # A truncated SVD by one step of subspace iteration, from some of the patches.
    guess = patches[np.random.default_rng(0).choice(rows, count, replace=False)]
    left = linalg.qr(patches @ guess.conj().T, mode="economic", check_finite=False)[0]
    reduced = left.conj().T @ patches
    energies, modes = np.linalg.eigh(reduced @ reduced.conj().T)
    variance = max(np.vdot(patches, patches).real - energies.sum(), 0) / ((rows - count) * (columns - count))
    noise = variance * (np.sqrt(rows) + np.sqrt(columns)) ** 2  # Its largest, by Marchenko and Pastur.
    kept = energies >= min(max(_WEAKEST**2 * energies[-1], _ABOVE_NOISE**2 * noise), energies[-1])
    kernels = (modes[:, kept] / np.sqrt(energies[kept])).conj().T @ reduced
    return np.asarray(kernels.reshape(-1, len(kspace), _PATCH, _PATCH), np.complex64)


def _operator(kernels: Complex) -> Complex:
    """Return the projection onto the kernels, as matrices [x, y, coil, coil] on the nodes.

    Its eigenvalue is 1 for each sensitivity that a place holds. It has as few spatial frequencies as two
    patches have offsets, so it is worked out on so many points, and interpolated exactly.
    """
    count, coils = kernels.shape[:2]
    offsets = np.arange(1 - _PATCH, _PATCH)
    points = offsets / len(offsets)
    to_points = phasor(np.outer(points, np.arange(_PATCH)))
    distances = np.linspace(-0.5, 0.5, _NODES)[:, None] - points
    to_nodes = np.cos(2 * np.pi * distances[..., None] * offsets).mean(axis=-1).astype(np.float32)
    images = np.kron(to_points, to_points) @ kernels.transpose(2, 3, 1, 0).reshape(-1, coils * count)
    images = images.reshape(-1, coils, count) * np.float32(1 / _PATCH)
    matrices = (images @ _adjoint(images)).view(np.float32).reshape(len(points), -1)
    matrices = to_nodes @ (to_nodes @ matrices).reshape(_NODES, len(points), -1)
    return np.asarray(matrices.view(np.complex64).reshape(_NODES, _NODES, coils, coils))


def _eigenvectors(operator: Complex, rough: Complex) -> Complex:
    """Return the two strongest on the nodes, as [x, y, set, coil], each scaled by how far it is trusted."""
    x, y = (np.rint(np.linspace(0, n - 1, _NODES)).astype(int) for n in rough.shape[1:])
    first = rough[:, x[:, None], y].transpose(1, 2, 0)
    # The second starts from the coil that the first explains least of.
    coil = np.argmax(np.einsum("xycc->xyc", operator).real - np.abs(first) ** 2, axis=-1)
    second = np.take_along_axis(operator, coil[..., None, None], axis=2)[:, :, 0].conj()
    vectors, transposed = np.stack([first, second], axis=2), operator.swapaxes(2, 3)
    for _ in range(_STEPS):
        vectors = _orthonormal(vectors @ transposed - np.float32(_SHIFT) * vectors)
    values, mixes = np.linalg.eigh(vectors @ transposed @ _adjoint(vectors))
    trust = np.stack([np.interp(values[..., 0], (_SECOND_FROM, _SECOND_TO), (0, 1)), values[..., 1]], -1)
    return np.asarray(_adjoint(mixes) @ vectors * trust[..., None], np.complex64)


def _orthonormal(vectors: Complex) -> Complex:
    """Make pairs [..., 2, coil] orthonormal in place, keeping the first one's direction."""
    first, second = vectors[..., 0, :], vectors[..., 1, :]
    first *= 1 / np.sqrt(np.vecdot(first, first).real + np.float32(1e-20))[..., None]
    second -= first * np.vecdot(first, second)[..., None]
    second *= 1 / np.sqrt(np.vecdot(second, second).real + np.float32(1e-20))[..., None]
    return vectors


def _at_pixels(vectors: Complex, matrix: tuple[int, ...]) -> Complex:
    """Interpolate pairs [x, y, 2, coil] from the nodes, and return them as [2, coil, x, y].

    Eigenvectors have any phase, and two of one eigenvalue any mix. So each pair is first turned to lie
    nearest to its neighbour.
    """
    for pixels in matrix:
        for before, pair in pairwise(vectors):
            pair[:] = _nearest_unitary(before @ _adjoint(pair)) @ pair
        floats = np.ascontiguousarray(vectors).view(np.float32)
        vectors = np.tensordot(_spline(pixels), floats, 1).view(np.complex64).swapaxes(0, 1)
    return np.ascontiguousarray(vectors.transpose(2, 3, 0, 1))


def _nearest_unitary(matrices: Complex) -> Complex:
    """Return the unitary factors of matrices[n, 2, 2], in closed form."""
    determinants = matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]
    cofactors = matrices[:, ::-1, ::-1].conj() * np.array([[1, -1], [-1, 1]], np.float32)
    sums = matrices + cofactors * np.exp(1j * np.angle(determinants))[:, None, None]
    return np.asarray(sums / (np.linalg.norm(sums[:, :1], axis=2, keepdims=True) + np.float32(1e-20)))


@lru_cache(8)
def _spline(pixels: int) -> Real:
    """Return the matrix [pixel, node] of cubic interpolation."""
    spline = scipy.interpolate.make_interp_spline(np.linspace(-0.5, 0.5, _NODES), np.eye(_NODES))
    return np.asarray(spline(pixel_offsets(pixels)), np.float32)


def _adjoint(matrices: Complex) -> Complex:
    return np.asarray(matrices.conj().swapaxes(-1, -2))
