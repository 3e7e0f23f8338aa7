"""The splines and linear solver of the fit to a pair. Volumes are float32, with the phase axis first."""

import numpy as np
from scipy import ndimage
from scipy.sparse.linalg import LinearOperator, cg

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.jit import inline, kernel

PAD = 2
"""The B-spline coefficients that a volume needs beyond each face."""

_F = np.float32
_CG_STEPS = 10


def spline(values: Real, axes: int) -> Real:
    """Return padded B-spline coefficients along the first few axes. The phase axis wraps round."""
    for axis in range(axes):
        spline_mode = "mirror" if axis else "grid-wrap"
        values = ndimage.spline_filter1d(values, axis=axis, output=np.float32, mode=spline_mode)
        widths = [(PAD * (n == axis),) * 2 for n in range(3)]
        values = np.pad(values, widths, "reflect") if axis else np.pad(values, widths, "wrap")
    return np.ascontiguousarray(values)


@inline
def _taps(position: float) -> tuple[np.uint64, tuple[_F, _F, _F, _F], tuple[_F, _F, _F, _F]]:
    """Return the first of four padded coefficients, and their weights for a value and for a slope."""
    below = int(position)
    t = _F(position - below)
    s, half, sixth = _F(1) - t, _F(0.5), _F(1 / 6)
    inner = (_F(2 / 3) - half * t * t * (_F(1) + s), _F(2 / 3) - half * s * s * (_F(1) + t))
    slopes = (-half * s * s, t * (_F(1.5) * t - _F(2)), s * (_F(2) - _F(1.5) * s), half * t * t)
    return np.uint64(below + PAD - 1), (sixth * s * s * s, inner[0], inner[1], sixth * t * t * t), slopes


@inline
def _wrapped(position: float, length: int) -> float:
    if not 0 <= position < length:
        position %= length
    return position if position < length else 0.0


@inline
def _moved(row: Real, y: int, x: int) -> float:
    return float(row[0] * y + row[1] * x + row[3])


@kernel
def sample_lines(coefficients: Real, shift: Real, values: Real, slopes: Real) -> None:
    """Read each line at ``y + shift``, with its slope. Only the phase axis is a padded spline."""
    for y in range(shift.shape[0]):
        for x in range(shift.shape[1]):
            for z in range(shift.shape[2]):
                first, weights, slope_weights = _taps(_wrapped(y + shift[y, x, z], len(shift)))
                value = slope = _F(0)
                for tap in range(4):
                    value += weights[tap] * coefficients[first + np.uint64(tap), x, z]
                    slope += slope_weights[tap] * coefficients[first + np.uint64(tap), x, z]
                values[y, x, z], slopes[y, x, z] = value, slope


@kernel
def sample_volume(
    coefficients: Real, transform: Real, shift: Real, values: Real, slopes: Real, inside: Real
) -> None:
    """Read a padded spline at ``transform · (y, x, z, 1) + (shift, 0, 0)``, with its slope along phase.

    `inside` falls from 1 to 0 within a voxel beyond the last samples of the other two axes.
    """
    length = len(coefficients) - 2 * PAD
    last_x, last_z = coefficients.shape[1] - 2 * PAD - 1.0, coefficients.shape[2] - 2 * PAD - 1.0
    for y in range(shift.shape[0]):
        for x in range(shift.shape[1]):
            start = _moved(transform[0], y, x), _moved(transform[1], y, x), _moved(transform[2], y, x)
            for z in range(shift.shape[2]):
                at_x, at_z = start[1] + transform[1, 2] * z, start[2] + transform[2, 2] * z
                held_x, held_z = min(max(at_x, 0.0), last_x), min(max(at_z, 0.0), last_z)
                inside[y, x, z] = max(1 - abs(at_x - held_x) - abs(at_z - held_z), 0.0)
                at_y = _wrapped(start[0] + transform[0, 2] * z + shift[y, x, z], length)
                i, along_y, slope_weights = _taps(at_y)
                j, along_x, _ = _taps(held_x)
                k, along_z, _ = _taps(held_z)
                value = slope = _F(0)
                for a in range(4):
                    plane = _F(0)
                    for b in range(4):
                        row = _F(0)
                        for c in range(4):
                            row += (
                                along_z[c]
                                * coefficients[i + np.uint64(a), j + np.uint64(b), k + np.uint64(c)]
                            )
                        plane += along_x[b] * row
                    value += along_y[a] * plane
                    slope += slope_weights[a] * plane
                values[y, x, z], slopes[y, x, z] = value, slope


