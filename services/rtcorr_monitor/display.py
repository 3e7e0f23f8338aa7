"""Turning volumes into pictures."""

from dataclasses import dataclass

import numpy as np
from nibabel.orientations import aff2axcodes, apply_orientation, inv_ornt_aff

from rtcorr.analysis.mosaic import mosaic
from rtcorr.runtime.arrays import Array, Real

# The mosaic's panel has about this width over height.
_PANEL_ASPECT = 0.9


def upright(values: Array, affine: Real) -> tuple[Array, Real]:
    """Turn slices [read, phase, n] as radiologists view them: their axes then run left, back or down."""
    codes = aff2axcodes(affine)[:2]
    order = np.argsort(np.argsort(["RLAPSI".index(code) for code in codes]))
    signs = [1 if code in "LPI" else -1 for code in codes]
    turn = np.array([*zip(order, signs, strict=True), (2, 1)])
    return apply_orientation(values, turn), affine @ inv_ornt_aff(turn, values.shape)


def to_bytes(values: Array, low: float, high: float) -> Array:
    """Return 1 for `low` up to 255 for `high`, and 0 for NaN."""
    scaled = np.clip((values - low) * (254 / ((high - low) or 1)), 0, 254) + 1.5
    return np.asarray(np.nan_to_num(scaled).astype(np.uint8))


@dataclass(frozen=True, slots=True)
class Region:
    """The 3 × 3 voxels round one voxel of an upright volume, within its slice."""

    kind: str
    voxel: tuple[int, int, int]

    def mean(self, volume: Real) -> float:
        i, j, k = self.voxel
        return float(volume[max(i - 1, 0) : i + 2, max(j - 1, 0) : j + 2, k].mean())


@dataclass(frozen=True, slots=True)
class Sheet:
    """Where a volume's slices lie in its mosaic, whose coordinates are millimetres with y up."""

    shape: tuple[int, ...]
    spacing_mm: tuple[float, float]
    columns: int

    @staticmethod
    def of(shape: tuple[int, ...], affine: Real) -> "Sheet":
        dx, dy = np.linalg.norm(affine[:3, :2], axis=0)

        def zoom(columns: int) -> float:
            rows = -(-shape[2] // columns)
            return float(min(_PANEL_ASPECT / (columns * shape[0] * dx), 1 / (rows * shape[1] * dy)))

        return Sheet(shape, (float(dx), float(dy)), max(range(1, shape[2] + 1), key=zoom))

    def glyph(self, values: Array, low: float, high: float) -> dict[str, list[object]]:
        """Return the columns of Bokeh's image glyph."""
        pixels = to_bytes(mosaic(values, self.columns)[::-1], low, high)
        width_mm, height_mm = np.multiply(pixels.shape[::-1], self.spacing_mm)
        return {"image": [pixels], "y": [-height_mm], "dw": [width_mm], "dh": [height_mm]}

    def voxel(self, x_mm: float, y_mm: float) -> tuple[int, int, int] | None:
        """Return the voxel at a point, if there is one."""
        column, i = divmod(int(x_mm // self.spacing_mm[0]), self.shape[0])
        row, j = divmod(int(-y_mm // self.spacing_mm[1]), self.shape[1])
        k = row * self.columns + column
        return (i, j, k) if 0 <= column < self.columns and 0 <= k < self.shape[2] else None

    def point(self, voxel: tuple[int, int, int]) -> tuple[float, float]:
        """Return a voxel's centre."""
        row, column = divmod(voxel[2], self.columns)
        x, y = column * self.shape[0] + voxel[0] + 0.5, row * self.shape[1] + voxel[1] + 0.5
        return x * self.spacing_mm[0], -y * self.spacing_mm[1]
