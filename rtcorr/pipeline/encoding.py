"""How a frame's readouts become the samples that a plan takes."""

from collections.abc import Hashable
from operator import attrgetter

import numpy as np
from xxhash import xxh3_64

from rtcorr.fourier.density import centre_undersampling
from rtcorr.fourier.sampling import ALIASED
from rtcorr.pipeline import described
from rtcorr.pipeline.shots import Context, find_shots, is_epi
from rtcorr.recon.arguments import make_sampling
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.threads import per_thread
from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import REVERSE, Readout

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
    return readouts[0].echo, shapes, digest.intdigest()


class Encoding:
    """The sampling of one echo, and which sample of which readout goes where. Slices share it."""

    def __init__(self, readouts: list[Readout], context: Context) -> None:
        limits.check("a frame's sample count", sum(r.samples for r in readouts), limits.FRAME_SAMPLES)
        protocol, settings = context.protocol, context.settings
        shots = find_shots(readouts, context)
        self.kind, self.units = shots.kind, shots.columns.units
        self._places = [(readout.step, readout.segment) for readout in shots.readouts]
        self._shapes = [readout.samples for readout in shots.readouts]
        self._spans = shots.spans
        self._conjugate = settings.conjugate
        self._k0_rad = shots.columns.k0_rad
        self._fov_shift = settings.fov_shift
        if settings.fov_shift == "auto":
            ramps = protocol.description == described.EPI and self.units == "described"
            self._fov_shift = "linear" if ramps else "applied"

        self.echo_time_s = 0.0
        """From the time origin; 0 if the header gives none, which changes only the images' phase."""
        if settings.time_origin == "excitation" and protocol.echo_times_s:
            echo = readouts[0].echo - protocol.first("contrast")
            self.echo_time_s = protocol.echo_times_s[int(np.clip(echo, 0, len(protocol.echo_times_s) - 1))]
        # Shots of different lengths count as one.
        shape = (len(shots.lengths), -1) if len(set(shots.lengths)) == 1 else (1, -1)
        k, density = shots.columns.k, shots.columns.density
        self._check_coverage(k, context)
        self.sampling = make_sampling(
            k.reshape(*shape, 2),
            (shots.times_s + self.echo_time_s).reshape(shape),
            protocol.recon.matrix,
            None if density is None else density.reshape(shape),
        )
        if self.sampling.lines and self.sampling.seconds_per_ky:
            self.kind = "EPI"
        # The sampling's part, by the reverse flag, where the flag tells the parts apart.
        self._parts: dict[int, int] = {}
        if (lines := self.sampling.lines) and len(lines.spans) == len(readouts):
            pairs = {
                (r.flags & REVERSE, int(part)) for r, part in zip(shots.readouts, lines.reversed, strict=True)
            }
            self._parts = dict(pairs) if len(pairs) == len(dict(pairs)) == 2 else {}

    def _check_coverage(self, k: Real, context: Context) -> None:
        gap = centre_undersampling(k)
        if self.kind != "non-Cartesian":
            ky = np.unique(np.median(k[:, 1].reshape(len(self._places), -1), axis=1))
            gap = float(np.diff(ky).max(initial=0)) or np.inf
            if min(-ky[0], ky[-1]) < 0.8 * max(-ky[0], ky[-1]) - 1:
                context.warn(
                    "k-space is covered only in part and is filled with zeros, which blurs along phase"
                )
        if gap > ALIASED:
            hint = "" if self.units == "described" else f" (the trajectory was read as {self.units})"
            raise InputError(
                f"k-space has gaps of {gap:.1f} times the Nyquist spacing{hint}: shots are missing, "
                "or the scan "
                "is accelerated, which is not supported; send fully sampled data, "
                "and check --trajectory-units"
            )

    def shift_k(self) -> Real | None:
        """Return the part of k[sample, 2] for which the scanner has not centred the data on the slice."""
        k = self.sampling.k
        if self._fov_shift == "none":
            return k
        if self._fov_shift == "applied" or not self.sampling.lines:
            return None
        # One frequency offset follows a line's flat top, but not its ramps.
        missed = np.zeros_like(k)
        for span in self.sampling.lines.spans:
            kx = k[span, 0]
            middle = min(int(np.argmin(np.abs(kx))), len(kx) - 2)
            missed[span, 0] = kx - kx[middle] - (np.arange(len(kx)) - middle) * (kx[middle + 1] - kx[middle])
        return missed

    def factors(self, offset_fov: Real) -> Complex | None:
        """Return what each sample must be multiplied by, for a slice this far from isocentre in its plane."""
        turns = np.zeros(len(self.sampling.k)) if (k := self.shift_k()) is None else k @ offset_fov
        if self._k0_rad is not None:
            turns = turns - self._k0_rad / (2 * np.pi)
        return phasor(turns) if np.abs(turns).max() > 1e-6 else None

    def samples(self, frame: Frame, factors: Complex | None) -> Complex:
        """Return data[coil, sample], with averages averaged, and zeros for readouts that are missing.

        It is the readout's own array, or a buffer that this thread's next call reuses.
        """
        found: dict[tuple[int, int], list[Readout]] = {}
        for (_, step, segment), readout in frame.readouts.items():
            found.setdefault((step, segment), []).append(readout)
        coils, pieces = frame.first.coils, []
        for place, samples, span in zip(self._places, self._shapes, self._spans, strict=True):
            repeats = found.get(place, [])
            if len(repeats) == 1 and repeats[0].samples == samples:
                pieces.append(repeats[0].data[:, span])
            else:
                pieces.append(_average(repeats, (coils, samples))[:, span])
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

    def navigators(self, frame: Frame) -> tuple[list[Complex], list[int]]:
        """Return the kept samples of the navigators that are read like the lines, and each one's part."""
        shape, span = (frame.first.coils, self._shapes[0]), self._spans[0]
        usable = [n for n in frame.navigators if n.data.shape == shape and n.flags & REVERSE in self._parts]
        data = [n.data[:, span].conj() if self._conjugate else n.data[:, span] for n in usable]
        return data, [self._parts[n.flags & REVERSE] for n in usable]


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