@kernel
def multiply(bands: Real, across: Real, x: Real, product: Real) -> None:
    """Multiply by a symmetric matrix that links each voxel to four along its line, and four beside it.

    ``bands[n, y]`` links y with y + n, and ``across[axis, line]`` a line with the next along x or z.
    """
    length, depth = len(x), x.shape[2]
    links, given, out = bands.reshape(3, length, -1), x.reshape(length, -1), product.reshape(length, -1)
    for y in range(length):
        row, own = out[y], given[y]
        for n in range(len(row)):
            row[n] = links[0, y, n] * own[n]
        for step in (1, 2):
            if y + step < length:
                _add_product(row, links[step, y], given[y + step])
            if y >= step:
                _add_product(row, links[step, y - step], given[y - step])
        for axis, step in enumerate((depth, 1)):
            _add_product(row[step:], across[axis, :-step], own[:-step])
            _add_product(row[:-step], across[axis, :-step], own[step:])


@inline
def _add_product(total: Real, first: Real, second: Real) -> None:
    for n in range(len(total)):
        total[n] += first[n] * second[n]


@kernel
def factorise(bands: Real) -> Real:
    """Return ``L D Lᵀ`` of each line's bands[3, y, line], as 1/D and the negatives of L's two bands."""
    factors = bands.copy()
    length = bands.shape[1]
    for y in range(length):
        for n in range(bands.shape[2]):
            inverse, one, two = _F(1) / factors[0, y, n], factors[1, y, n], factors[2, y, n]
            if y + 1 < length:
                factors[0, y + 1, n] -= one * one * inverse
                factors[1, y + 1, n] -= one * two * inverse
            if y + 2 < length:
                factors[0, y + 2, n] -= two * two * inverse
            factors[0, y, n], factors[1, y, n], factors[2, y, n] = inverse, -one * inverse, -two * inverse
    return factors


@kernel
def solve_lines(factors: Real, x: Real) -> None:
    """Replace x[y, line] by the solution of each line's own equations."""
    length = len(x)
    for y in range(length):
        for step in range(1, min(y, 2) + 1):
            _add_product(x[y], factors[step, y - step], x[y - step])
    for y in range(length - 1, -1, -1):
        for n in range(x.shape[1]):
            x[y, n] *= factors[0, y, n]
        for step in range(1, min(length - 1 - y, 2) + 1):
            _add_product(x[y], factors[step, y], x[y + step])


def solve(bands: Real, across: Real, coupling: Real, corner: Real, right: Real) -> Real:
    """Solve the normal equations roughly, by conjugate gradients with each line's own solution as a guide.

    The field's matrix is that of `multiply`. `corner` is that of the few other unknowns, which come
    last, and coupling[unknown, voxel] joins the two.
    """
    shape, voxels = bands.shape[1:], bands[0].size
    factors, inverse = factorise(bands.reshape(3, shape[0], -1)), np.linalg.pinv(corner)

    def times(x: Real) -> Real:
        product = np.empty_like(x)
        multiply(bands, across, x[:voxels].reshape(shape), product[:voxels].reshape(shape))
        product[:voxels] += x[voxels:] @ coupling
        product[voxels:] = coupling @ x[:voxels] + corner @ x[voxels:]
        return product

    def precondition(x: Real) -> Real:
        x = x.copy()
        solve_lines(factors, x[:voxels].reshape(shape[0], -1))
        x[voxels:] = inverse @ x[voxels:]
        return x

    matrix, guide = (LinearOperator((len(right),) * 2, f, dtype=np.float32) for f in (times, precondition))
    return np.asarray(cg(matrix, right, rtol=0.03, maxiter=_CG_STEPS, M=guide)[0])


def warm_up() -> None:
    """Compile or load the kernels, for the types that the fit gives them."""
    padded, bands = np.zeros((2 + 2 * PAD,) * 3, _F), np.zeros((3, 2, 2, 2), _F)
    shift, values, slopes, inside = np.zeros((4, 2, 2, 2), _F)
    bands[0] = 1
    sample_lines(padded, shift, values, slopes)
    sample_volume(padded, np.eye(4), shift, values, slopes, inside)
    multiply(bands, np.zeros((2, 4), _F), shift, values)
    solve_lines(factorise(bands.reshape(3, 2, 4)), values.reshape(2, 4))
