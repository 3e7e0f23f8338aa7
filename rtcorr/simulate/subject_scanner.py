"""A scan of a `Subject` who moves and breathes, with its truth."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
from numpy.polynomial import chebyshev

from rtcorr.runtime.arrays import Array, Complex, Real
from rtcorr.simulate import head, movement, sequences
from rtcorr.simulate.fast_signal import GriddedSum, LineSum, Spins
from rtcorr.simulate.movement import REST, Pose
from rtcorr.simulate.scanner import FINE, Scanner
from rtcorr.simulate.siemens import SiemensScanner
from rtcorr.simulate.signal import signal
from rtcorr.simulate.subject import PROTON_DENSITY, T1_S, T2_STAR_S, Subject
from rtcorr.simulate.susceptibility import shim_terms

_DECAY_TERMS = 7
# Against the simple head's helmet, since this head is larger.
_HELMET_SCALE = 1.25
_SHIM_ERROR = (0, 0.2, -0.15, 0.1, 0.5, 0, 0, -0.6, 0.8)
_BREATH_S = 4.3
_LUNGS_M = (0.0, -0.03, -0.3)


@dataclass(frozen=True)
class _State:
    """What a slice's signal depends on, apart from the task."""

    pose: Pose
    breath_hz: float = 0.0
    excess: tuple[float, ...] = (0.0,) * 4
    """What each tissue has left of its way from equilibrium to the steady state."""


