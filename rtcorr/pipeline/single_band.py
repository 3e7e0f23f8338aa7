"""What a multiband run learns of each slice from its single-band scan."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from rtcorr.analysis.masks import object_mask
from rtcorr.coils.combination import project
from rtcorr.coils.espirit import enough_for_espirit, espirit, wraps_round
from rtcorr.coils.grappa import fill_lines
from rtcorr.coils.mixing import Mixing, few_coils
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fields.effect import SliceInfo
from rtcorr.fields.terms import Terms
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import calibration
from rtcorr.pipeline.calibration import reference_chain
from rtcorr.pipeline.chain import SampleChain
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.recon.recipe import rough_route
from rtcorr.runtime.arrays import Complex, Int, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.image import Image
from rtcorr.stages.samples.ghost import Ghost
from rtcorr.stages.separation.caipi import central_lines, turned_lines
from rtcorr.stages.separation.multiband import Lattice, on_lattice
from rtcorr.stages.separation.reference_blips import (
    LONGEST_PERIOD,
    fit_reference_blips,
    measure_steps,
    middle_columns,
)
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.timing import echo_time_s


def _kspace(images: Complex) -> Complex:
    """Return images[coil, x, y] as lines [coil, ky, kx], with k = 0 at index N//2 of both."""
    return np.asarray(fft.fftshift(fft.fft2(fft.ifftshift(images, (1, 2))), (1, 2)).swapaxes(1, 2))


def _images(kspace: Complex) -> Complex:
    """Undo `_kspace`."""
    return np.ascontiguousarray(fft.fftshift(fft.ifft2(fft.ifftshift(kspace, (1, 2))), (1, 2)).swapaxes(1, 2))


def _rows(sampling: Sampling) -> Int:
    """Return the rows of `_kspace` that a scan has read."""
    assert sampling.lines
    rows = np.unique(np.rint(sampling.lines.ky)).astype(int) + sampling.matrix[1] // 2
    return np.asarray(rows[(rows >= 0) & (rows < sampling.matrix[1])])


class SingleBandScan:
    """One slice's single-band scan as it came: perhaps undersampled, and perhaps with blips of its own.

    Parameters
    ----------
    grappa
        The slice's fully sampled reference, which unfolds an undersampled scan.
    """

    def __init__(self, frame: Frame, grappa: Frame | None, white: Mixing, run: RunContext) -> None:
        self.frame, self.white, self._run = frame, white, run.over_encoded_fov
        self._grappa = reference_chain(grappa, self._run, white) if grappa else None
        self._samples = reference_chain(frame, self._run, white, self._grappa)
        self.sampling = sampling = self._samples.where.trajectory.sampling
        if not (sampling.lines and self._samples.where.trajectory.kind == Kind.EPI):
            raise InputError("multiband needs an EPI, and a calibration with the same echo train; send that")
        self._read, self._reference, self.stride = _rows(sampling), None, max(round(sampling.gap), 1)
        if grappa and self._grappa and self.stride > 1:
            rows = _rows(self._grappa.where.trajectory.sampling)
            self._reference = _kspace(self._grappa.coil_images(grappa))[:, rows]
        self._images: Complex | None = self._samples.coil_images(frame)
        self.lines = central_lines(self._images)
        images = fft.ifft(fft.fft(self._images) * without_fitted_ghost(self._samples).T, overwrite_x=True)
        lines = _kspace(few_coils(images, 12) if self._reference is None else images)
        lines = middle_columns(lines)[:, self._read]
        reference = None if self._reference is None else middle_columns(self._reference)
        self.steps = Lazy(partial(measure_steps, lines, reference, self.stride))

    def navigated_lines(self) -> Complex:
        """Return its `central_lines` with only the navigators' ghost correction."""
        return turned_lines(self.lines, without_fitted_ghost(self._samples))

    def unpack(self, blips_rad: Real | None) -> tuple[Ghost | None, Complex]:
        """Return its ghost and its unfolded images [coil, x, y], without blips that have these phases."""
        samples, images, self._images = self._samples, self._images, None
        if blips_rad is not None:
            line = np.rint((self.sampling.k[:, 1] - self.sampling.k[:, 1].min()) / self.stride).astype(int)
            factors = phasor(-blips_rad[line % len(blips_rad)] / (2 * np.pi))
            samples = reference_chain(self.frame, self._run, self.white, self._grappa, factors)
        if images is None or blips_rad is not None:
            images = samples.coil_images(self.frame)
        if self._reference is not None:
            images = _images(fill_lines(_kspace(images), self._read, self._reference))
        return samples.ghost, images

    def release(self) -> None:
        """Let go of all but the steps, which other groups may need."""
        for name in ("frame", "_reference", "lines"):
            vars(self).pop(name, None)


def without_fitted_ghost(chain: SampleChain) -> Complex:
    """Return the phasors [ky, x] that leave a chain's lines with only the navigators' ghost correction.

    The rest of it is fitted to the images, and could have taken up CAIPI blips. ky is in the FFT's order.
    """
    sampling = chain.where.trajectory.sampling
    phasors = np.ones(sampling.matrix[::-1], np.complex64)
    if chain.ghost and sampling.lines:
        part_of_row = np.zeros(len(phasors), int)
        part_of_row[np.rint(sampling.lines.ky).astype(int) % len(phasors)] = sampling.lines.reversed
        phasors *= chain.ghost.rest.conj()[part_of_row]
    return phasors


