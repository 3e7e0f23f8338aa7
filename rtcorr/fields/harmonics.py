"""Dynamic fields as a field camera gives them: solid harmonics, each with its phase against time."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from rtcorr.fields.effect import Effect, SliceInfo
from rtcorr.fields.phase import Phase
from rtcorr.fields.plane import Plane
from rtcorr.fields.terms import Field, Terms
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.options import Count, Number
from rtcorr.trajectories.solid_harmonics import TERMS, harmonics

if TYPE_CHECKING:
    from rtcorr.fourier.sampling import Sampling


class Harmonics:
    """A measured phase ``Σ_l k_l(t) h_l(r)``, which enters the signal as ``exp(+i phase)``.

    Its first order within the slice is `trajectory`, which the plan must be given. All else is in W, also
    the phase at the slice's centre, so the samples must not have been demodulated to that.

    Parameters
    ----------
    coefficients
        Shape (shot, sample, term), in rad/mⁿ. The terms are the first 4, 9, 16 or 20 of: 1; x, y, z; xy, zy,
        3z²−r², xz, x²−y²; 3yx²−y³, xyz, (5z²−r²)y, 5z³−3zr², (5z²−r²)x, (x²−y²)z, x³−3xy²; z², x²+y², xz, yz.
    fov_m, position_m, directions
        As for `Concomitant`, in the frame of the coefficients.
    """

    def __init__(
        self,
        coefficients: ArrayLike,
        *,
        fov_m: ArrayLike,
        position_m: ArrayLike = (0, 0, 0),
        directions: ArrayLike = ((1, 0, 0), (0, 1, 0)),
    ) -> None:
        shapes = (("shot", "sample", terms) for terms in (4, 9, 16, TERMS))
        self._coefficients = finite("coefficients", array("coefficients", coefficients, np.float64, *shapes))
        self._plane = Plane.of(fov_m, position_m, directions)

    @property
    def trajectory(self) -> Real:
        """Shape (shot, sample, 2), in cycles/FOV."""
        plane = self._plane
        return np.asarray(self._coefficients[..., 1:4] @ plane.directions.T * plane.fov_m / (-2 * np.pi))

    def terms(self, sampling: "Sampling") -> Terms:
        """Return its phase, as `Field` describes."""
        k = self.trajectory.reshape(-1, 2)
        if k.shape != sampling.k.shape or np.abs(k - sampling.k).max() > 0.01:
            raise InputError("measured fields replace the trajectory; give the plan their .trajectory")
        turns = self._coefficients.reshape(len(k), -1).T / (-2 * np.pi)
        at_centre = harmonics(self._plane.position_m)[: len(turns)]
        maps = harmonics(self._plane.points_m(sampling.matrix))[: len(turns)] - at_centre[:, None, None]
        maps[0], turns[0] = 1, at_centre @ turns
        used = [0, *(term for term in range(4, len(turns)) if turns[term].any() and maps[term].any())]
        return Terms(Phase(maps[used], turns[used]), measured=True)


class MeasuredEffect(Effect):
    """``--probes``, or a field camera's terms in the readouts. `rtcorr.trajectories.measured` reads both."""

    FILES = {"probes": "probes.npz"}  # noqa: RUF012

    probes: Path | None = pydantic.Field(None, description="Field-probe data: a .npz, or Skope's .scan.")
    probe_order: Count | None = pydantic.Field(
        None, ge=1, le=3, description="1, 2 or 3. By default the highest that the data allow."
    )
    probe_frames: Literal["auto", "repetition", "slice", "frame"] = pydantic.Field(
        "auto", description="What the probe data's first axis counts: repetition, slice, frame or auto."
    )
    probe_delay_us: Number = pydantic.Field(
        0, ge=-1e6, le=1e6, description="The time of the readout's first sample on the probes' clock."
    )

    @property
    def on(self) -> bool:
        return self.probes is not None

    def fields(self, where: SliceInfo) -> list[Field]:
        if (measured := where.trajectory.measured) is None:
            return []
        coefficients = measured.coefficients.reshape(*where.trajectory.sampling.shape, -1)
        position_m, directions = measured.from_lps @ where.position_m, where.directions @ measured.from_lps.T
        fov_m = where.protocol.recon.fov_m
        return [Harmonics(coefficients, fov_m=fov_m, position_m=position_m, directions=directions)]
