"""What is stated of an EPI image's phase encoding, and the shift that follows from it."""

from collections.abc import Sequence
from dataclasses import dataclass

from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn

DIRECTIONS = {"i": 1, "i-": -1, "j": 2, "j-": -2, "k": 3, "k-": -3}
"""BIDS's PhaseEncodingDirection as a number: the axis, counted from 1, with its sign."""

_SAME_READOUT = 0.05


@dataclass(frozen=True, slots=True)
class PhaseEncoding:
    """BIDS's keys on phase encoding. Each is 0 if it is not stated."""

    direction: int
    """As in `DIRECTIONS`."""
    readout_s: float
    """TotalReadoutTime, which is one echo spacing short of the lines' number."""
    spacing_s: float
    """EffectiveEchoSpacing."""
    lines: float
    """ReconMatrixPE."""

    def shift(self, shape: Sequence[int], source: str, warn: Warn) -> tuple[int, float]:
        """Return the phase axis of an image, and by how many voxels per Hz a field moves it up that axis.

        The direction and one of the times must be stated. Messages name the `source` of the keys.
        """
        lines = shape[axis := abs(self.direction) - 1]
        if self.lines not in (0, lines):
            raise InputError(
                f"ReconMatrixPE in {source} is {self.lines:g}, but the image has {lines} voxels along its "
                "phase axis; give it as it was converted, not cropped, turned or resampled"
            )
        spacing_s = self.readout_s / max(lines - 1, 1) or self.spacing_s
        if self.spacing_s and abs(self.spacing_s / spacing_s - 1) > _SAME_READOUT:
            warn(
                f"TotalReadoutTime and EffectiveEchoSpacing in {source} disagree, and the first is used; "
                f"it should be {lines - 1} times the second"
            )
        return axis, spacing_s * (lines if self.direction > 0 else -lines)
