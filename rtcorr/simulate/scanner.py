"""A scan of the simulated head, with its truth."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rtcorr.runtime.arrays import Array, Complex, Real, pixel_offsets
from rtcorr.scan import readout as mrd
from rtcorr.scan.head import HEAD
from rtcorr.scan.readout import Readout
from rtcorr.simulate import dynamics, head, sequences
from rtcorr.simulate.header import header
from rtcorr.simulate.parameters import Parameters
from rtcorr.simulate.sequences import Event
from rtcorr.simulate.signal import PhaseTerms, signal

Reference = tuple[Complex, list[Event | None], int]
"""A scan's samples, each of its events or None for one that is not read, and its slice."""

FINE = 2
"""Points of the object to a pixel, along each axis of a slice."""
_BOLD = 0.04
_CALIBRATION_LINES = 24


@dataclass(frozen=True)
class Scanner(Parameters):
    """A protocol, and the data that it gives. The object is summed on a grid twice as fine as the image."""

    @cached_property
    def _events(self) -> list[Event]:
        """Those of a fully sampled frame."""
        matrix = (self.matrix[0], self.lines or self.matrix[1])
        if self.trajectory in sequences.SPIRALS:
            return sequences.spiral(self, matrix)
        events = (sequences.epi if self.trajectory == "epi" else sequences.cartesian)(self, matrix)
        return [replace(event, step=event.step + self.matrix[1] // 2 - matrix[1] // 2) for event in events]

    def _imaging(self, event: Event) -> Event | None:
        """Return an event as an accelerated frame has it."""
        centre = self.matrix[1] // 2
        if self.trajectory == "epi":
            lines = (e for e in self._events if not e.flags & mrd.GHOST_NAVIGATOR)
            first = next(line.segment for line in lines if line.step == centre)
            shot, skipped = divmod(event.segment - first % self.acceleration, self.acceleration)
            return None if skipped else replace(event, segment=shot)
        line = event.step - centre * (self.trajectory == "cartesian")
        skipped = line % self.acceleration
        if self.calibration == "embedded" and -_CALIBRATION_LINES <= 2 * line < _CALIBRATION_LINES:
            return replace(event, flags=mrd.CALIBRATION if skipped else mrd.CALIBRATION_AND_IMAGING)
        return None if skipped else event

    def _position_m(self, index: int) -> Real:
        offset_m = (index - (self.slices - 1) / 2) * self.thickness_m
        return np.asarray(np.add(self.centre_m, np.multiply(self.directions[2], offset_m)))

    def _offsets(self, fine: int) -> Real:
        return np.stack(np.meshgrid(*(pixel_offsets(fine * n) for n in self.matrix), indexing="ij"), axis=-1)

    def points_m(self, index: int, fine: int = 1) -> Real:
        """Return the LPS positions [x, y, 3] of a slice's pixels."""
        in_plane_m = (self._offsets(fine) * self.fov_m) @ np.array(self.directions)[:2]
        return np.asarray(self._position_m(index) + in_plane_m)

    @property
    def affine(self) -> Real:
        """From the volumes' indices to RAS millimetres."""
        first = self.points_m(0)
        between_slices = self._position_m(1) - self._position_m(0)
        steps = [first[1, 0] - first[0, 0], first[0, 1] - first[0, 0], between_slices]
        return np.vstack([np.column_stack([*steps, first[0, 0]]) * [[-1e3], [-1e3], [1e3]], [0, 0, 0, 1]])

    @cached_property
    def _points(self) -> Real:
        return np.stack([self.points_m(index) for index in range(self.slices)], axis=2)

    def fieldmap_hz(self) -> Real:
        """Return the true Δf[x, y, slice]."""
        return self.field_scale * head.field_hz(self._points)

    def mask(self) -> Array:
        """Return where the head is."""
        return head.inside(self._points)

    def active(self) -> Array:
        """Return where the task raises the signal."""
        return head.active(self._points)

    def truth(self) -> Real:
        """Return the resting image that a scan of this resolution would give in a perfect field."""
        fine = (head.density(self.points_m(index, FINE)) for index in range(self.slices))
        return np.stack([self._resolved(one) for one in fine], axis=-1)

    def _resolved(self, fine: Real) -> Real:
        """Return a slice's fine grid as the part of k-space that is read shows it."""
        kx, ky = (np.fft.fftfreq(n, 1 / n) for n in self.matrix)
        disc = np.hypot(kx[:, None] / self.matrix[0], ky / self.matrix[1]) <= 0.5
        covered = disc if self.trajectory in sequences.SPIRALS else 1
        spectrum = np.fft.fft2(np.fft.ifftshift(fine)) / FINE**2
        kept = spectrum[np.ix_(np.rint(kx).astype(int), np.rint(ky).astype(int))]
        return np.asarray(np.abs(np.fft.fftshift(np.fft.ifft2(kept * covered))))

    def response(self) -> Real:
        """Return each repetition's BOLD response, from 0 to 1: the task's blocks, delayed and smoothed."""
        times_s = np.arange(0, self.repetitions * self.repetition_time_s + 1, 0.1)
        impulse = times_s[:300] ** 5 * np.exp(-times_s[:300])
        response = np.convolve(times_s // self.block_s % 2, impulse / (120 / 0.1))[: len(times_s)]
        return np.asarray(np.interp(np.arange(self.repetitions) * self.repetition_time_s, times_s, response))

    def sensitivities(self, points_m: Real) -> Complex:
        """Return the coils' fields, shape (coil, ...)."""
        return (head.helmet if self.helmet else head.sensitivities)(points_m, self.coils)

    def _joined(self, name: str) -> Real:
        return np.concatenate([getattr(event, name) for event in self._events])

    @cached_property
    def _times_s(self) -> Real:
        return self._joined("times_s") - self.echo_times_s[0] * self.spin_echo

    def _dynamics(self, points_m: Real) -> list[PhaseTerms]:
        terms, directions = [], np.array(self.directions, float)
        if field_t := self.concomitant_t:
            moments, fov_m = self._joined("moments"), np.array(self.fov_m)
            terms.append(dynamics.concomitant(points_m, moments, fov_m, directions, field_t))
        if self.eddy_hz:
            since_s = self._times_s - self._times_s[self._lines].min()
            terms.append(dynamics.eddy_currents(points_m, since_s, self.eddy_hz, self.seed))
        return terms

    @cached_property
    def _lines(self) -> Array:
        """Which samples are not navigators."""
        return np.concatenate([np.full(len(e.k), not e.flags & mrd.GHOST_NAVIGATOR) for e in self._events])

    def probes(self, positions_m: Real) -> tuple[Real, Real]:
        """Return times from the first sample, and the phases [shot, probe, time] of field probes, in rad."""
        k_per_m = self._joined("k") / self.fov_m @ np.array(self.directions)[:2]
        dynamic = sum(maps.T @ courses for maps, courses in self._dynamics(positions_m))
        turns = positions_m @ k_per_m.T + dynamic
        times_s = self._times_s[self._lines].reshape(self.shots, -1)[0]
        phases = -2 * np.pi * turns[:, self._lines].reshape(len(positions_m), self.shots, -1)
        return times_s - times_s[0], phases.swapaxes(0, 1)

    def _off_centre(self, index: int) -> Complex:
        """Return the phase that the receiver leaves on the ramps of a slice that is shifted along read."""
        missed = np.hstack([np.zeros(len(e.k)) if e.missed_kx is None else e.missed_kx for e in self._events])
        offset_m = self._position_m(index) @ self.directions[0]
        return np.asarray(np.exp(-2j * np.pi * missed * offset_m / self.fov_m[0]))

    def _signals(self, index: int) -> tuple[Complex, Complex]:
        """Return a slice's samples at rest, and what full activation adds."""
        points, k = self.points_m(index, FINE).reshape(-1, 3), self._joined("k")
        values = self.sensitivities(points) * head.density(points) / (FINE**2 * self.sub_slices)
        factor = self._off_centre(index) * np.exp(-self._joined("times_s") / (self.t2_star_s or np.inf))
        totals, offsets = np.zeros((2, self.coils, len(k)), np.complex64), self._offsets(FINE).reshape(-1, 2)
        for depth in (np.arange(self.sub_slices) + 0.5) / self.sub_slices - 0.5:
            moved = points + depth * self.thickness_m * np.array(self.directions[2])
            field_hz = self.field_scale * head.field_hz(moved)
            where = (offsets, field_hz, k, self._times_s, self._dynamics(points))
            for total, own in zip(totals, (values, _BOLD * values * head.active(points)), strict=True):
                total += signal(np.asarray(own, np.complex64), *where) * factor
        return totals[0], totals[1]

    def _blips(self, index: int) -> Complex:
        """Return the phase of multiband's blips along z, which grows with the distance from isocentre."""
        if self.multiband == 1:
            return np.ones(1, np.complex64)
        gap_m = self.thickness_m * self.slices / self.multiband
        steps = self._joined("k")[:, 1] // self.acceleration % self.caipi * self._lines
        kz_per_m, z_m = steps / (self.caipi * gap_m), self._position_m(index) @ self.directions[2]
        return np.asarray(np.exp(-2j * np.pi * kz_per_m * z_m), np.complex64)

    def _references(self, signals: list[Complex], order: list[int]) -> Iterator[Reference]:
        """Yield the scans that come before the images, given each slice's samples and the slices' order."""
        if self.multiband > 1 or (self.acceleration > 1 and self.calibration == "separate"):
            flagged = [None if e.echo else replace(e, flags=e.flags | mrd.CALIBRATION) for e in self._events]
            yield from ((signals[index], flagged, index) for index in order)

    def _frames(self, signals: list[tuple[Complex, Complex]], order: list[int]) -> Iterator[Complex]:
        """Yield the samples of each excitation of the run, given each slice's `_signals`."""
        groups = self.slices // self.multiband
        bands = [
            np.sum([np.array(signals[i]) * self._blips(i) for i in range(index, self.slices, groups)], axis=0)
            for index in order[:groups]
        ]
        for response in self.response().astype(np.float32):
            yield from (rest + response * task for rest, task in bands)

    def blocks(self) -> Iterator[list[Readout]]:
        """Yield any noise and calibration scans, then each frame of each repetition.

        Slices are interleaved, and numbered in the order of time.
        """
        groups = self.slices // self.multiband
        order = [*range(0, groups, 2), *range(1, groups, 2), *range(groups, self.slices)]
        signals = [self._signals(index) for index in range(self.slices)]
        random, count, events = np.random.default_rng(self.seed), 0, self._events
        mixing = np.eye(self.coils) + 0.3 * np.eye(self.coils, k=1) * np.exp(1j * np.arange(self.coils))
        mixing = (mixing * np.geomspace(0.4, 2.5, self.coils)[random.spawn(1)[0].permutation(self.coils)]).T
        sigma = np.float32(self.noise * np.sqrt(len(self._times_s) / len(self.echo_times_s)))

        def block(data: Complex, chosen: list[Event | None], time_s: float, *place: int) -> list[Readout]:
            nonlocal count
            noise = sigma * random.standard_normal((self.coils, 2 * data.shape[1]), np.float32).view("F")
            data = data + (mixing.astype("F") @ noise if self.noise_scan else noise)
            pieces = np.split(data, len(chosen), 1)
            pairs = [(event, own) for event, own in zip(chosen, pieces, strict=True) if event]
            heads = self._heads([event for event, _ in pairs], time_s, count, *place)
            count += len(pairs)
            readouts, attached = [], self.trajectory in sequences.SPIRALS
            for own, (event, samples) in zip(heads, pairs, strict=True):
                k = (event.k / self.matrix if attached else np.empty(0)).astype(np.float32).ravel()
                readouts.append(Readout.from_parts(own.tobytes(), k, samples.ravel().view(np.float32)))
            return readouts

        start_s, step_s = 0.0, self.repetition_time_s / groups
        if self.noise_scan:
            flagged: list[Event | None] = [replace(event, flags=mrd.NOISE) for event in events]
            yield block(np.zeros_like(signals[0][0]), flagged, 0, 0, 0, 0)
        for data, chosen, index in self._references([rest for rest, _ in signals], order):
            yield block(data, chosen, start_s, 0, order.index(index), index)
            start_s += step_s
        first = imaging = list(map(self._imaging, events))
        if self.calibration == "first-frame":
            first = [replace(event, flags=mrd.CALIBRATION_AND_IMAGING) for event in events]
        frames = self._frames(signals, order)
        for repetition in range(self.repetitions):
            drift_hz = self.drift_hz * repetition / max(self.repetitions - 1, 1)
            drift = np.exp(-2j * np.pi * drift_hz * self._times_s).astype(np.complex64)
            for counter in range(groups):
                time_s = start_s + (repetition * groups + counter) * step_s
                data, chosen = next(frames) * drift, imaging if repetition else first
                yield block(data, chosen, time_s, repetition, counter, order[counter])

    def _heads(
        self, events: list[Event], time_s: float, count: int, repetition: int, counter: int, index: int
    ) -> Array:
        heads = np.zeros(len(events), HEAD)
        heads["version"], heads["scan_counter"] = 1, count + 1 + np.arange(len(events))
        heads["acquisition_time_stamp"] = round(time_s / mrd.TICK_S)
        heads["available_channels"] = heads["active_channels"] = self.coils
        heads["trajectory_dimensions"] = 2 * (self.trajectory in sequences.SPIRALS)
        heads["position"] = 1e3 * self._position_m(index)
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = self.directions
        heads["number_of_samples"], heads["sample_time_us"] = len(events[0].k), 1e6 * events[0].dwell_s
        heads["center_sample"] = events[0].centre_sample
        heads["flags"] = [event.flags for event in events]
        heads["flags"][0] |= mrd.FIRST_IN_SLICE
        heads["flags"][-1] |= mrd.LAST_IN_SLICE
        counters = heads["idx"]
        counters["slice"], counters["repetition"] = counter, repetition
        for name, own in (("kspace_encode_step_1", "step"), ("contrast", "echo"), ("segment", "segment")):
            counters[name] = [getattr(event, own) for event in events]
        return heads

    @property
    def xml(self) -> str:
        """The MRD header."""
        return header(self)
