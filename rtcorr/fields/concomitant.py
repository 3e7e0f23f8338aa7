"""The lowest-order concomitant field of symmetric gradient coils (Bernstein et al., MRM 39:300, 1998)."""

from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pydantic
from numpy.typing import ArrayLike

from rtcorr.fields.effect import Effect, SliceInfo
from rtcorr.fields.phase import Phase
from rtcorr.fields.plane import Plane
from rtcorr.fields.terms import Field, Terms
from rtcorr.fourier.gradients import squared_integrals
from rtcorr.runtime.checks import number, one_of
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import GAMMA_HZ_PER_T

if TYPE_CHECKING:
    from rtcorr.fourier.sampling import Sampling

Form = Literal["auto", "king", "full"]


class Concomitant:
    """``Bc = [(Gx² + Gy²) z² + Gz² (x² + y²)/4 − Gx Gz xz − Gy Gz yz] / 2B₀``, with G from the trajectory.

    Its phase counts from each excitation's first sample.

    Parameters
    ----------
    fov_m
        Along read and phase.
    position_m
        Of the slice's centre, from isocentre. The third axis runs along the bore, as in LPS.
    directions
        Unit vectors of read and phase, as rows.
    form
        ``full`` has all four terms. ``king`` is one map times one warped time (King et al., MRM 41:103,
        1999). ``auto`` takes King's where it is well within the plan's tolerance.
    """

    def __init__(
        self,
        *,
        field_strength_t: float,
        fov_m: ArrayLike,
        position_m: ArrayLike,
        directions: ArrayLike = ((1, 0, 0), (0, 1, 0)),
        form: Form = "auto",
    ) -> None:
        one_of("form", form, get_args(Form))
        self._field_t = number("field_strength_t", field_strength_t, 1e-4, 30)
        self._plane, self._form = Plane.of(fov_m, position_m, directions), form

    def terms(self, sampling: "Sampling") -> Terms:
        """Return its phase, as `Field` describes."""
        # Bc = |u|² / 2B₀, with u = (Gx z − Gz x/2, Gy z − Gz y/2) the transverse field, and G = k̇ / (γ FOV).
        points_m, plane = self._plane.points_m(sampling.matrix), self._plane
        transverse = [
            (axis[:2, None, None] * points_m[2] - axis[2] * points_m[:2] / 2) / fov_m
            for axis, fov_m in zip(plane.directions, plane.fov_m, strict=True)
        ]
        maps = np.einsum("iaxy,jaxy->ijxy", transverse, transverse) / (2 * self._field_t * GAMMA_HZ_PER_T)
        courses = squared_integrals(sampling)
        # King's form spreads |G|² over the directions as the readout does on average.
        warped, totals = courses[0, 0] + courses[1, 1], courses.sum(axis=-1)
        king = Phase(np.tensordot(totals / np.trace(totals), maps)[None], warped[None])
        full_maps = np.array([maps[0, 0], maps[1, 1], 2 * maps[0, 1]])
        full_courses = np.array([courses[0, 0], courses[1, 1], courses[0, 1]])
        full = Phase(full_maps, full_courses, king if self._form == "auto" else None)
        return Terms(king if self._form == "king" else full)


class ConcomitantEffect(Effect):
    """``--concomitant``: the field strength and the slice's place come from the scan."""

    concomitant: bool = pydantic.Field(False, description="Correct the gradients' concomitant field.")
    concomitant_form: Form = pydantic.Field(
        "auto", description="king (one term), full (four), or auto: King's where it meets the tolerance."
    )

    @property
    def on(self) -> bool:
        return self.concomitant

    def fields(self, where: SliceInfo) -> list[Field]:
        # The frequency gives B₀ best, unless it is a placeholder or another nucleus's.
        strength_t = (where.protocol.frequency_hz or 0) / GAMMA_HZ_PER_T
        stated_t = where.protocol.field_strength_t
        if strength_t < 1e-4 or (stated_t and abs(strength_t / stated_t - 1) > 0.1):
            strength_t = stated_t or 0
        placed = where.readout.geometry[1:].any()
        needs = {
            "the field strength (the header's H1resonanceFrequency_Hz or systemFieldStrength_T)": strength_t,
            "the slice's geometry (the readouts' position and three directions)": placed,
        }
        if missing := [name for name, known in needs.items() if not known]:
            raise InputError(f"--concomitant needs {' and '.join(missing)}; have the converter write that")
        field = Concomitant(
            field_strength_t=strength_t, fov_m=where.protocol.recon.fov_m, position_m=where.position_m,
            directions=where.directions, form=self.concomitant_form,
        )  # fmt: skip
        return [field]
