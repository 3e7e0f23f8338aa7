"""Multiband EPI. The coils separate the slices as they are, distorted; then each has a plan of its own.

A single-band calibration with the same echo train is distorted alike, so its sensitivities fit.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.coils.mixing import Mixing
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.coils.unmixing import Unmixing
from rtcorr.fields.fieldmap import SliceField
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import calibration, effects
from rtcorr.pipeline.encoding import Encoding, echo_time_s
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.slices import SlicePlan
from rtcorr.pipeline.unpacking import Samples, Source, Unpacker
from rtcorr.recon.caipi import central_lines, fit_blips
from rtcorr.recon.choice import rough_route
from rtcorr.recon.problem import Effects, Problem
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.readout import Readout
from rtcorr.scan.smoothing import object_mask

# The calibration must account for this share of a frame's energy. Its contrast differs, so never for all.
_EXPLAINED = 0.7


def bands_of(readout: Readout, calibrated: Mapping[int, Readout], factor: int) -> list[Readout]:
    """Return a readout of each slice that is excited with this one, in order along the normal."""
    if not calibrated or len(calibrated) % factor:
        raise InputError(
            f"multiband {factor} needs a single-band calibration (flag 20) of every slice ahead of the "
            f"images, and there is one of {len(calibrated)} slices; send it, or check --multiband"
        )
    normal = np.frombuffer(readout.pose, np.float32)[9:]

    def height_mm(one: Readout) -> float:
        return float(np.frombuffer(one.pose, np.float32)[:3] @ normal)

    ordered, count = sorted(calibrated.values(), key=height_mm), len(calibrated) // factor
    groups = [ordered[first::count] for first in range(count)]
    # A frame has the counter and the position of one of its slices, or else the position of their middle.
    for group in groups:
        if any(
            one.slice == readout.slice and abs(height_mm(one) - height_mm(readout)) < 0.1 for one in group
        ):
            return group
    return min(groups, key=lambda group: abs(np.mean(list(map(height_mm, group))) - height_mm(readout)))


class SingleBand:
    """One slice, as its calibration shows it."""

    def __init__(self, frame: Frame, field: SliceField | None, mixing: Mixing, context: Context) -> None:
        self.unpacker = calibration.unpack_reference(frame, context, mixing)
        sampling, self._context = self.unpacker.sampling, context
        if self.unpacker.encoding.kind != "EPI" or not sampling.lines:
            raise InputError("multiband needs an EPI, and a calibration with the same echo train; send that")
        images = self.unpacker.coil_images(frame, None)
        inside = object_mask(root_sum_of_squares(images * (1 / (np.abs(images.real).max() or 1))))
        self.sensitivities = estimate_sensitivities(images, inside, calibration.UNFOLDING_DETAIL)
        self.lines = central_lines(images)
        self.shading = mixing.shading(self.sensitivities)
        self.support: Real = gaussian_filter(calibration.widened(inside).astype(np.float32), 1, mode="wrap")

        if context.settings.concomitant and context.settings.method != "none":
            # The read gradient's field is constant from line to line, and so acts as a static one.
            phase = Effects.of([effects.concomitant(frame.first, context)], sampling).phase
            assert phase
            field = field or SliceField(np.zeros(inside.shape), np.ones_like(inside), np.zeros(inside.shape))
            field = replace(field, field_hz=field.field_hz + phase.frequency_hz(sampling.times_s))
        self.field, (columns, rows) = field, sampling.matrix
        ky = np.arange(rows) - rows // 2
        self.ky = ky[(ky > sampling.lines.ky.min() - 0.5) & (ky < sampling.lines.ky.max() + 0.5)]
        self._kx = np.arange(columns) - columns // 2

        lattice = self.lattice(frame.key.echo)
        data = self.to_lattice(np.einsum("cxy,cxy->xy", self.sensitivities.conj(), images))
        route = rough_route(Problem(lattice, field.field_hz if field else 0.0 * inside, inside | True, None))
        self.calibration = calibration.from_images(
            route.coil_images(data), lattice, field, Mixing(), context.settings
        )
        self._first = (frame.key.echo, self._plan(frame.key.echo))

    def lattice(self, echo: int) -> Sampling:
        """Return the sampling of a separated slice: whole lines, each read in an instant."""
        k = np.stack(np.meshgrid(self._kx, self.ky), axis=-1).astype(np.float64)
        times_s = echo_time_s(echo, self._context) + k[..., 1] * self.unpacker.sampling.seconds_per_ky
        return Sampling.shared(k, times_s, self.unpacker.sampling.matrix, None)

    def to_lattice(self, image: Complex, shift: float = 0.0) -> Complex:
        """Return the samples [1, sample] of an image that lies `shift` FOVs too high."""
        lines = fft.fftshift(fft.fft2(fft.ifftshift(image)), 0).T[self.ky]
        return np.asarray(lines * phasor(shift * self.ky)[:, None]).reshape(1, -1)

    def plan(self, echo: int) -> SlicePlan:
        """Return the slice's plan. That of the calibration's own echo is ready."""
        return self._first[1] if echo == self._first[0] else self._plan(echo)

    def _plan(self, echo: int) -> SlicePlan:
        return SlicePlan(self.lattice(echo), self.field, Effects(), self.calibration, self._context)


class Group:
    """The weights that separate slices, from their calibrations and their first frame."""

    def __init__(self, singles: list[SingleBand], encoding: Encoding, first: Frame, context: Context) -> None:
        self.singles, settings = singles, context.settings
        self.like = max(singles, key=lambda single: float(np.abs(single.lines).max())).unpacker
        sampling, own = encoding.sampling, self.like.sampling
        if not (sampling.lines and own.lines):
            raise InputError("multiband needs an EPI; scan with multiband off")
        acceleration = round(sampling.gap)
        ends = (np.array([lines.ky.min(), lines.ky.max()]) for lines in (sampling.lines, own.lines))
        if (
            np.abs(next(ends) - next(ends)).max() > acceleration
            or abs(sampling.seconds_per_ky - own.seconds_per_ky) > 0.03 * abs(own.seconds_per_ky)
            or abs(sampling.gap - acceleration) > 0.01
        ):
            raise InputError(
                "multiband needs a calibration with the images' own lines and echo spacing, and no phase "
                "oversampling; scan it so"
            )
        mixed = Unpacker(encoding, first, context, self.like.mixing, like=self.like).coil_images(first, None)
        lines = [single.lines for single in singles]
        self.blips = fit_blips(
            central_lines(mixed), lines, sampling.lines.ky, acceleration, settings.caipi_shift
        )
        if self.blips.explained < _EXPLAINED:
            raise InputError(
                f"the single-band calibrations account for only {self.blips.explained:.0%} of "
                f"{first.key}, so its slices cannot be separated; check --multiband, --caipi-shift "
                "and the slices' positions"
            )
        if not self.blips.cycle and settings.caipi_shift != 1:
            raise InputError(
                "the slices are not shifted against their calibration: give --caipi-shift 1 if the scan has "
                "no blips, and otherwise send a calibration without them"
            )
        self.mixing = calibration.compressing(self.like.mixing, mixed, settings)
        fewer = Mixing(modes=self.mixing.modes)
        sensitivities = [fewer(single.sensitivities) for single in singles]
        check_coils(len(sensitivities[0]), len(singles) * acceleration)
        masks, gains = [single.support for single in singles], [single.shading for single in singles]
        self.unmix = Unmixing(sensitivities, masks, gains, self.blips.shift, acceleration)
        for single in singles:
            del single.lines, single.sensitivities


def check_coils(coils: int, fold: float) -> None:
    """Refuse too few coils to tell so many pixels apart."""
    if coils < max(round(fold), 2):
        raise InputError(
            f"parallel imaging cannot unfold {fold:.2g} overlapping pixels with {coils} coils; scan with "
            "more coils or less acceleration, or raise --coil-energy"
        )


class Separator:
    """Separates the frames of one group and encoding."""

    def __init__(self, group: Group, encoding: Encoding, first: Frame, context: Context) -> None:
        self.group, self.unpacker = group, Unpacker(encoding, first, context, group.mixing, like=group.like)
        self.unpacker.multiply_by(group.blips.undo(encoding.sampling.k[:, 1]))
        self._route = self.unpacker.rough_route(None)

    def __call__(self, frame: Frame) -> Complex:
        """Return the slices' images, still shifted. The frame's slices share the work."""

        def separate() -> Complex:
            data, turns, _ = self.unpacker(frame)
            return self.group.unmix(self._route.coil_images(data, 1, turns))

        images: Complex = frame.memo.setdefault("bands", Lazy(separate)).get()
        return images


class Band(Source):
    """One slice of a group."""

    def __init__(self, separator: Separator, index: int, echo: int) -> None:
        self._separator, self._index, self._single = separator, index, separator.group.singles[index]
        self.encoding, self.ghost_correction = (
            separator.unpacker.encoding,
            separator.unpacker.ghost_correction,
        )
        self.sampling = self._single.lattice(echo)

    def __call__(self, frame: Frame) -> Samples:
        shift = self._index * self._separator.group.blips.shift
        return Samples(self._single.to_lattice(self._separator(frame)[self._index], shift))
