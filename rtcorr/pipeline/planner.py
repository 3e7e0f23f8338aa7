"""Deciding what each slice learns its coils from. The learning itself is left to the pool."""

from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property
from typing import Any

from rtcorr.coils.mixing import SAMPLES_PER_COIL, Mixing, whitening
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fourier.sampling import ALIASED
from rtcorr.pipeline import calibration
from rtcorr.pipeline.calibration import Calibration
from rtcorr.pipeline.encoding import Encoding
from rtcorr.pipeline.multiband import Band, Group, Separator, bands_of, by_height, check_coils
from rtcorr.pipeline.run_map import RunMap
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.sign import conjugation
from rtcorr.pipeline.single_band import SingleBand, SingleBandScan, reference_blips
from rtcorr.pipeline.slices import SliceCorrector, SlicePlan
from rtcorr.pipeline.unpacking import Unpacker
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy, cached
from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.intake import Intake
from rtcorr.scan.readout import Readout
from rtcorr.scan.references import References


class Planner:
    """One thread calls it, with frames in order, so what a slice learns from does not depend on timing."""

    def __init__(self, context: Context, run_map: RunMap | None, intake: Intake) -> None:
        self._context, self._map, self._intake = context, run_map, intake
        self._calibrations: dict[int, Lazy[Calibration]] = {}
        # What was begun on each slice's calibration, with the number of readouts that it then had.
        self._early: dict[int, tuple[int, Lazy[Any]]] = {}
        self._bands: dict[int, tuple[bytes, list[Readout]]] = {}
        self._scans: dict[int, Lazy[SingleBandScan]] = {}
        self._blips: Lazy[dict[int, Real]] | None = None
        self._groups: dict[int, Lazy[Group]] = {}
        self._separators: OrderedDict[Hashable, Lazy[Separator]] = OrderedDict()

    @property
    def _references(self) -> References:
        intake = self._intake
        return intake.band_references if self._context.protocol.multiband > 1 else intake.calibrations

    def bands(self, frame: Frame) -> list[Readout]:
        """Return a readout of each slice of a multiband frame."""
        first, factor = frame.first, self._context.protocol.multiband
        if first.slice not in self._bands:
            bands = bands_of(first, self._references.slices, factor)
            if any(bands[0] is others[0] for _, others in self._bands.values()):
                raise InputError(
                    f"two frames of a volume lie at the same group of slices, so the scan is not multiband "
                    f"{factor}; check --multiband, and the slices' positions"
                )
            self._bands[first.slice] = (first.pose, bands)
        pose, bands = self._bands[first.slice]
        if pose != first.pose:
            raise InputError(
                "multiband slices cannot move after their calibration; turn motion correction off"
            )
        return bands

    def prepare(self, counter: int) -> Lazy[Any] | None:
        """Return the work on a slice's calibration that needs no image, if it has one."""
        if (frame := self._references.frame(counter)) is None:
            return self._early.get(counter, (0, None))[1]
        if self._early.get(counter, (None,))[0] != len(frame.readouts):
            field, mixing, context = self._field(frame.first), self._whitening(frame), self._context
            work: Lazy[Any] = Lazy(lambda: calibration.from_reference(frame, field, mixing, context))
            if context.protocol.multiband > 1:
                grappa = (
                    self._intake.calibrations.frame(counter) if self._intake.single_bands.slices else None
                )
                scan = self._scans[counter] = Lazy(lambda: SingleBandScan(frame, grappa, mixing, context))
                work = Lazy(lambda: SingleBand(scan.get(), field, context))
            self._early[counter] = (len(frame.readouts), work)
        whole = len(frame.readouts) >= self._context.protocol.encoded.matrix[1]
        if whole and not self._intake.awaits_single_bands:
            self._references.release(counter)
        return self._early[counter][1]

    def plan(self, frame: Frame, encoding: Encoding, *, learn: bool) -> Lazy[SliceCorrector]:
        """Return a frame's corrector. Without `learn`, later frames get nothing that comes from this one."""
        context, counter, settings = self._context, frame.key.slice, self._context.settings
        if settings.coil_combination == "rss" and (encoding.aliased or frame.band):
            raise InputError(
                "parallel imaging needs the coils' sensitivities; leave out --coil-combination rss"
            )
        if settings.semi_auto and (encoding.sampling.lines or encoding.aliased):
            raise InputError(
                "--semi-auto judges blur, so it serves fully sampled spirals alone; leave it out"
            )
        if frame.band:
            return self._band(frame, encoding, learn)
        field, known = self._field(frame.first), self._calibrations if learn else dict(self._calibrations)
        field_hz = field.field_hz if field else None

        def unpack() -> Unpacker:
            if not own:
                return Unpacker(encoding, frame, context, found.get().mixing, field_hz, found.get().reference)
            mixing = calibration.compressing(white, white(encoding.samples(frame, None)), settings)
            return Unpacker(encoding, frame, context, mixing, field_hz)

        def make() -> SliceCorrector:
            learnt = found.get()
            if encoding.aliased:
                check_coils(
                    len(learnt.combination.smooth) if learnt.combination else 1, encoding.sampling.gap
                )
            self._check(counter, field, learnt)
            source = unpacker.get()
            plan = SlicePlan(
                source.sampling, field, source.effects, learnt, context, aliased=encoding.aliased
            )
            return SliceCorrector(source, plan)

        unpacker, white = Lazy(unpack), self._whitening(frame)
        other = self._reference(frame, encoding, field) if encoding.aliased and counter not in known else None
        own = counter not in known and other is None
        found = known.setdefault(
            counter, other or Lazy(lambda: calibration.from_frame(unpacker.get(), frame, field, settings))
        )
        if learn:
            self._release(counter)
        return Lazy(make)

    def _band(self, frame: Frame, encoding: Encoding, learn: bool) -> Lazy[SliceCorrector]:
        context, counter = self._context, frame.first.slice
        bands = [band.slice for band in self.bands(frame)]
        if context.settings.measured or context.settings.line_phase:
            raise InputError("multiband cannot go with measured fields or --line-phase; leave them out")
        groups = self._groups
        if counter not in groups:
            singles = [self._calibration(band, frame) for band in bands]
            if not (learn and all(singles)):
                raise InputError(
                    f"the slices of {frame.key} have no whole first frame or calibration; scan again"
                )
            blips = self._reference_blips(frame)
            groups[counter] = Lazy(
                lambda: Group([one.get() for one in singles if one], blips, encoding, frame, context)
            )
            for band in bands:
                self._release(band)
        group, index, echo = groups[counter], bands.index(frame.key.slice), frame.key.echo
        separator = Lazy(lambda: Separator(group.get(), encoding, frame, context))
        if learn:
            separator = cached(self._separators, (counter, encoding), lambda: separator, limits.SLICES)

        def make() -> SliceCorrector:
            source = Band(separator.get(), index, echo)
            single = group.get().singles[index]
            self._check(frame.key.slice, single.field, single.calibration)
            return SliceCorrector(source, single.plan(echo))

        return Lazy(make)

    def _reference_blips(self, frame: Frame) -> Lazy[dict[int, Real]]:
        if self._blips is None:
            order = [one.slice for one in by_height(self._references.slices, frame.first)]
            scans = {counter: self._scans[counter] for counter in order if self.prepare(counter)}
            self._blips = Lazy(lambda: reference_blips(scans, self._context))
        return self._blips

    def _reference(
        self, frame: Frame, encoding: Encoding, field: SliceField | None
    ) -> Lazy[Calibration] | None:
        """Return the calibration of an accelerated frame, or None if its own centre will do."""
        context, coils, counter = self._context, frame.first.coils, frame.key.slice
        if early := self._calibration(counter, frame):
            return early
        mapping = context.setup.fieldmap.coils if context.setup.fieldmap else None
        if mapping and len(mapping.values) == coils:
            affine = slice_affine(frame.first, context.protocol, context.warn)
            if (images := mapping.on_slice(affine, context.protocol.recon.matrix)) is not None:
                white = self._whitening(frame)
                return Lazy(lambda: calibration.from_whitened(white(images), None, field, white, context))
        if encoding.sampling.gap <= ALIASED and not encoding.sampling.lines:
            return None
        hint = "" if encoding.units == "described" else f" (the trajectory was read as {encoding.units})"
        raise InputError(
            f"k-space has gaps of {encoding.sampling.gap:.1f} times the Nyquist spacing{hint}, and slice "
            f"{counter} has no calibration for parallel imaging; send one with flag 20 or 21, or give a raw "
            "mapping scan with the same coils as --fieldmap. If the scan is not accelerated, shots are "
            "missing, or --trajectory-units is wrong"
        )

    def _calibration(self, counter: int, frame: Frame) -> Lazy[Any] | None:
        if (early := self.prepare(counter)) and self._references.slices[counter].coils != frame.first.coils:
            raise InputError(
                "the calibration and the images differ in their number of coils; scan both alike"
            )
        return early

    def _release(self, counter: int) -> None:
        self._intake.calibrations.release(counter)
        self._intake.single_bands.release(counter)
        self._early.pop(counter, None)

    def _field(self, readout: Readout) -> SliceField | None:
        if self._map is None:
            return None
        return self._map.on_slice(
            readout.slice, slice_affine(readout, self._context.protocol, self._context.warn)
        )

    def _check(self, counter: int, field: SliceField | None, learnt: Calibration) -> None:
        if self._map and field:
            self._map.check_object(counter, field, learnt.magnitude > 0)
        if learnt.jacobian_detail < 1:
            self._context.warn(
                "the images do not show the pile-up that the map's fine detail predicts, so that part of "
                "the intensity correction is damped; --jacobian full applies all of it"
            )

    def _whitening(self, frame: Frame) -> Mixing:
        noise, settings = self._intake.noise.products, self._context.settings
        if noise is None or not settings.whiten or settings.coil_combination == "rss" or len(noise) == 1:
            return Mixing()
        if len(noise) != frame.first.coils or self._intake.noise.samples < SAMPLES_PER_COIL * len(noise):
            self._context.warn(
                "the noise scan has other coils or too few samples, so the noise is not whitened"
            )
            return Mixing()
        white = self._white.white
        return (
            Mixing(white.conj())
            if white is not None and conjugation(frame.first, self._context)[0]
            else self._white
        )

    @cached_property
    def _white(self) -> Mixing:
        noise = self._intake.noise
        assert noise.products is not None
        return Mixing(whitening(noise.products, noise.samples))
