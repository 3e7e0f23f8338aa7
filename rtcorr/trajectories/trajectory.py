"""A frame's trajectory: k and the time of each kept sample, from the first source that knows them."""

import copy
import struct
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from operator import attrgetter

import numpy as np
from xxhash import xxh3_64

from rtcorr.fourier.sampling import ALIASED
from rtcorr.runtime.arrays import Int, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import directions, slice_affine
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout
from rtcorr.trajectories import measured, timing
from rtcorr.trajectories.arrays import make_sampling
from rtcorr.trajectories.attached import from_attached
from rtcorr.trajectories.columns import MEASURED
from rtcorr.trajectories.girf import Deviation
from rtcorr.trajectories.hargreaves import from_spiral_design
from rtcorr.trajectories.header_lines import from_header_lines
from rtcorr.trajectories.kind import Kind, kind_of
from rtcorr.trajectories.sequence import from_sequence
from rtcorr.trajectories.side_file import from_side_file
from rtcorr.trajectories.sign import conjugation
from rtcorr.trajectories.source import Evidence, Shots, TrajectorySource, declares_epi
from rtcorr.trajectories.winders import without_winders

SOURCES: tuple[TrajectorySource, ...] = (
    from_sequence, from_side_file, from_attached, from_spiral_design, from_header_lines,
    measured.from_probes_alone,
)  # fmt: skip

# Wider gaps than this, in Nyquist spacings, bear out a header that says the scan is accelerated.
_NYQUIST = 1.15
# No scanner images less or more. The encoded FOV may be oversampled several times.
_SMALLEST_FOV_M, _LARGEST_FOV_M, _LARGEST_ENCODED_FOV_M = 2e-3, 2.0, 10.0
_SHAPE = struct.Struct("7qd")


def arrange(frame: Frame, protocol: Protocol) -> list[Readout]:
    """Return one readout of each line or shot: in time order for an EPI, and otherwise sorted."""
    firsts: dict[tuple[int, int], Readout] = {}
    for (_, step, segment), readout in frame.readouts.items():
        firsts.setdefault((step, segment), readout)
    readouts = list(firsts.values())
    perhaps_flyback = protocol.trajectory == "other" and protocol.lines_in_trains
    if len(readouts) > 1 and (perhaps_flyback or declares_epi(readouts, protocol)):
        if len({readout.scan_counter for readout in readouts}) == len(readouts):
            return _by_scan_counter(readouts)
        return readouts
    return sorted(readouts, key=attrgetter("step", "segment"))


def _by_scan_counter(readouts: list[Readout]) -> list[Readout]:
    """Return readouts in the order of a counter that may wrap at 2¹⁶ or 2³²: from its widest gap on."""
    readouts = sorted(readouts, key=attrgetter("scan_counter"))
    lowest, highest = readouts[0].scan_counter, readouts[-1].scan_counter
    period = 2**16 if highest < 2**16 else 2**32
    if highest - lowest < period // 2:
        return readouts
    first = int(np.diff([readout.scan_counter for readout in readouts], prepend=highest - period).argmax())
    return readouts[first:] + readouts[:first]


def signature(readouts: list[Readout]) -> Hashable:
    """Return a value that is equal for arranged readouts of equal trajectories."""
    digest = xxh3_64()
    for r in readouts:
        counts = (r.step, r.segment, r.samples, r.discard_pre, r.discard_post, r.centre_sample)
        digest.update(_SHAPE.pack(*counts, r.flags & REVERSE, r.dwell_us))
        if r.columns:
            digest.update(r.trajectory.data)
    return readouts[0].echo, readouts[0].centre_line, digest.intdigest()


