"""Whether slices lie as an undistorted image of the same object does, or are turned, shifted or scaled."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import fft, ndimage

from rtcorr.runtime.arrays import Real

TURNED, AS_IS = "turned half round", "as it is"
_SCALES = (0.5, 0.64, 0.8, 1.25, 1.56, 2.0)
# An EPI shows no scalp, so an enlarged brain matches the whole head of its reference fairly well.
_LEAST_SCALED_MATCH = 0.85
_PIXELS = 48


@dataclass(frozen=True, slots=True)
class Placement:
    """One way in which the slices could lie against the reference."""

    how: str
    shift_fov: tuple[float, float]
    """From where the object should be to where it is, round the FOV, along read and phase."""
    match: float
    """The correlation with the reference, once this is undone."""
    match_unshifted: float


def placements(images: Real, references: Real) -> Iterator[Placement]:
    """Yield each way of laying images[slice, x, y] on their references. The first is as they are."""
    ways: dict[str, Callable[[Real], Real]] = {
        AS_IS: lambda v: v,
        TURNED: turned,
        "mirrored along read": lambda v: _mirrored(v, 1),
        "mirrored along phase": lambda v: _mirrored(v, 2),
    }
    if images.shape[1] == images.shape[2]:
        for name, way in list(ways.items()):
            ways[f"swapped in read and phase, and then {name}"] = lambda v, way=way: way(v.swapaxes(1, 2))  # type: ignore[misc]
    scaled = {f"about {scale:g} times the size": partial(_magnified, scale=1 / scale) for scale in _SCALES}
    images, spectrum = _edges(images), fft.rfft2(_unit(_edges(references))).conj()
    for how, undo in (ways | scaled).items():
        matches = fft.irfft2(np.sum(fft.rfft2(_unit(undo(images))) * spectrum, axis=0), images.shape[1:])
        x, y = (np.divide(np.unravel_index(matches.argmax(), matches.shape), matches.shape) + 0.5) % 1 - 0.5
        if how not in scaled or matches.max() > _LEAST_SCALED_MATCH:
            yield Placement(how, (float(x), float(y)), float(matches.max()), float(matches[0, 0]))


def _edges(images: Real) -> Real:
    """Return them band-passed, so that the coils' shading and the noise count for little."""
    pixels = np.divide(images.shape[1:], _PIXELS)
    roots = np.sqrt(np.minimum(images / (np.percentile(images, 99) or 1), 1))
    fine, coarse = (ndimage.gaussian_filter(roots, n * pixels, mode="wrap", axes=(1, 2)) for n in (0.7, 4))
    return np.asarray(fine - coarse)


def _unit(images: Real) -> Real:
    centred = images - images.mean(axis=(1, 2), keepdims=True)
    return np.asarray(centred / (np.linalg.norm(centred) or 1))


def turned(images: Real) -> Real:
    """Return images[..., x, y] turned half round."""
    return _mirrored(_mirrored(images, -2), -1)


def _mirrored(images: Real, axis: int) -> Real:
    """Mirror them in the pixel at N//2."""
    return np.roll(np.flip(images, axis), 1 - images.shape[axis] % 2, axis)


def _magnified(images: Real, scale: float) -> Real:
    steps = np.array([1, 1 / scale, 1 / scale])
    offsets = np.array(images.shape) // 2 * (1 - steps)
    return np.asarray(ndimage.affine_transform(images, steps, offsets, order=1))