def reference_blips(stack: Mapping[int, Lazy[SingleBandScan]], run: RunContext) -> dict[int, Real]:
    """Return the phases of the blips that single-band scans hold, by slice; empty if they hold none.

    `stack` is in spatial order.
    """
    scans, given = [scan.get() for scan in stack.values()], run.settings.caipi_shift
    # A scan that has all lines keeps each blip for as many as the images step over.
    repeats = max(run.protocol.acceleration // scans[0].stride, 1)
    periods = (1, given) if given and given > 1 else range(1, LONGEST_PERIOD + 1)
    blips = fit_reference_blips([scan.steps.get() for scan in scans], [1, *(n * repeats for n in periods)])
    if blips.period == 1:
        return {}
    if given == 1:
        run.warn("--caipi-shift 1 is passed over, since the single-band scans hold blips; leave it out")
    if blips.doubtful:
        run.warn(
            f"the single-band scans hold the CAIPI shift, and the object lies so far off centre that all "
            f"slices may be FOV/{blips.period * scans[0].stride} out of place along phase; check them "
            "against the anatomy, and centre the FOV"
        )
    return dict(zip(stack, blips.phases_rad, strict=True))


class SingleBand:
    """One slice's coils, object and plan, as its single-band scan shows them."""

    def __init__(
        self, scan: SingleBandScan, field: SliceField | None, run: RunContext, blips_rad: Real | None = None
    ) -> None:
        self.scan, self.field, self._run, self.lattice = scan, field, run, Lattice(scan.sampling)
        self.ghost, images = scan.unpack(blips_rad)
        inside = object_mask(calibration.scaled_magnitude(images))
        self.sensitivities = estimate_sensitivities(images, inside, calibration.UNFOLDING_DETAIL)
        self.wrapped: tuple[Complex, Real] | None = None
        """The sensitivities and the penalty of what wraps round from beyond the FOV."""
        ky = scan.sampling.lines.ky if scan.sampling.lines else None
        exact = run.settings.sensitivities == "espirit" and enough_for_espirit(images, ky)
        if exact and wraps_round(images, self.sensitivities):
            maps = espirit(images, estimate_sensitivities(images, inside), ky)
            self.sensitivities, self.wrapped = maps.sets[0], maps.second()
        self.lines = scan.lines if blips_rad is None and scan.stride == 1 else central_lines(images)
        self.shading = scan.white.shading(self.sensitivities)
        self.support: Real = gaussian_filter(calibration.widened(inside).astype(np.float32), 1, mode="wrap")

        self.readout = scan.frame.first.without_data()
        where, sampling, field_hz, terms = self._on_lattice(scan.frame)
        data = self.lattice.samples(project(self.sensitivities, images))
        static_hz = field_hz - (field.field_hz if field else 0)

        def corrected(map_hz: Real | None) -> Complex:
            return rough_route(sampling, static_hz + (0 if map_hz is None else map_hz), terms).coil_images(
                data
            )

        images, change_hz = calibration.masked_images(corrected, field)
        self.image = Image(
            data=np.abs(images[0]), affine=where.affine, repetition=0, slice=self.readout.slice
        )
        learnt = calibration.from_images(images, sampling, field, Mixing(), run.settings)
        self._learnt = learnt = replace(learnt, change_hz=change_hz)
        self._first = SlicePlan(where, learnt.problem(sampling, field_hz, terms), learnt.magnitude, run)

    def _on_lattice(self, frame: Frame) -> tuple[SliceInfo, Sampling, Real, Terms]:
        """Return the slice, and its sampling, static field and further terms once it is separated."""
        run, protocol = self._run, self._run.protocol
        where = run.slice_info(self.readout, run.trajectory(frame), self.field)
        oversampling = run.over_encoded_fov.protocol.recon.fov_m[1] / protocol.recon.fov_m[1]
        sampling = self.lattice.sampling(echo_time_s(frame.key.echo, run.evidence), protocol, oversampling)
        static_hz, terms = on_lattice(where.terms, where.trajectory.sampling, sampling)
        map_hz = self.field.field_hz if self.field else np.zeros(sampling.matrix)
        return where, sampling, map_hz + static_hz, terms

    def release(self) -> None:
        """Let go of what only the learning of a group needs."""
        self.lines = self.sensitivities = np.empty(0, np.complex64)
        self.wrapped = None
        self.scan.release()

    def plan(self, frame: Frame) -> SlicePlan:
        """Return the slice's plan for a frame's echo. That of the single-band scan's own echo is ready."""
        if frame.key.echo == self.readout.echo:
            return self._first
        where, sampling, field_hz, terms = self._on_lattice(frame)
        problem = self._learnt.problem(sampling, field_hz, terms)
        return SlicePlan(where, problem, self._learnt.magnitude, self._run)
