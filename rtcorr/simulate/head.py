"""An analytic head, with its field, coils and active cortex. Positions are LPS, in metres."""

import numpy as np

from rtcorr.runtime.arrays import Bool, Complex, Real

_SEMI_AXES_M = (0.072, 0.088, 0.085)

# Centre, semi-axes, turn about z in degrees, and the signal inside. No part has a mirror image.
_STRUCTURES = (
    ((0.011, -0.004, 0.005), (0.006, 0.024, 0.035), -14, 1.0),
    ((-0.013, 0.001, 0.003), (0.008, 0.029, 0.038), 19, 1.0),
    ((0.030, 0.008, -0.004), (0.008, 0.013, 0.040), 25, 0.78),
    ((-0.024, -0.046, 0.000), (0.005, 0.005, 0.060), 0, 0.15),
    ((0.006, 0.043, 0.000), (0.011, 0.003, 0.060), 10, 0.20),
    ((0.021, -0.040, 0.000), (0.003, 0.003, 0.060), 0, 1.0),
)

# Air below the brain, as magnetic dipoles: centre, and the field in Hz at 5 cm along z.
_CAVITIES = (
    ((0.006, -0.052, -0.078), 330.0),
    ((0.066, 0.012, -0.082), 130.0),
    ((-0.064, 0.020, -0.085), 160.0),
)


def _radius(points_m: Real, centre: tuple[float, ...], axes: tuple[float, ...], degrees: float = 0) -> Real:
    """Return the distance from `centre`, in units of an ellipsoid's radius."""
    x, y, z = np.moveaxis(points_m - centre, -1, 0)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    u, v = cos * x + sin * y, cos * y - sin * x
    return np.asarray(np.sqrt((u / axes[0]) ** 2 + (v / axes[1]) ** 2 + (z / axes[2]) ** 2))


def _depth(points_m: Real) -> Real:
    return _radius(points_m, (0.002, 0.003, 0.0), _SEMI_AXES_M, 4)


def inside(points_m: Real) -> Bool:
    """Return whether each point [..., 3] is in the head."""
    return _depth(points_m) < 1


def density(points_m: Real) -> Real:
    """Return the signal of scalp, skull, folded cortex, white matter and ventricles, from 0 to 1."""
    radius = _depth(points_m)
    angle = np.arctan2(points_m[..., 1], points_m[..., 0])
    folds = 0.71 + 0.07 * np.sin(13 * angle + 2 * np.sin(3 * angle + 1) + 60 * points_m[..., 2])
    signal = np.select([radius < folds, radius < 0.87, radius < 0.93, radius < 1], [0.55, 0.8, 0.2, 0.5])
    for centre, axes, degrees, value in _STRUCTURES:
        signal[(_radius(points_m, centre, axes, degrees) < 1) & (radius < 0.87)] = value
    return signal


def active(points_m: Real) -> Bool:
    """Return where the BOLD signal changes: a patch of left frontal cortex."""
    return (_radius(points_m, (0.030, -0.052, 0.0), (0.011, 0.011, 0.03)) < 1) & (_depth(points_m) < 0.87)


def field_hz(points_m: Real) -> Real:
    """Return Δf at 3 T: the sinuses and ear canals, over an imperfect shim."""
    x, y, z = np.moveaxis(points_m, -1, 0)
    field = -12 + 160 * x - 120 * y + 90 * z - 5000 * (x * x - 0.4 * y * y) + 2500 * x * y
    for centre, strength_hz in _CAVITIES:
        offset = points_m - centre
        squared = np.sum(offset**2, axis=-1) + 0.03**2  # Softened, so that it is finite in the cavity.
        field += strength_hz * 0.5 * (3 * offset[..., 2] ** 2 / squared - 1) * (0.05**2 / squared) ** 1.5
    return np.asarray(field)


def sensitivities(points_m: Real, coils: int) -> Complex:
    """Return receive fields [coil, ...] of loops round the head, with a root-sum-of-squares of 1.

    Each falls off with distance from its loop, and its phase turns with the direction to it.
    """
    if coils == 1:
        return np.ones((1, *points_m.shape[:-1]), np.complex64)
    fields = []
    for coil in range(coils):
        angle = 2 * np.pi * coil / coils + 0.3
        height_m = 0.04 * (-1) ** coil if coils > 8 else 0.0
        x, y, z = np.moveaxis(points_m - (0.16 * np.cos(angle), 0.18 * np.sin(angle), height_m), -1, 0)
        falloff = (0.07**2 + x * x + y * y + z * z) ** -1.5
        fields.append(falloff * np.exp(1j * (np.arctan2(y, x) + 1.7 * coil)))
    return np.asarray(fields / np.linalg.norm(fields, axis=0), np.complex64)


def helmet(points_m: Real, coils: int) -> Complex:
    """Return the same for a close-fitting array from neck to crown."""
    fields = helmet_loops(points_m, coils)
    return np.asarray(fields / np.linalg.norm(fields, axis=0), np.complex64)


def helmet_loops(points_m: Real, coils: int) -> Complex:
    """Return that array's fields as they are, not normalised: Bx − i By of softened dipoles."""
    fields = []
    for coil in range(coils):
        height = 0.92 - 1.6 * (coil + 0.5) / coils
        angle, across = 2.39996 * coil, np.sqrt(1 - max(height, 0) ** 2)
        place_m = np.array([0.105 * across * np.cos(angle), 0.12 * across * np.sin(angle), 0.125 * height])
        normal = place_m * (1, 1, height > 0)
        normal, offset = normal / np.linalg.norm(normal), points_m - place_m
        squared = np.sum(offset**2, axis=-1, keepdims=True) + 0.03**2
        field = (3 * (offset @ normal)[..., None] * offset / squared - normal) * squared**-1.5
        fields.append((field[..., 0] - 1j * field[..., 1]) * np.exp(1.7j * coil))
    return np.array(fields)