@dataclass(frozen=True)
class SubjectScanner(Scanner):
    """The shim and the coils stay with the scanner. The coils are always a helmet, and are not normalised.

    The truth is that of the first volume's pose; `at` gives that of any other.
    """

    sub_slices: int = 2
    subject: Subject = field(default=Subject())
    poses: tuple[Pose, ...] = (REST,)
    """At the middle of each volume, as in `movement`. The last one holds for the rest of the run."""
    within_volumes: bool = False
    """Whether the head moves steadily from pose to pose, so that each slice has its own."""
    shim_error_hz: float = 0.0
    """How far the shim is from the best one, 10 cm from the isocentre."""
    breathing_hz: float = 0.0
    """The amplitude of the lungs' field at the isocentre."""
    dummy_scans: int | None = None
    """The excitations before the first volume, or None for a steady state."""
    flip_deg: float = 40.0
    bold_per_s: float = 1.0
    """How far the task lowers R2* in the active region's grey matter."""

    def at(self, pose: Real | Pose) -> Self:
        """Return this scan with the head held in a pose."""
        return replace(self, poses=(tuple(map(float, pose)),))

    def moving(self, kind: Literal["restless", "task"], shift_mm: float, turn_deg: float) -> Self:
        """Return this scan with a head that is restless, or that nods during each block of the task."""
        if kind == "restless":
            return replace(self, poses=movement.restless(self.repetitions, shift_mm, turn_deg, self.seed))
        task = np.arange(self.repetitions) * self.repetition_time_s // self.block_s % 2
        return replace(self, poses=movement.nodding(task, shift_mm, turn_deg))

    def pose(self, volume: float) -> Real:
        """Return the pose at the middle of a volume, or between two."""
        return np.array([np.interp(volume, range(len(one)), one) for one in np.transpose(self.poses)])

    def _sample(self, points_m: Real, state: _State) -> tuple[Real, Real, Real]:
        """Return the tissues' fractions, Δf, and the position in the head, at points of the scanner."""
        rotation, shift_m = movement.in_lps(np.array(state.pose))
        centre_m = (self._points[0, 0, 0] + self._points[-1, -1, -1]) / 2
        in_head_m = (points_m - (centre_m + shift_m)) @ rotation + centre_m
        fractions, own_hz = self.subject.sample(in_head_m, rotation[2])
        field_hz = self.field_scale * (own_hz + self.subject.shim_hz(points_m))
        if self.shim_error_hz:
            field_hz += self.shim_error_hz * shim_terms(points_m / 0.1) @ _SHIM_ERROR
        if state.breath_hz:
            distance = np.linalg.norm(points_m - _LUNGS_M, axis=-1) / np.linalg.norm(_LUNGS_M)
            field_hz += state.breath_hz / distance**3
        return fractions, field_hz.astype(np.float32), in_head_m

    def _through(self, points_m: Real) -> Real:
        """Return points [..., 3] of a slice's middle in each sub-slice, shape (..., sub-slice, 3)."""
        depths_m = ((np.arange(self.sub_slices) + 0.5) / self.sub_slices - 0.5) * self.thickness_m
        return np.asarray(points_m[..., None, :] + np.outer(depths_m, self.directions[2]))

    @cached_property
    def _saturation(self) -> tuple[Real, Real]:
        """Each tissue's Mz in the steady state, and the factor by which each TR brings it nearer."""
        recovery = np.exp(-self.repetition_time_s / T1_S)
        approach = recovery * np.cos(np.radians(self.flip_deg))
        return (1 - recovery) / (1 - approach), approach

    def _magnetisation(self, index: int, state: _State) -> tuple[Real, Real, Real, Real]:
        """Return the signal at excitation, Δf, R2* and the task's change of R2*, each (x, y, sub-slice)."""
        fractions, field_hz, in_head_m = self._sample(self._through(self.points_m(index, FINE)), state)
        steady = self._saturation[0]
        # As in `Scanner`, white matter is 0.55: here at the isocentre, and at TE 30 ms.
        scale = 0.55 / (PROTON_DENSITY * steady * np.exp(-0.03 / T2_STAR_S))[1]
        signals = scale * PROTON_DENSITY * (steady + (1 - steady) * state.excess)
        values = fractions @ signals.astype(np.float32)
        values[values < 1e-3] = 0
        rates = signals / (self.t2_star_s or T2_STAR_S)
        decay_per_s = fractions @ rates.astype(np.float32) / np.maximum(values, 1e-3) * (values > 0)
        change_per_s = -self.bold_per_s * fractions[..., 0] * self.subject.patch(in_head_m.astype(np.float32))
        return values, field_hz, decay_per_s, change_per_s

    def sensitivities(self, points_m: Real) -> Complex:
        """Return the coils' fields, shape (coil, ...), whose root-sum-of-squares is 1 at the isocentre."""
        if self.coils == 1:
            return head.sensitivities(points_m, 1)
        fields = head.helmet_loops(points_m / _HELMET_SCALE, self.coils)
        return np.asarray(fields / np.linalg.norm(head.helmet_loops(np.zeros(3), self.coils)), np.complex64)

    @cached_property
    def _coils(self) -> dict[int, Complex]:
        return {}

    def _coils_of(self, index: int) -> Complex:
        if index not in self._coils:
            self._coils[index] = self.sensitivities(self.points_m(index, FINE))
        return self._coils[index]

    @cached_property
    def _sum(self) -> Callable[[Spins], Complex]:
        """The quickest way to this sequence's samples."""
        grid, count = (FINE * self.matrix[0], FINE * self.matrix[1]), len(self._events)
        k, times_s = self._joined("k").reshape(count, -1, 2), self._times_s.reshape(count, -1)
        if self.trajectory not in sequences.SPIRALS:
            return LineSum(k, times_s, grid)
        echoes = len(self.echo_times_s)
        sums = [
            GriddedSum(k[n::echoes].reshape(-1, 2), times_s[n::echoes].ravel(), grid) for n in range(echoes)
        ]

        def by_echo(spins: Spins) -> Complex:
            found = [one(spins).reshape(self.coils, self.shots, -1) for one in sums]
            return np.stack(found, axis=2).reshape(self.coils, -1)

        return by_echo

    def _samples(self, index: int, values: Real, field_hz: Real, decay_per_s: Real) -> Complex:
        """Return a slice's samples [coil, sample], from its fine grid (x, y, sub-slice)."""
        if not values.any():
            return np.zeros((self.coils, len(self._times_s)), np.complex64)
        xs, ys, _ = np.nonzero(values)
        box = (slice(xs.min(), xs.max() + 1), slice(ys.min(), ys.max() + 1))
        # A spin echo's times count from the echo, but its decay from the excitation.
        values = values * np.exp(-decay_per_s * self.echo_times_s[0] * self.spin_echo)
        values /= FINE**2 * self.sub_slices
        spins = Spins(values[box], field_hz[box], decay_per_s[box], self._coils_of(index)[:, *box], box)
        found = self._point_by_point(index, spins) if self.concomitant_t or self.eddy_hz else self._sum(spins)
        return np.asarray(found * self._off_centre(index), np.complex64)

    def _point_by_point(self, index: int, spins: Spins) -> Complex:
        """Return the direct sum, with the fields of the gradients. The decay is a polynomial in R2*."""
        used = spins.values != 0
        x, y, _ = np.nonzero(used)
        points_m, offsets = self.points_m(index, FINE)[spins.box][x, y], self._offsets(FINE)[spins.box][x, y]
        fastest_per_s, nodes = spins.decay_per_s.max(), chebyshev.chebpts1(_DECAY_TERMS)
        decays = np.exp(-np.outer(fastest_per_s * (nodes + 1) / 2, self._times_s))
        courses = chebyshev.chebfit(nodes, decays, _DECAY_TERMS - 1)
        maps = chebyshev.chebvander(2 * spins.decay_per_s[used] / fastest_per_s - 1, _DECAY_TERMS - 1).T
        values = (maps[:, None] * spins.coils[:, x, y] * spins.values[used]).reshape(-1, len(x))
        where = (offsets, spins.field_hz[used], self._joined("k"), self._times_s, self._dynamics(points_m))
        found = signal(values, *where).reshape(_DECAY_TERMS, self.coils, -1)
        return np.asarray(np.sum(found * courses[:, None], axis=0))

    def _signals(self, index: int, state: _State | None = None) -> tuple[Complex, Complex]:
        """Return a slice's samples at rest, and what full activation adds."""
        values, field_hz, decay, change = self._magnetisation(index, state or _State(self.poses[0]))
        active = values * (change != 0)
        rest, task = (self._samples(index, active, field_hz, rate) for rate in (decay, decay + change))
        return self._samples(index, values, field_hz, decay), task - rest

    def _state(self, repetition: int, counter: int) -> _State:
        """Return the state at a volume's `counter`-th excitation."""
        groups = self.slices // self.multiband
        pose = self.pose(repetition + self.within_volumes * (counter - (groups - 1) / 2) / groups)
        breaths = (repetition + counter / groups) * self.repetition_time_s / _BREATH_S
        # The rate of breathing wanders.
        breath_hz = self.breathing_hz * np.sin(2 * np.pi * breaths + 1.5 * np.sin(0.7 * breaths))
        excitations = np.inf if self.dummy_scans is None else self.dummy_scans + repetition
        return _State(tuple(pose), breath_hz, tuple(np.round(self._saturation[1] ** excitations, 4)))

    def _frames(self, signals: list[tuple[Complex, Complex]], order: list[int]) -> Iterator[Complex]:
        groups = self.slices // self.multiband
        # A slice is summed again only when its state has changed.
        states, signals = [_State(self.poses[0])] * self.slices, list(signals)
        for repetition, response in enumerate(self.response().astype(np.float32)):
            for counter, first in enumerate(order[:groups]):
                state, together = self._state(repetition, counter), range(first, self.slices, groups)
                for index in together:
                    if state != states[index]:
                        states[index], signals[index] = state, self._signals(index, state)
                bands = [(signals[i][0] + response * signals[i][1]) * self._blips(i) for i in together]
                yield np.sum(bands, axis=0)

    @cached_property
    def _on_voxels(self) -> tuple[Real, Real, Real]:
        """The tissues' fractions, Δf and the active region, each averaged across its slice."""
        fractions, field_hz, in_head_m = self._sample(self._through(self._points), _State(self.poses[0]))
        return fractions.mean(axis=3), field_hz.mean(axis=3), self.subject.patch(in_head_m).mean(axis=3)

    def fieldmap_hz(self) -> Real:
        """Return the true Δf[x, y, slice], between breaths."""
        return self._on_voxels[1]

    def mask(self) -> Array:
        """Return where the brain is."""
        return np.asarray(self._on_voxels[0][..., :3].sum(axis=-1) > 0.5)

    def active(self) -> Array:
        """Return the voxels of the active region that are mostly grey matter."""
        return np.asarray(self._on_voxels[0][..., 0] * self._on_voxels[2] > 0.5)

    def shading(self) -> Real:
        """Return the receive field [x, y, slice]: the coils' root-sum-of-squares."""
        return np.asarray(np.linalg.norm(self.sensitivities(self._points), axis=0))

    def truth(self, response: float = 0.0, *, dephased: bool = False) -> Real:
        """Return the steady image of the first echo in a perfect field, shaded, at a BOLD response.

        If `dephased`, it lacks what the field cancels across each slice, as every correction in plane must.
        """
        images = []
        for index in range(self.slices):
            values, field_hz, decay, change = self._magnetisation(index, _State(self.poses[0]))
            rates = decay + response * change + 2j * np.pi * field_hz * (dephased and not self.spin_echo)
            fine = np.abs(np.mean(values * np.exp(-rates * self.echo_times_s[0]), axis=-1))
            images.append(self._resolved(fine * np.linalg.norm(self._coils_of(index), axis=0)))
        return np.stack(images, axis=-1)


@dataclass(frozen=True)
class SiemensSubjectScanner(SubjectScanner, SiemensScanner):
    """The same, as Siemens' converter writes it."""