class Trajectory:
    """The trajectory of arranged readouts. The slices of one echo share it.

    Parameters
    ----------
    probe_frame
        Which frame of any probe file they belong to.
    """

    deviation: Deviation | None = None
    """From the nominal gradients, as a GIRF predicts it."""

    def __init__(self, readouts: list[Readout], evidence: Evidence, probe_frame: int = 0) -> None:
        limits.check("a frame's sample count", sum(r.samples for r in readouts), limits.FRAME_SAMPLES)
        _check_fov(evidence.protocol)
        shots, first, self.evidence = without_winders(_find_shots(readouts, evidence)), readouts[0], evidence
        coordinates, k = shots.coordinates, shots.coordinates.k
        declared_epi = declares_epi(readouts, evidence.protocol)
        self.kind = kind_of(k.reshape(*shots.shape, 2), declared_epi=declared_epi)
        if self.kind == Kind.CARTESIAN and timing.is_flyback(evidence):
            self.kind = Kind.EPI
        self.units, self.k0_rad, self.echo = coordinates.units, coordinates.k0_rad, first.echo
        self.conjugate = conjugation(first, evidence)[0]
        times_s = timing.sample_times_s(shots, self.kind, evidence)
        self.excitations: Int = np.cumsum([0, *shots.lengths[:-1]])
        """Where each one's samples start."""
        if self.kind == Kind.EPI:
            self.excitations = np.r_[0, np.flatnonzero(np.diff(times_s) < -1e-7) + 1]
        if delay_us := evidence.options.gradient_delay_us:
            k = timing.delayed(shots, times_s, 1e-6 * delay_us)
        self.nominal_k: Real = k
        """What the scanner took k[sample, 2] to be when it centred the data on the slice."""
        self.measured, density = None, coordinates.density
        if evidence.measured:
            self.measured = measured.measured_fields(shots, times_s, self.excitations, probe_frame, evidence)
            k, density = measured.first_order(self.measured.coefficients, first, evidence), None
            self.nominal_k = self.nominal_k if self.nominal_k.any() else k
            measured.check_against(k, self.nominal_k, evidence.warn)
        elif girf := evidence.girf:
            protocol, fov_m = evidence.protocol, evidence.protocol.recon.fov_m
            in_plane = directions(slice_affine(first, protocol, evidence.warn))[:2]
            self.deviation = girf.deviation(k / fov_m @ in_plane, times_s, self.excitations, protocol)
            moved = self.deviation.k_per_m @ in_plane.T * fov_m
            if self.kind in (Kind.EPI, Kind.CARTESIAN):
                # Gridding unevenly spaced lines would leave more ghost than their error does.
                moved[:, 1] = 0
            k, density = k + moved, None
        if self.kind == Kind.CARTESIAN and np.ptp(k[:, 1]) < 0.2:
            raise InputError("all readouts of a frame are one line; number the lines in kspace_encode_step_1")
        self._density = density
        self._sample(k, times_s + timing.echo_time_s(first.echo, evidence), shots.shape)
        spans = (span for shot in shots.spans for span in shot)
        kept = zip(shots.readouts, spans, strict=True)
        self.pieces = [(r.step, r.segment, r.samples, span) for r, span in kept]
        """For each readout in turn: its counters, its length, and the samples that are kept."""
        self.parts_by_flag: dict[int, int] = {}
        """The sampling's part for each value of the reverse flag, where the flag tells the parts apart."""
        if (lines := self.sampling.lines) and len(lines.spans) == len(readouts):
            pairs = {(r.flags & REVERSE, int(n)) for r, n in zip(shots.readouts, lines.reversed, strict=True)}
            self.parts_by_flag = dict(pairs) if len(pairs) == len(dict(pairs)) == 2 else {}

    def _sample(self, k: Real, times_s: Real, shape: tuple[int, int]) -> None:
        density = None if self._density is None else self._density.reshape(shape)
        matrix = self.evidence.protocol.recon.matrix
        k, times_s = k.reshape(*shape, 2), times_s.reshape(shape)
        self.sampling = make_sampling(k, times_s, matrix, density, self.kind)
        # Whether lines or interleaves are left out, by the sampling or by the header's word.
        gap, declared = self.sampling.gap, self.evidence.protocol.acceleration > 1
        self.aliased = gap > ALIASED or (declared and (gap > _NYQUIST or not self.sampling.lines))

    @property
    def phase_encoding(self) -> tuple[int, float]:
        """An EPI's phase axis, and by how many voxels per Hz a field moves the signal up that axis."""
        return 1, self.sampling.seconds_per_ky * self.sampling.matrix[1]

    @cached_property
    def halves(self) -> list[tuple[Int, "Trajectory"]]:
        """A spiral-in/out's inward and outward samples and paths, if each is enough for an image."""
        halves, sampling = [], self.sampling
        for part in sampling.parts if self.kind == Kind.SPIRAL_IN_OUT else ():
            # Both have the sample at the centre, which is the outward half's first.
            chosen = np.union1d(part, part + (part[0] == 0))
            lengths = np.bincount(chosen // sampling.shape[1])
            half = copy.copy(self)
            half.kind = Kind.OTHER
            half._density = None if self._density is None else 2 * self._density[chosen]
            if self.measured:
                half.measured = self.measured._replace(coefficients=self.measured.coefficients[chosen])
            shape = (1, len(chosen)) if np.ptp(lengths) else (len(lengths), int(lengths[0]))
            half._sample(sampling.k[chosen], sampling.since_excitation_s[chosen], shape)
            halves.append((chosen, half))
        return halves if self.aliased or not any(half.aliased for _, half in halves) else []


def _check_fov(protocol: Protocol) -> None:
    for name, space, largest_m in (
        ("reconSpace", protocol.recon, _LARGEST_FOV_M),
        ("encodedSpace", protocol.encoded, _LARGEST_ENCODED_FOV_M),
    ):
        if min(space.fov_m) < _SMALLEST_FOV_M or max(space.fov_m) > largest_m:
            width_mm, height_mm = (1e3 * size for size in space.fov_m)
            raise InputError(
                f"the MRD header's {name} has an impossible field of view of {width_mm:g} × {height_mm:g} "
                "mm; give its fieldOfView_mm in millimetres"
            )


def _find_shots(readouts: list[Readout], evidence: Evidence) -> Shots:
    if (shots := next(filter(None, (source(readouts, evidence) for source in SOURCES)), None)) is None:
        raise InputError(
            f"the readouts of this {printable(evidence.protocol.trajectory, 30)} scan carry no trajectory, "
            "and the header describes none that rtcorr knows; attach it, or give it with --trajectory"
        )
    if shots.coordinates.units == MEASURED and (harmonics := shots.coordinates.harmonics) is not None:
        k = measured.first_order(harmonics, readouts[0], evidence)
        return replace(shots, coordinates=replace(shots.coordinates, k=k))
    return shots
