"""What the fit to a reversed pair takes and gives. Volumes have the phase axis first."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec

from rtcorr.fieldmaps.fieldmap import spacing_mm
from rtcorr.fieldmaps.pair_echoes import GradientEcho
from rtcorr.runtime.arrays import Real

BACKGROUND = 0.1
"""Of a `Distorted` image: what is darker is no part of the object."""


@dataclass(frozen=True, slots=True, eq=False)
class Distorted:
    """An image whose signal has moved by ``mm_per_hz · (Δf + offset_hz)`` along its first axis."""

    values: Real
    """Float32, scaled so that bright tissue is about 1."""
    affine: Real
    mm_per_hz: float
    offset_hz: float = 0.0
    echo: GradientEcho | None = None
    """What it would lose as a gradient echo. None, if it is known to be a spin echo."""

    def coarser(self, voxel_mm: float) -> "Distorted":
        """Return it blurred, on voxels of about this size along each axis whose own are smaller."""
        values, shape = self.values, np.array(self.values.shape)
        sizes = np.clip(np.rint(shape * spacing_mm(self.affine) / voxel_mm), 1, shape).astype(int)
        ratios = shape / sizes
        for length, size, ratio in zip(shape, sizes, ratios, strict=True):
            distances = (np.arange(length)[:, None] + 0.5) / ratio - (np.arange(size) + 0.5)
            weights = np.exp(-2 * distances**2) * (np.abs(distances) < 2) if size < length else np.eye(size)
            values = np.tensordot(values, (weights / weights.sum(0)).astype(np.float32), (0, 0))
        return replace(
            self, values=values, affine=self.affine @ from_matvec(np.diag(ratios), ratios / 2 - 0.5)
        )


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    """The unknowns."""

    field_hz: Real
    """On the first image's grid. It moves with the head."""
    motion: Real
    """Shape (4, 4): from a point of the head in the first scan to that point in the second, in mm."""
    pose_mm: Real
    """The sum of the steps in the five motions of `pair_motion.Motions`."""
    log_gain: float
    """The second image is multiplied by its exponential, and the first is divided by that."""
    gradient_echo: bool = False
    """Whether the images are taken to lose signal as their `Distorted.echo` says."""


@dataclass(frozen=True, slots=True, eq=False)
class Fit:
    """An estimate, and the two images that it gives, on the first one's grid."""

    estimate: Estimate
    first: Real
    second: Real
    inside: Real
    """1 where the second scan covers the first, and 0 where it does not."""
    by_field: Real
    """The derivative of ``first − second`` by a voxel's field."""
    by_slope: Real
    """That by the field of the next voxel along phase, and the negative of that by the one before."""
    cost: float


@dataclass(frozen=True, slots=True)
class Likeness:
    """How alike two images are, once corrected with a blurred field.

    A rough field can make any two images alike, through its Jacobian. A true one bears blurring.
    """

    agreement: float
    """The correlation of their details."""
    mismatch: float
    """The median size of their difference in the object, which dropouts do not sway."""
