"""What a multiband run learns of each slice from its single-band scan."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter

from rtcorr.analysis.masks import object_mask
from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.coils.grappa import fill_lines
from rtcorr.coils.mixing import Mixing, few_coils
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import calibration, effects
from rtcorr.pipeline.encoding import echo_time_s
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.slices import SlicePlan
from rtcorr.pipeline.unpacking import Unpacker
from rtcorr.recon.caipi import central_lines
from rtcorr.recon.choice import rough_route
from rtcorr.recon.problem import Effects, Problem
from rtcorr.recon.reference_blips import LONGEST_PERIOD, fit_reference_blips, measure_steps
from rtcorr.runtime.arrays import Complex, Int, Real, phasor
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame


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

    def __init__(self, frame: Frame, grappa: Frame | None, mixing: Mixing, context: Context) -> None:
        self._like = calibration.unpack_reference(grappa, context, mixing) if grappa else None
        self.first, self._frame, self._context = frame.first.without_data(), frame, context
        self._unpacker = calibration.unpack_reference(frame, context, mixing, like=self._like)
        sampling = self._unpacker.sampling
        if self._unpacker.encoding.kind != "EPI" or not sampling.lines:
            raise InputError("multiband needs an EPI, and a calibration with the same echo train; send that")
        self._read, self._reference = _rows(sampling), None
        self.stride = max(round(sampling.gap), 1)
        if grappa and self._like and self.stride > 1:
            self._reference = _kspace(self._like.coil_images(grappa, None))[:, _rows(self._like.sampling)]
        images = self._unpacker.navigated_images(frame)
        self.navigated_lines = central_lines(images)
        lines = _kspace(few_coils(images, 12) if self._reference is None else images)[:, self._read]
        self.steps = measure_steps(lines, self._reference, self.stride)

    def unpack(self, blips_rad: Real | None) -> tuple[Unpacker, Complex]:
        """Return its unpacker and unfolded images [coil, x, y], without blips of these phases."""
        unpacker = self._unpacker
        if blips_rad is not None:
            ky = unpacker.sampling.k[:, 1]
            line = np.rint((ky - ky.min()) / self.stride).astype(int)
            factors = phasor(-blips_rad[line % len(blips_rad)] / (2 * np.pi))
            context = self._context.of_reference(self._context.protocol)
            unpacker = Unpacker(
                unpacker.encoding, self._frame, context, unpacker.mixing, None, self._like, factors
            )
        images = unpacker.coil_images(self._frame, None)
        if self._reference is not None:
            images = _images(fill_lines(_kspace(images), self._read, self._reference))
        return unpacker, images

    def release(self) -> None:
        """Let go of all but the steps, which other groups may need."""
        del self._frame, self._reference, self.navigated_lines


def reference_blips(stack: Mapping[int, Lazy[SingleBandScan]], context: Context) -> dict[int, Real]:
    """Return the phases of the blips that single-band scans hold, by slice; empty if they hold none.

    `stack` is in spatial order.
    """
    scans, given = [scan.get() for scan in stack.values()], context.settings.caipi_shift
    # A scan that has all lines keeps each blip for as many as the images step over.
    repeats = max(context.protocol.acceleration // scans[0].stride, 1)
    periods = (1, given) if given and given > 1 else range(1, LONGEST_PERIOD + 1)
    blips = fit_reference_blips([scan.steps for scan in scans], [1, *(n * repeats for n in periods)])
    if blips.period == 1:
        return {}
    if given == 1:
        context.warn("--caipi-shift 1 is passed over, since the single-band scans hold blips; leave it out")
    if blips.doubtful:
        context.warn(
            f"the single-band scans hold the CAIPI shift, and the object lies so far off centre that all "
            f"slices may be FOV/{blips.period * scans[0].stride} out of place along phase; check them "
            "against the anatomy, and centre the FOV"
        )
    return dict(zip(stack, blips.phases_rad, strict=True))


class SingleBand:
    """One slice's coils, object and plan, as its single-band scan shows them."""

    def __init__(
        self, scan: SingleBandScan, field: SliceField | None, context: Context, blips_rad: Real | None = None
    ) -> None:
        self.scan, self._context, self.map = scan, context, field
        self.unpacker, images = scan.unpack(blips_rad)
        sampling = self.unpacker.sampling
        assert sampling.lines
        inside = object_mask(root_sum_of_squares(images * (1 / (np.abs(images.real).max() or 1))))
        self.sensitivities = estimate_sensitivities(images, inside, calibration.UNFOLDING_DETAIL)
        self.lines = central_lines(images)
        self.shading = self.unpacker.mixing.shading(self.sensitivities)
        self.support: Real = gaussian_filter(calibration.widened(inside).astype(np.float32), 1, mode="wrap")

        if context.settings.concomitant and context.settings.method != "none":
            # The read gradient's field is constant from line to line, and so acts as a static one.
            phase = Effects.of([effects.concomitant(scan.first, context)], sampling).phase
            assert phase
            field = field or SliceField(np.zeros(inside.shape), np.ones_like(inside), np.zeros(inside.shape))
            field = replace(field, field_hz=field.field_hz + phase.frequency_hz(sampling.times_s))
        self.field, (columns, rows) = field, sampling.matrix
        ky = np.arange(rows) - rows // 2
        self.ky = ky[(ky > sampling.lines.ky.min() - 0.5) & (ky < sampling.lines.ky.max() + 0.5)]
        self._kx = np.arange(columns) - columns // 2

        lattice = self.lattice(scan.first.echo)
        data = self.to_lattice(np.einsum("cxy,cxy->xy", self.sensitivities.conj(), images))
        route = rough_route(Problem(lattice, field.field_hz if field else 0.0 * inside, inside | True, None))
        self.calibration = calibration.from_images(
            route.coil_images(data), lattice, field, Mixing(), context.settings
        )
        self._first = (scan.first.echo, self._plan(scan.first.echo))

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
