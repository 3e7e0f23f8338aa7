"""One slice's reconstruction problem."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtcorr.bases.target import OUTSIDE_WEIGHT, Target, expected_energy, pixel_weights
from rtcorr.coils.combination import Combination
from rtcorr.coils.espirit import CoilMaps
from rtcorr.fields.phase import Phase
from rtcorr.fields.terms import Terms
from rtcorr.fourier.direct import EncodingMatrix
from rtcorr.fourier.sampling import Sampling
from rtcorr.recon.jacobian import SpiralJacobian, epi_jacobian
from rtcorr.recon.request import Precorrection
from rtcorr.runtime.arrays import Bool, Complex, Real, phasor, pixel_grid

# A term that winds no pixel by more turns than this is left out.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, slots=True, eq=False)
class Split:
    """The phase from t₀ on, as ``demodulation(n) + (k′(n) − k(n))·r + rest(r, n)``."""

    demodulation: Real
    """In turns."""
    sampling: Sampling
    """At k′."""
    rest: Phase
    """What is left for a basis. Any `SpiralJacobian`'s time courses come last, with maps of zero."""
    rest_hz: Real
    """The static field that is nearest to that."""
    slopes: Real
    """Shape (axis, term): the plane that k′ takes out of each map."""


@dataclass(frozen=True, eq=False)
class Problem:
    """Sampling, fields and coils.

    Much of the phase needs no basis. What it has reached at t₀, the time of the k-space centre, is applied
    per pixel. Of the remainder, the part that is uniform over the slice is demodulated from the samples,
    and with a linear `precorrection` the part that is a plane moves the trajectory.
    Both narrow the blur that is left.
    """

    sampling: Sampling
    fieldmap_hz: Real
    mask: Bool
    """Where accuracy matters."""
    combination: Combination | None
    """Absent for a single coil or a root-sum-of-squares."""
    terms: Terms = Terms()  # noqa: RUF009
    """What is in W besides the static map."""
    precorrection: Precorrection = "centre"
    earlier: Split | None = None
    """The split for another map, whose plane is kept so that its gridder serves again."""
    with_jacobian: bool = True
    """Whether conjugate phase restores an EPI's intensity."""
    with_spiral_jacobian: bool = False
    """Whether it restores that of other trajectories."""
    halves: tuple[Sampling, ...] = ()
    """Those of a spiral-in/out, if `sampling` is one of them."""
    coil_maps: CoilMaps | None = None
    """What a calibration for unfolding knows beyond `combination`. The solver by column uses it."""

    @staticmethod
    def field_free(sampling: Sampling) -> "Problem":
        """Return the problem with no field, no mask and no combination of coils."""
        return Problem(sampling, np.zeros(sampling.matrix), np.ones(sampling.matrix, bool), None)

    @property
    def has_phase(self) -> bool:
        return bool(self.fieldmap_hz.any() or self.terms.phase)

    @property
    def coils(self) -> Complex:
        """The sensitivities [coil, x, y]: the combination's smooth ones, or else one uniform coil."""
        return self.combination.smooth if self.combination else np.ones((1, *self.mask.shape), np.complex64)

    @cached_property
    def phase(self) -> Phase:
        """All of W's, from t₀ on."""
        static = Phase(self.fieldmap_hz[None], self.sampling.times_s[None])
        if not (further := self.terms.phase):
            return static
        courses = further.time_courses - self._courses_at_centre(further)[:, None]
        return Phase.sum([static, Phase(further.maps, courses)])

    @cached_property
    def phase_at_centre(self) -> Complex:
        """The conjugate of W's phase at t₀."""
        turns = self.fieldmap_hz * self.sampling.centre_s
        if further := self.terms.phase:
            turns = turns + np.tensordot(self._courses_at_centre(further), further.maps, 1)
        return phasor(turns)

    def _courses_at_centre(self, phase: Phase) -> Real:
        return np.asarray(phase.time_courses[:, self.sampling.central].mean(axis=1))

    @cached_property
    def effective_hz(self) -> Real:
        """The static field that is nearest to all of the phase."""
        further = self.terms.phase
        return self.fieldmap_hz + (further.frequency_hz(self.sampling.times_s) if further else 0)

    @cached_property
    def spiral_jacobian(self) -> SpiralJacobian | None:
        """The weight that conjugate phase gives each pixel's samples, if it gives any."""
        if not self.with_spiral_jacobian:
            return None
        # One half is too dark where the other is too bright, so their blend needs both corrected, or neither.
        samplings = {self.sampling, *self.halves}
        found = {one: SpiralJacobian.of(one, self.effective_hz, self.mask) for one in samplings}
        return found[self.sampling] if all(found.values()) else None

    @cached_property
    def split(self) -> Split:
        split = self._phase_split
        if not (jacobian := self.spiral_jacobian):
            return split
        # So the routes hand them to the basis, at the samples or as timing maps, like any other.
        carried = Phase(np.zeros_like(jacobian.slopes_hz_per_fov), jacobian.time_gradient)
        return replace(split, rest=Phase.sum([split.rest, carried]))

    @cached_property
    def _phase_split(self) -> Split:
        sampling, maps, courses = self.sampling, self.phase.maps, self.phase.time_courses
        shapes = np.concatenate([np.ones((1, *sampling.matrix)), pixel_grid(sampling.matrix)])
        linear, centred = self.precorrection == "linear", self.precorrection != "none"
        shapes = shapes[: 3 if linear else 1].reshape(-1, self.mask.size)
        weighted, flat = shapes * (pixel_weights(self.mask) * self.mask).ravel(), maps.reshape(len(maps), -1)
        planes = np.linalg.lstsq(weighted @ shapes.T, weighted @ flat.T)[0]
        if linear and self.earlier:
            planes[1:] = self.earlier.slopes
            planes[0] = weighted[0] @ (flat - planes[1:].T @ shapes[1:]).T / weighted[0].sum()
        planes[:, 0] *= centred
        maps = maps - (planes.T @ shapes).reshape(maps.shape)
        rest_hz = maps[0] + Phase(maps[1:], courses[1:]).frequency_hz(sampling.times_s)
        centre_hz = band_centres_hz(rest_hz[self.mask], 1)[0] * centred
        planes[0, 0], maps[0] = planes[0, 0] + centre_hz, maps[0] - centre_hz
        kept = np.abs(maps).max(axis=(1, 2)) * np.abs(courses).max(axis=1) > _NEGLIGIBLE
        kept[0] = True
        if linear:
            sampling = self.earlier.sampling if self.earlier else sampling.moved((planes[1:] @ courses).T)
        rest = Phase(maps[kept], courses[kept])
        return Split(planes[0] @ courses, sampling, rest, rest_hz - centre_hz, planes[1:])

    @cached_property
    def target(self) -> Target:
        """What a basis for conjugate phase must fit, apart from a `spiral_jacobian`."""
        energy = np.abs(self.sampling.weights) * expected_energy(np.hypot(*self.sampling.k.T))
        return Target.of(self._phase_split.rest, self.mask, energy)

    @cached_property
    def operator_target(self) -> Target:
        """What a basis for the iterative solver must fit: all samples alike, and the decay too."""
        target = Target.of(self.split.rest, self.mask, np.ones(len(self.sampling.k)), self.terms.decay)
        return replace(target, pixel_weights=np.maximum(self.mask, OUTSIDE_WEIGHT))

    @cached_property
    def timing_maps(self) -> list[Real]:
        """The time courses of the rest on the image's k-space grid, for each part."""
        sampling, courses = self.split.sampling, self.split.rest.time_courses
        return sampling.timing_maps if len(courses) == 1 else sampling.maps_of(courses)

    def encoding_matrix(self) -> EncodingMatrix:
        """Return ``exp(+2πi (k·r + φ))`` from t₀ on, by pixel and sample."""
        rows = np.concatenate([pixel_grid(self.sampling.matrix), self.phase.maps]).reshape(-1, self.mask.size)
        return EncodingMatrix(rows, np.vstack([self.sampling.k.T, self.phase.time_courses]))

    def sample_weights(self, shift_hz: float = 0.0) -> Complex:
        """Return the density weights, times the demodulation, which goes `shift_hz` further."""
        return self.sampling.weights * phasor(self.split.demodulation + shift_hz * self.sampling.times_s)

    @cached_property
    def jacobian(self) -> Real:
        """EPI's intensity correction; 1 for other scans, or if it is left out."""
        return epi_jacobian(self.effective_hz, self.sampling.seconds_per_ky if self.with_jacobian else 0)

    @cached_property
    def pixel_factors(self) -> Complex:
        """The phase at t₀, times the Jacobian and the gain that undoes the decay at t₀."""
        gain = self.terms.decay.gain() if self.terms.decay else 1
        return np.asarray(self.phase_at_centre * self.jacobian * gain, np.complex64)

    def without_spiral_jacobian(self) -> "Problem":
        """Return the problem whose basis is that of the signal model, with the same split of the phase."""
        return replace(self, with_spiral_jacobian=False, earlier=self.split) if self.spiral_jacobian else self

    def with_coils(self, combination: Combination | None) -> "Problem":
        """Return the same problem with other coils. What has been worked out about the fields is shared."""
        other = copy.copy(self)
        object.__setattr__(other, "combination", combination)
        return other


def band_centres_hz(field_hz: Real, bands: int) -> Real:
    """Return rising frequencies that leave the least Σ (Δf − nearest)⁴, by Lloyd's method.

    The shortcuts' error grows with the square of that distance, so its square sums fourth powers.
    """
    values = np.sort(field_hz)[np.linspace(0, field_hz.size - 1, 200).astype(int)]
    centres = np.linspace(values[0], values[-1], 2 * bands + 1)[1::2]
    for _ in range(12):
        nearest = np.abs(values[:, None] - centres).argmin(axis=1)
        offsets = values - centres[nearest]
        # One step of Newton's method.
        curvature = 3 * np.bincount(nearest, offsets**2, bands) + 1e-12
        centres += np.bincount(nearest, offsets**2 * offsets, bands) / curvature
    return centres
