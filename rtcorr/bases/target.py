"""The function that a basis must fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rtcorr.analysis.masks import nominal_head
from rtcorr.fields.decay import Decay
from rtcorr.fields.phase import Phase
from rtcorr.fourier.direct import EncodingMatrix
from rtcorr.runtime.arrays import Bool, Real
from rtcorr.runtime.errors import InputError

OUTSIDE_WEIGHT = 1e-3

_MOST_CYCLES = 200
_CORNER_WEIGHT = 0.05


def expected_energy(radius: Real) -> Real:
    """Return an image's energy at |k| in cycles/FOV. Sharp edges would give 1/k³; this is more cautious."""
    return 1 / (1 + radius / 4) ** 2


def pixel_weights(mask: Bool) -> Real:
    """Return how much each pixel's error counts."""
    # Without a mask the corners count too, but an object is more likely to be in the middle.
    likely = np.where(nominal_head(mask.shape), 1, _CORNER_WEIGHT) if mask.all() else mask
    return np.asarray(np.maximum(likely, OUTSIDE_WEIGHT))


@dataclass(frozen=True, eq=False)
class Target:
    """The conjugate of W, ``exp(+2πi φ(r, n)) conj(H)``, and where its error counts.

    The phase's first term is the static field's, so its first time course is the time from t₀.
    """

    phase: Phase
    pixel_weights: Real
    """Shape (x, y), positive."""
    sample_weights: Real
    """Shape (sample,): the signal energy expected at each sample."""
    decay: Decay | None = None

    @staticmethod
    def of(phase: Phase, mask: Bool, sample_weights: Real, decay: Decay | None = None) -> "Target":
        """Return the target that is accurate in `mask`. Outside, each map is held to its range inside."""
        inside = phase.maps[:, mask]
        cycles = np.ptp(inside, axis=1) * np.ptp(phase.time_courses, axis=1)
        if cycles[0] > _MOST_CYCLES:
            raise InputError(
                f"the field map spans {np.ptp(inside[0]):.4g} Hz and the readout lasts "
                f"{np.ptp(phase.time_courses[0]):.4g} s, which no scan survives; "
                "give the map in Hz and the times in seconds"
            )
        if cycles.max() > _MOST_CYCLES:
            raise InputError(
                f"the concomitant or measured fields wind the phase by {cycles.max():.4g} turns, "
                "which no scan survives; check their units, the field strength and the slice's position"
            )
        held = np.clip(phase.maps, inside.min(axis=1)[:, None, None], inside.max(axis=1)[:, None, None])
        return Target(Phase(held, phase.time_courses), pixel_weights(mask), sample_weights, decay)

    @property
    def static(self) -> bool:
        """Whether it is a static field's phase alone."""
        return len(self.phase.maps) == 1 and not self.decay

    @cached_property
    def features(self) -> Real:
        """All that tells pixels apart, shape (feature, pixel): the maps, then any rate of decay."""
        maps = self.phase.maps.reshape(len(self.phase.maps), -1)
        return np.vstack([maps, self.decay.rates.ravel()]) if self.decay else maps

    def waves(self, features: Real, courses: Real) -> EncodingMatrix:
        """Return it for features[feature, pixel] and courses[term, sample]."""
        damping = self.decay.damping(features[-1], courses[0]) if self.decay else None
        return EncodingMatrix(features[: len(courses)], courses, damping)

    def pixel_places(self, features: Real) -> Real:
        """Return coordinates [pixel, n] in which distance is the RMS difference of phase, in turns."""
        courses = self.phase.time_courses
        places = _weighed(features[: len(courses)], courses)
        if self.decay:
            longest_s = np.abs(courses[0] + self.decay.centre_s).max()
            return np.column_stack([places, features[-1] * longest_s * self.decay.turns])
        return places

    def sample_places(self, courses: Real) -> Real:
        """Return the same for samples."""
        places = _weighed(courses, self.features[: len(courses)])
        if self.decay:
            return np.column_stack([places, courses[0] * np.abs(self.decay.rates).max() * self.decay.turns])
        return places


def _weighed(own: Real, other: Real) -> Real:
    """Return own[m, i] as coordinates [i, m] of the rows of ``own.T @ other``, on their principal axes."""
    some = other[:, :: max(other.shape[1] // 4000, 1) | 1]
    root = np.linalg.qr(some.T, "r") / np.sqrt(some.shape[1])
    places = own.T @ root.T
    return np.asarray(places @ np.linalg.eigh(places.T @ places)[1])
