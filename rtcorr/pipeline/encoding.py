"""How a frame's readouts become the samples that a plan takes."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np
from xxhash import xxh3_64

from rtcorr.fourier.sampling import ALIASED
from rtcorr.pipeline import described, measured
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.shots import Shots, find_shots, is_epi
from rtcorr.pipeline.sign import conjugation
from rtcorr.recon.arguments import make_sampling
from rtcorr.runtime.arrays import Complex, Int, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.threads import per_thread
from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout

# Wider gaps than this, in Nyquist spacings, bear out a header that says the scan is accelerated.
_NYQUIST = 1.15
_SHAPE = attrgetter("step", "segment", "samples", "discard_pre", "discard_post", "centre_sample", "dwell_us")


def arrange(frame: Frame, protocol: Protocol) -> list[Readout]:
    """Return one readout of each line or shot: in time order for an EPI, and otherwise sorted."""
    readouts = list({place[1:]: readout for place, readout in reversed(frame.readouts.items())}.values())
    if len(readouts) > 1 and is_epi(readouts, protocol):
        first = {id(readout) for readout in readouts}
        readouts = [readout for readout in frame.readouts.values() if id(readout) in first]
        if len({readout.scan_counter for readout in readouts}) == len(readouts):
            readouts.sort(key=attrgetter("scan_counter"))
        return readouts
    return sorted(readouts, key=attrgetter("step", "segment"))


def signature(readouts: list[Readout]) -> Hashable:
    """Return a value that is equal for arranged readouts of equal encoding."""
    digest = xxh3_64()
    for readout in readouts:
        digest.update(readout.trajectory.data)
    shapes = tuple((_SHAPE(readout), readout.flags & REVERSE) for readout in readouts)
    return readouts[0].echo, readouts[0].centre_line, shapes, digest.intdigest()


class Encoding:
    """The sampling of one echo, and which sample of which readout goes where. Slices share it."""

    def __init__(self, shots: Shots, coefficients: Real | None, context: Context) -> None:
        protocol, settings = context.protocol, context.settings
        self._shots, self._context = shots, context
        self.coefficients = coefficients
        """Of measured fields, shape (sample, term). Their first order replaces the trajectory."""
        self.kind, self.units = shots.kind, shots.columns.units
        self.excitations = shots.excitations
        self.lengths = shots.lengths
        """The samples in each shot or line."""
        self._places = [(readout.step, readout.segment) for readout in shots.readouts]
        self._shapes = [readout.samples for readout in shots.readouts]
        self._spans = shots.spans
        self._conjugate = conjugation(shots.readouts[0], context)[0]
        self._fov_shift = settings.fov_shift
        if settings.fov_shift == "auto":
            ramps = protocol.description == described.EPI and self.units == "described"
            self._fov_shift = "linear" if ramps else "applied"

        # Shots of different lengths count as one.
        shape = (len(shots.lengths), -1) if len(set(shots.lengths)) == 1 else (1, -1)
        k, density = shots.columns.k, shots.columns.density
        if coefficients is not None:
            k, density = measured.first_order(coefficients, shots.readouts[0], context), None
        self._nominal = shots.columns.k if shots.columns.k.any() else k
        measured.check_against(k, self._nominal, context.warn)
        if self.kind == "Cartesian" and np.ptp(k[:, 1]) < 0.2:
            raise InputError("all readouts of a frame are one line; number the lines in kspace_encode_step_1")
        self.sampling = make_sampling(
            k.reshape(*shape, 2),
            (shots.times_s + echo_time_s(shots.readouts[0].echo, context)).reshape(shape),
            protocol.recon.matrix,
            None if density is None else density.reshape(shape),
        )
        if self.sampling.lines and self.sampling.seconds_per_ky:
            self.kind = "EPI"
        # The sampling's part, by the reverse flag, where the flag tells the parts apart.
        self._parts: dict[int, int] = {}
        if (lines := self.sampling.lines) and len(lines.spans) == len(shots.readouts):
            pairs = {
                (r.flags & REVERSE, int(part)) for r, part in zip(shots.readouts, lines.reversed, strict=True)
            }
            self._parts = dict(pairs) if len(pairs) == len(dict(pairs)) == 2 else {}

    @staticmethod
    def of(readouts: list[Readout], context: Context, probe_frame: int = 0) -> "Encoding":
        """Return the encoding of arranged readouts."""
        limits.check("a frame's sample count", sum(r.samples for r in readouts), limits.FRAME_SAMPLES)
        shots = find_shots(readouts, context)
        coefficients, starts = shots.columns.harmonics, shots.excitations
        if dynamics := context.setup.dynamics:
            first = shots.readouts[0]
            discarded_s = 1e-6 * first.dwell_us * first.discard_pre
            since_s = [own - own[0] + discarded_s for own in np.split(shots.times_s, starts[1:])]
            starts_per_m = (
                shots.columns.k[starts] / context.protocol.recon.fov_m @ measured.in_plane(first, context)
            )
            coefficients = dynamics.at(probe_frame, since_s, starts_per_m)
        elif coefficients is not None and np.isnan(coefficients[0, 1]):
            k_per_m = shots.columns.k / context.protocol.recon.fov_m
            coefficients[:, 1:4] = -2 * np.pi * k_per_m @ measured.in_plane(readouts[0], context)
        if coefficients is not None:
            coefficients = measured.up_to_order(coefficients, context.settings.probe_order)
        return Encoding(shots, coefficients, context)

    @cached_property
    def aliased(self) -> bool:
        """Whether lines or interleaves are left out, by the sampling or by the header's word."""
        gap, declared = self.sampling.gap, self._context.protocol.acceleration > 1
        return gap > ALIASED or (declared and (gap > _NYQUIST or not self.sampling.lines))

    @cached_property
    def halves(self) -> list["Encoding"]:
        """A spiral-in/out's inward and outward parts, if each makes an image as well as both do."""
        sampling, coefficients, halves = self.sampling, self.coefficients, []
        if sampling.lines or len(sampling.parts) != 2:
            return []
        for part in sampling.parts:
            chosen = np.zeros(len(sampling.k), bool)
            chosen[part] = True
            # Both have the sample at the centre, which is the outward half's first.
            chosen[1:] |= chosen[:-1] & (part[0] == 0)
            shots = self._shots.select(chosen)
            if (density := shots.columns.density) is not None:
                shots = replace(shots, columns=replace(shots.columns, density=2 * density))
            halves.append(
                Encoding(shots, None if coefficients is None else coefficients[chosen], self._context)
            )
        return halves if self.aliased or not any(half.aliased for half in halves) else []

    def shift_k(self) -> Real | None:
        """Return the part of k[sample, 2] for which the scanner has not centred the data on the slice."""
        k = self._nominal
        if self._fov_shift == "none":
            return k
        if self._fov_shift == "applied" or self.kind == "non-Cartesian":
            return None
        # One frequency offset follows a line's flat top, but not its ramps.
        missed = np.zeros_like(k)
        ends = np.cumsum([0, *self.lengths]).tolist()
        for span in self.sampling.lines.spans if self.sampling.lines else map(slice, ends[:-1], ends[1:]):
            kx = k[span, 0]
            middle = min(int(np.argmin(np.abs(kx))), len(kx) - 2)
            missed[span, 0] = kx - kx[middle] - (np.arange(len(kx)) - middle) * (kx[middle + 1] - kx[middle])
        return missed

    def factors(self, offset_fov: Real) -> Complex | None:
        """Return what each sample must be multiplied by, for a slice this far from isocentre in its plane."""
        turns = np.zeros(len(self.sampling.k)) if (k := self.shift_k()) is None else k @ offset_fov
        if self.coefficients is not None:  # They hold the phase at the slice's centre themselves.
            turns = turns - self._nominal @ offset_fov
        if (k0_rad := self._shots.columns.k0_rad) is not None:
            turns = turns - k0_rad / (2 * np.pi)
        return phasor(turns) if np.abs(turns).max() > 1e-6 else None

    def _pieces(self, frame: Frame, which: slice) -> list[Complex]:
        found: dict[tuple[int, int], list[Readout]] = {}
        for (_, step, segment), readout in frame.readouts.items():
            found.setdefault((step, segment), []).append(readout)
        pieces = []
        for place, samples, span in zip(
            self._places[which], self._shapes[which], self._spans[which], strict=True
        ):
            repeats = found.get(place, [])
            if len(repeats) == 1 and repeats[0].samples == samples:
                pieces.append(repeats[0].data[:, span])
            else:
                pieces.append(_average(repeats, (frame.first.coils, samples))[:, span])
        return pieces

    def samples(self, frame: Frame, factors: Complex | None) -> Complex:
        """Return data[coil, sample], with averages averaged, and zeros for readouts that are missing.

        It is the readout's own array, or a buffer that this thread's next call reuses.
        """
        coils, pieces = frame.first.coils, self._pieces(frame, slice(None))
        if len(pieces) == 1 and pieces[0].flags.c_contiguous and factors is None and not self._conjugate:
            return pieces[0]
        shape = (coils, len(self.sampling.k))
        data = np.concatenate(
            pieces, axis=1, out=per_thread(("samples", shape), lambda: np.empty(shape, np.complex64))
        )
        if self._conjugate:
            np.conjugate(data, out=data)
        if factors is not None:
            data *= factors
        return data

    def some_samples(self, frame: Frame, chosen: Int) -> Complex:
        """Return ``samples(frame, None)[:, chosen]`` of a whole frame, reading little else."""
        ends = np.cumsum([span.stop - span.start for span in self._spans])
        first, last = np.searchsorted(ends, [chosen.min(), chosen.max()], "right")
        data = np.concatenate(self._pieces(frame, slice(first, last + 1)), axis=1)
        data = data[:, chosen - (ends[first - 1] if first else 0)]
        return data.conj() if self._conjugate else data

    def navigators(self, frame: Frame) -> tuple[list[Complex], list[int]]:
        """Return the kept samples of the navigators that are read like the lines, and each one's part."""
        shape, span = (frame.first.coils, self._shapes[0]), self._spans[0]
        usable = [n for n in frame.navigators if n.data.shape == shape and n.flags & REVERSE in self._parts]
        data = [n.data[:, span].conj() if self._conjugate else n.data[:, span] for n in usable]
        return data, [self._parts[n.flags & REVERSE] for n in usable]


def echo_time_s(echo: int, context: Context) -> float:
    """Return TE from the time origin; 0 if the header gives none, which changes only the images' phase."""
    protocol = context.protocol
    if context.settings.time_origin == "echo" or not protocol.echo_times_s:
        return 0.0
    return protocol.echo_times_s[
        int(np.clip(echo - protocol.first("contrast"), 0, len(protocol.echo_times_s) - 1))
    ]


def _average(repeats: list[Readout], shape: tuple[int, int]) -> Complex:
    repeats = [readout for readout in repeats if readout.data.shape == shape]
    if not repeats:
        return np.zeros(shape, np.complex64)
    first = repeats[0]
    if any(
        (r.flags ^ first.flags) & REVERSE or not np.array_equal(r.trajectory, first.trajectory)
        for r in repeats
    ):
        raise InputError(
            "the averages of a line or interleaf differ in trajectory; number them as interleaves"
        )
    return np.asarray(np.mean([readout.data for readout in repeats], axis=0))
