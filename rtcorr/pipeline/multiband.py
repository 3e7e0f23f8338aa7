"""Multiband EPI. The coils separate the slices as they are, distorted; then each has a plan of its own.

A single-band calibration with the same echo train is distorted alike, so its sensitivities fit.
"""

from collections.abc import Mapping
from functools import partial

import numpy as np

from rtcorr.coils.mixing import Mixing
from rtcorr.coils.unmixing import Unmixing
from rtcorr.pipeline import calibration
from rtcorr.pipeline.encoding import Encoding
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.single_band import SingleBand
from rtcorr.pipeline.unpacking import Samples, Source, Unpacker
from rtcorr.recon.caipi import central_lines, fit_blips
from rtcorr.runtime.arrays import Complex, Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.readout import Readout
from rtcorr.scan.single_band import needs_single_band

# The calibration must account for this share of a frame's energy. Its contrast differs, so never for all.
_EXPLAINED = 0.7
_AS_GOOD = 0.05


def _height_mm(readout: Readout, along: Readout) -> float:
    return float(np.frombuffer(readout.pose, np.float32)[:3] @ np.frombuffer(along.pose, np.float32)[9:])


def by_height(slices: Mapping[int, Readout], along: Readout) -> list[Readout]:
    """Return a readout of each slice, in order along the normal of another."""
    return sorted(slices.values(), key=lambda readout: _height_mm(readout, along))


def bands_of(readout: Readout, calibrated: Mapping[int, Readout], factor: int) -> list[Readout]:
    """Return a readout of each slice that is excited with this one, in order along the normal."""
    if not calibrated or len(calibrated) % factor:
        raise needs_single_band(factor, len(calibrated))
    height_mm = partial(_height_mm, along=readout)
    ordered, count = by_height(calibrated, readout), len(calibrated) // factor
    groups = [ordered[first::count] for first in range(count)]
    # A frame has the counter and the position of one of its slices, or else the position of their middle.
    for group in groups:
        if any(
            one.slice == readout.slice and abs(height_mm(one) - height_mm(readout)) < 0.1 for one in group
        ):
            return group
    return min(groups, key=lambda group: abs(np.mean(list(map(height_mm, group))) - height_mm(readout)))


class Group:
    """The weights that separate slices, from their calibrations and their first frame.

    Parameters
    ----------
    own_blips
        Those that the single-band scans hold themselves. It is asked only if the frame suggests some.
    """

    def __init__(
        self,
        singles: list[SingleBand],
        own_blips: Lazy[dict[int, Real]],
        encoding: Encoding,
        first: Frame,
        context: Context,
    ) -> None:
        settings = context.settings
        brightest = int(np.argmax([np.abs(single.lines).max() for single in singles]))
        self.like = singles[brightest].unpacker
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
        unpacker = Unpacker(encoding, first, context, self.like.mixing, like=self.like)
        mixed = unpacker.coil_images(first, None)
        fit = partial(fit_blips, ky=sampling.lines.ky, stride=acceleration)
        self.blips = fit(central_lines(mixed), [one.lines for one in singles], period=settings.caipi_shift)
        # The frame is the plain sum of its single-band scans if neither has blips, or both.
        navigated = central_lines(unpacker.navigated_images(first))
        plain = fit(navigated, [one.scan.navigated_lines for one in singles], period=1)
        if (not self.blips.cycle or plain.explained > self.blips.explained - _AS_GOOD) and own_blips.get():
            singles = [
                SingleBand(one.scan, one.map, context, own_blips.get()[one.scan.first.slice])
                for one in singles
            ]
            self.like = singles[brightest].unpacker
            mixed = Unpacker(encoding, first, context, self.like.mixing, like=self.like).coil_images(
                first, None
            )
            self.blips = fit(central_lines(mixed), [one.lines for one in singles], period=None)
        self.singles = singles
        if self.blips.explained < _EXPLAINED:
            raise InputError(
                f"the single-band calibrations account for only {self.blips.explained:.0%} of "
                f"{first.key}, so its slices cannot be separated; check --multiband, --caipi-shift "
                "and the slices' positions"
            )
        self.mixing = calibration.compressing(self.like.mixing, mixed, settings)
        fewer = Mixing(modes=self.mixing.modes)
        sensitivities = [fewer(single.sensitivities) for single in singles]
        check_coils(len(sensitivities[0]), len(singles) * acceleration)
        masks, gains = [single.support for single in singles], [single.shading for single in singles]
        self.unmix = Unmixing(sensitivities, masks, gains, self.blips.shift, acceleration)
        for single in singles:
            del single.lines, single.sensitivities
            single.scan.release()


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
