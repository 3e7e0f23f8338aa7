"""Learning the separator of a group of slices that are excited together."""

from functools import partial

import numpy as np

from rtcorr.coils.mixing import Mixing
from rtcorr.coils.unmixing import Unmixing
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline.calibration import check_coils, compressing
from rtcorr.pipeline.chain import FrameChain, SampleChain, sample_stages
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.single_band import SingleBand, without_fitted_ghost
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.stages.separation.caipi import central_lines, fit_blips, turned_lines
from rtcorr.stages.separation.multiband import Multiband
from rtcorr.trajectories.trajectory import Trajectory

# The calibration must account for this share of a frame's energy. Its contrast differs, so never for all.
_EXPLAINED = 0.7
_AS_GOOD = 0.05


def _shared_ky(frames: Sampling, single_band: Sampling) -> Real:
    """Return the ky of the frames' lines. A single-band scan must be distorted as they are."""
    if frames.lines and single_band.lines:
        ends = np.percentile(frames.lines.ky, [0, 100]) - np.percentile(single_band.lines.ky, [0, 100])
        same_pace = np.isclose(frames.seconds_per_ky, single_band.seconds_per_ky, rtol=0.03, atol=0)
        stride = round(frames.gap)
        if same_pace and np.abs(ends).max() <= stride and abs(frames.gap - stride) <= 0.01:
            return frames.lines.ky
    raise InputError("multiband needs a calibration with the images' own lines and echo spacing; scan it so")


class Group:
    """The blips and the weights that separate slices, from their single-band scans and their first frame.

    Parameters
    ----------
    own_blips
        Those that the single-band scans hold themselves. It is asked only if the frame suggests some.
    """

    def __init__(
        self,
        singles: list[SingleBand],
        own_blips: Lazy[dict[int, Real]],
        first: Frame,
        trajectory: Trajectory,
        run: RunContext,
    ) -> None:
        self._run, brightest = run, int(np.argmax([np.abs(single.lines).max() for single in singles]))
        sampling, acceleration = trajectory.sampling, round(trajectory.sampling.gap)
        fit = partial(fit_blips, ky=_shared_ky(sampling, singles[0].scan.sampling), stride=acceleration)
        self._mixing, self._ghost = singles[0].scan.white, singles[brightest].ghost
        samples = self._samples(first, trajectory)
        lines = central_lines(mixed := samples.coil_images(first))
        self._blips = fit(lines, [one.lines for one in singles], period=run.settings.caipi_shift)
        # The frame is the plain sum of its single-band scans if neither has blips, or both.
        navigated = turned_lines(lines, without_fitted_ghost(samples))
        plain = fit(navigated, [one.scan.navigated_lines() for one in singles], period=1)
        suggested = not self._blips.cycle or plain.explained > self._blips.explained - _AS_GOOD
        self.shifted_references = suggested and bool(own_blips.get())
        if self.shifted_references:
            phases_rad = own_blips.get()
            singles = [SingleBand(one.scan, one.field, run, phases_rad[one.readout.slice]) for one in singles]
            self._ghost = singles[brightest].ghost
            mixed = self._samples(first, trajectory).coil_images(first)
            self._blips = fit(central_lines(mixed), [one.lines for one in singles], period=None)
        if self._blips.explained < _EXPLAINED:
            raise InputError(
                f"the single-band calibrations account for only {self._blips.explained:.0%} of {first.key}, "
                "so it cannot be separated; check --multiband, --caipi-shift and the slices' positions"
            )
        self.singles, self._mixing = singles, compressing(self._mixing, mixed, run.settings)
        compress = Mixing(modes=self._mixing.modes)
        sensitivities = [compress(single.sensitivities) for single in singles]
        wrapped = [(n, compress(s.wrapped[0]), s.wrapped[1]) for n, s in enumerate(singles) if s.wrapped]
        check_coils(len(sensitivities[0]), len(singles) * acceleration)
        masks, gains = [single.support for single in singles], [single.shading for single in singles]
        self._unmix = Unmixing(sensitivities, masks, gains, self._blips.shift, acceleration, wrapped)

    def release(self) -> None:
        """Let go of what only the learning of a group needs."""
        for single in self.singles:
            single.release()

    def _samples(self, first: Frame, trajectory: Trajectory) -> SampleChain:
        run = self._run.over_encoded_fov
        stages = sample_stages(run, trajectory, self._mixing, self._ghost, overlapped=True)
        return SampleChain(first, run.slice_info(first.first, trajectory), stages)

    def chain(self, first: Frame, trajectory: Trajectory) -> FrameChain:
        """Return the chain for the group's frames of one echo."""
        lattices = [single.lattice for single in self.singles]
        separate = Multiband(trajectory.sampling, self._blips, self._unmix, lattices)
        plans = [single.plan(first) for single in self.singles]
        return FrameChain(self._samples(first, trajectory), separate, plans, first, self._run)
