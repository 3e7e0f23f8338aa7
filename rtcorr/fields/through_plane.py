"""Dephasing across the slice: the factor H(t g) of Fessler and Noll."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from rtcorr.fields.effect import Effect, SliceInfo
from rtcorr.fields.terms import Field, Terms
from rtcorr.runtime.checks import array, finite, number, one_of
from rtcorr.runtime.errors import InputError

if TYPE_CHECKING:
    from rtcorr.fourier.sampling import Sampling


class ThroughPlane:
    """``H(t g(r))``, with H the Fourier transform of the slice profile and H(0) = 1.

    Parameters
    ----------
    gradient_hz_per_m
        g, the field's slope along the slice's normal, shape (x, y).
    thickness_m
        Δz, for a named profile.
    profile
        ``rect``; ``gaussian``, which is exp(−π (z/Δz)²); or a measured one as rows of z in metres and
        amplitude.
    """

    def __init__(
        self,
        gradient_hz_per_m: ArrayLike,
        *,
        thickness_m: float | None = None,
        profile: Literal["gaussian", "rect"] | ArrayLike = "rect",
    ) -> None:
        gradient = array("gradient_hz_per_m", gradient_hz_per_m, np.float64, ("x", "y"))
        self._gradient_hz_per_m = finite("gradient_hz_per_m", gradient).copy()
        if isinstance(profile, str):
            one_of("profile", profile, ("gaussian", "rect"))
            z, weights = np.polynomial.legendre.leggauss(128)
            if profile == "gaussian":
                weights = weights * np.exp(-4 * np.pi * z * z)
            z_m = z * (0.5 if profile == "rect" else 2) * number("thickness_m", thickness_m, 1e-5, 0.5)
        else:
            rows = finite("profile", array("profile", profile, np.float64, ("point", 2)))
            z_m, amplitudes = rows[np.argsort(rows[:, 0])].T
            if len(z_m) < 3 or not 0 < np.ptp(z_m) < 0.5 or amplitudes.sum() <= 0:
                raise InputError(
                    "profile must have three or more rows of z in metres and a positive amplitude"
                )
            edges_m = np.linspace(z_m[0], z_m[-1], 1025)
            middles_m = (edges_m[1:] + edges_m[:-1]) / 2
            z_m, weights = middles_m, np.interp(middles_m, z_m, amplitudes)
        self._z_m, self._weights = z_m, weights / weights.sum()

    def terms(self, sampling: "Sampling") -> Terms:
        """Return its decay, as `Field` describes."""
        from rtcorr.fields.decay import Decay  # Slow to import.

        gradient = array("gradient_hz_per_m", self._gradient_hz_per_m, np.float64, sampling.matrix)
        return Terms(decay=Decay(gradient, self._z_m, self._weights, sampling))


class ThroughPlaneEffect(Effect):
    """``--through-plane`` and ``--slice-profile``: the gradient comes from the static map."""

    FILES = {"slice_profile": "slice-profile.npy"}  # noqa: RUF012

    through_plane: Literal["gaussian", "rect"] | None = pydantic.Field(
        None, description="Undo the dephasing across a slice whose profile is gaussian or rect."
    )
    slice_profile: Path | None = pydantic.Field(
        None, description="The same for a measured profile: a .npy or .mat with rows of z in m and amplitude."
    )

    @property
    def on(self) -> bool:
        return bool(self.through_plane or self.slice_profile)

    def fields(self, where: SliceInfo) -> list[Field]:
        if where.field_hz is None:
            where.warn("without a field map, the dephasing across the slice is not corrected")
            return []
        rows = where.files.get("slice_profile")
        profile = self.through_plane if rows is None else rows.T if len(rows) == 2 else rows
        thickness_m = where.protocol.recon.thickness_m
        return [ThroughPlane(where.gradient_hz_per_m(), thickness_m=thickness_m, profile=profile)]  # type: ignore[arg-type]
