"""What a plan did about the field, kept beside its images so that they can be refined and shown."""

import io
import zipfile
from dataclasses import dataclass, fields

import numpy as np

from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import as_input_error
from rtcorr.scan.readout import Bytes


@dataclass(frozen=True, slots=True, eq=False)
class AppliedField:
    """One slice's field, as given and as corrected for. Arrays have the image's shape."""

    field_hz: Real
    rendered_hz: Real
    """Each pixel's level. A smooth basis renders `field_hz` itself."""
    mask: Bool
    """Where accuracy mattered."""
    times_s: Real
    """The timing map, from `centre_s` and in the FFT's order. Empty if k is visited at several times."""
    centre_s: float
    seconds_per_ky: float
    """EPI's; 0 for other scans."""
    jacobian_detail: float = 1.0
    """The weight that the Jacobian's fine detail had. Only recordings of older versions have less than 1."""
    with_jacobian: bool = True
    """EPI's."""
    with_spiral_jacobian: bool = False
    """Whether a spiral was to get its Jacobian, which in a gentle field is 1."""

    def pack(self) -> bytes:
        """Return it as a .npz file."""
        np.savez(buffer := io.BytesIO(), **{field.name: getattr(self, field.name) for field in fields(self)})
        return buffer.getvalue()

    @staticmethod
    def unpack(packed: Bytes) -> "AppliedField":
        """Undo `pack`."""
        damage = (TypeError, ValueError, EOFError, zipfile.BadZipFile)
        with (
            as_input_error("a stored level map is malformed", "refine from the raw data", *damage, limit=80),
            np.load(io.BytesIO(packed), allow_pickle=False) as stored,
        ):
            names = (field.name for field in fields(AppliedField) if field.name in stored)
            return AppliedField(**{name: stored[name][()] for name in names})
