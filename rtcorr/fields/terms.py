"""What a field adds to W, the factor by which the signal of each pixel differs from its Fourier term."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rtcorr.fields.phase import Phase
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError

if TYPE_CHECKING:  # They load the compiler, and every command reads the effects' options.
    from rtcorr.fields.decay import Decay
    from rtcorr.fourier.sampling import Sampling


class Field(Protocol):
    """Anything besides the static map that changes the signal's phase or size during the readout."""

    def terms(self, sampling: "Sampling") -> "Terms":
        """Return its part of W on one slice.

        `sampling` has the image's ``matrix``, and for all shots end to end ``k`` [sample, 2] in cycles/FOV
        and ``since_excitation_s`` [sample].
        """


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """The phase and the decay of one or more fields, on one slice's samples. Make it with `of_phase`."""

    phase: Phase | None = None
    decay: "Decay | None" = None
    measured: bool = False
    """Whether a phase comes from probes, which one pass of conjugate phase cannot undo well."""

    @staticmethod
    def of_phase(maps: ArrayLike, time_courses: ArrayLike) -> "Terms":
        """Return the terms of ``exp(−2πi Σ_m maps[m, x, y] time_courses[m, sample])``."""
        space = finite("maps", array("maps", maps, np.float64, ("term", "x", "y")))
        time = finite("time_courses", array("time_courses", time_courses, np.float64, (len(space), "sample")))
        return Terms(Phase(space, time))


def total(fields: Sequence[Field], sampling: "Sampling") -> Terms:
    """Return the terms of all fields together. Their phases add."""
    if not isinstance(fields, Sequence) or not all(hasattr(field, "terms") for field in fields):
        raise InputError("fields must be a list of objects with a terms method, such as Concomitant")
    each = [field.terms(sampling) for field in fields]
    phases, decays = [one.phase for one in each if one.phase], [one.decay for one in each if one.decay]
    for shape in [(*phase.maps.shape[1:], phase.time_courses.shape[1]) for phase in phases]:
        if shape != (*sampling.matrix, len(sampling.k)):
            raise InputError(
                f"a field's phase is for {shape[:2]} pixels and {shape[2]} samples; make it for "
                f"{sampling.matrix} and {len(sampling.k)}"
            )
    if len(decays) > 1:
        raise InputError(
            "a slice has one profile, so two decays would undo one effect twice; add the gradients"
        )
    measured = any(one.measured for one in each)
    return Terms(Phase.sum(phases) if phases else None, decays[0] if decays else None, measured)
