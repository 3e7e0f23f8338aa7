"""Deciding what each slice learns its coils from, and preparing its chain.

One thread calls these, with frames in order, so that what a slice learns from does not depend on timing. They
return `Lazy` values: the learning itself is left to the pool.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from rtcorr.coils.mixing import SAMPLES_PER_COIL, Mixing, whitening
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fields.effect import SliceInfo
from rtcorr.fourier.sampling import ALIASED
from rtcorr.pipeline import calibration, compatibility
from rtcorr.pipeline.calibration import Calibration, from_whitened
from rtcorr.pipeline.chain import FrameChain, SampleChain, sample_stages, separator
from rtcorr.pipeline.images import image_chain
from rtcorr.pipeline.multiband import Group
from rtcorr.pipeline.setup import RunContext
from rtcorr.pipeline.single_band import SingleBand, SingleBandScan, reference_blips
from rtcorr.pipeline.slice_plan import SlicePlan
from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.bands import by_height
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import slice_affine
from rtcorr.scan.image import Image
from rtcorr.scan.intake import Intake
from rtcorr.trajectories.columns import FROM_HEADER
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.sign import conjugation
from rtcorr.trajectories.trajectory import Trajectory

_POOR = 0.1

Fields = list[SliceField | None]
"""The static field on each of a frame's images."""


class Preparation(ABC):
    """What single slices and multiband groups share: their noise, maps and reference scans."""

    def __init__(self, run: RunContext, intake: Intake) -> None:
        self._run, self._intake = run, intake
        # What was begun on each slice's reference scan, with the number of readouts that it then had.
        self._early: dict[int, tuple[int, Lazy[Any]]] = {}

    @abstractmethod
    def chain(
        self, frame: Frame, trajectory: Trajectory, fields: Fields, attempt: int, *, learn: bool
    ) -> Lazy[FrameChain]:
        """Return a frame's chain. Without `learn`, later frames get nothing that comes from this one.

        Each `attempt` of a slice learns from the first frame that it is given with.
        """

    @abstractmethod
    def _learn(self, reference: Frame, field: SliceField | None, white: Mixing) -> Lazy[Any]:
        """Return the work on a slice's reference scan."""

    def ahead(self, counter: int, coils: int | None = None) -> Lazy[Any] | None:
        """Return the work on a slice's reference scan that needs no image, if it has one."""
        references, run = self._intake.references, self._run
        if coils and counter in references.slices and references.slices[counter].coils != coils:
            raise InputError(
                "the calibration and the images differ in their number of coils; scan both alike"
            )
        frame = references.frame(counter)
        if frame and self._early.get(counter, (0,))[0] != len(frame.readouts):
            affine = slice_affine(frame.first, run.protocol, run.warn)
            field = run.maps.on_slice(counter, affine) if run.maps else None
            self._early[counter] = (len(frame.readouts), self._learn(frame, field, self._whitening(frame)))
            shots = run.protocol.trajectory == "spiral" and run.protocol.declared("kspace_encoding_step_1")
            whole = shots if shots and shots > 1 else run.protocol.encoded.matrix[1]
            if len(frame.readouts) >= whole and not self._intake.awaits_single_bands:
                references.release(counter)  # Nothing can be missing.
        return self._early.get(counter, (0, None))[1]

    def _release(self, counter: int) -> None:
        self._intake.calibrations.release(counter)
        self._intake.single_bands.release(counter)
        self._early.pop(counter, None)

    def _whitening(self, frame: Frame) -> Mixing:
        noise, settings, coils = self._intake.noise, self._run.settings, frame.first.coils
        wanted = settings.whiten and settings.coil_combination != "rss"
        if noise.products is None or len(noise.products) == 1 or not wanted:
            return Mixing()
        if len(noise.products) != coils or noise.samples < SAMPLES_PER_COIL * coils:
            self._run.warn("the noise scan has other coils or too few samples, so the noise is not whitened")
            return Mixing()
        conjugate = conjugation(frame.first, self._run.evidence)[0]
        return Mixing(whitening(noise.products.conj() if conjugate else noise.products, noise.samples))

    def _check(self, plan: SlicePlan, field: SliceField | None) -> None:
        if self._run.maps and field:
            self._run.maps.check_object(plan.where.readout.slice, field, plan.magnitude > 0)
        run, spiral = self._run, plan.where.trajectory.kind not in (Kind.EPI, Kind.CARTESIAN)
        timeless = not run.protocol.echo_times_s and run.settings.time_origin != "echo"
        if field and spiral and timeless and run.settings.request.spiral_jacobian:
            run.warn(
                "the header has no TE, so the spiral's Jacobian is that of TE 0, and the brightness may be "
                "uneven where the field is steep; add TE to its sequenceParameters"
            )
        if plan.recipe.error > max(_POOR, 2 * self._run.settings.tolerance):
            self._run.warn(
                f"some slices are over {_POOR:.0%} from the direct sum; raise or leave out --levels"
            )
        compatibility.note_unused(compatibility.of_recipe(plan.recipe), self._run.settings, self._run.note)


class SingleSlices(Preparation):
    """A slice learns from its own first frame, or if that is accelerated from a reference or mapping scan."""

    def __init__(self, run: RunContext, intake: Intake) -> None:
        super().__init__(run, intake)
        self._calibrations: dict[tuple[int, int], Lazy[Calibration]] = {}
        self._from_references: dict[int, Lazy[Calibration]] = {}

    def _learn(self, reference: Frame, field: SliceField | None, white: Mixing) -> Lazy[Calibration]:
        return Lazy(lambda: calibration.from_reference(reference, field, white, self._run))

    def chain(
        self, frame: Frame, trajectory: Trajectory, fields: Fields, attempt: int, *, learn: bool
    ) -> Lazy[FrameChain]:
        run, counter, field = self._run, frame.key.slice, fields[0]
        where = Lazy(lambda: run.slice_info(frame.first, trajectory, field))
        if run.protocol.images:
            return Lazy(lambda: self._of_image(frame, where.get(), field))
        known = self._from_references.get(counter) or self._calibrations.get((counter, attempt))
        if known is None:
            white = self._whitening(frame)
            known = self._for_unfolding(frame, trajectory, field, white) if trajectory.aliased else None
            if known and learn:
                self._from_references[counter] = known
            known = known or Lazy(lambda: calibration.from_frame(frame, where.get(), field, white, run))
        if learn:
            self._calibrations[counter, attempt] = known
            self._release(counter)
        return Lazy(lambda: self._prepare(frame, where.get(), field, known.get()))

    def _prepare(
        self, frame: Frame, where: SliceInfo, field: SliceField | None, learnt: Calibration
    ) -> FrameChain:
        run, trajectory, samples, plans = self._run, where.trajectory, learnt.samples, []
        if trajectory.aliased:
            coils = len(learnt.combination.smooth) if learnt.combination else 1
            calibration.check_coils(coils, trajectory.sampling.gap)
        if samples is None or samples.where is not where:
            samples = SampleChain(frame, where, sample_stages(run, trajectory, learnt.mixing, learnt.ghost))
        separate, parts = separator(run, trajectory)
        for part in parts:
            own = where if part is trajectory else run.slice_info(frame.first, part, field)
            problem = learnt.problem(part.sampling, own.field_hz, own.terms)
            if part is not trajectory:
                problem = replace(problem, halves=tuple(half.sampling for half in parts))
            plans.append(SlicePlan(own, problem, learnt.magnitude, run, aliased=part.aliased))
            self._check(plans[-1], field)
        return FrameChain(samples, separate, plans, frame, run)

    def _of_image(self, frame: Frame, where: SliceInfo, field: SliceField | None) -> FrameChain:
        chain = image_chain(frame, where, field, self._run)
        if field:
            self._check(chain.plans[0], field)
        return chain

    def _for_unfolding(
        self, frame: Frame, trajectory: Trajectory, field: SliceField | None, white: Mixing
    ) -> Lazy[Calibration] | None:
        """Return the calibration of an accelerated frame, or None if its own centre will do."""
        run, sampling, counter = self._run, trajectory.sampling, frame.key.slice
        if early := self.ahead(counter, frame.first.coils):
            return early
        mapping = run.setup.fieldmap and run.setup.fieldmap.coils
        if mapping and len(mapping.values) == frame.first.coils:
            images = mapping.on_slice(slice_affine(frame.first, run.protocol, run.warn), sampling.matrix)
            if images is not None:
                return Lazy(lambda: from_whitened(white(images), None, field, white, run.settings))
        if sampling.gap <= ALIASED and not sampling.lines:
            return None
        hint = "" if trajectory.units == FROM_HEADER else f" (the trajectory was read as {trajectory.units})"
        raise InputError(
            f"k-space has gaps of {sampling.gap:.1f} times the Nyquist spacing{hint}, and slice counter "
            f"{counter} has no calibration for parallel imaging; send one with flag 20 or 21, or give a raw "
            "mapping scan with the same coils as --fieldmap. If the scan is not accelerated, shots are "
            "missing, or --trajectory-units is wrong"
        )


class SliceGroups(Preparation):
    """A multiband group learns from its slices' single-band scans, and from its first frame."""

    def __init__(self, run: RunContext, intake: Intake) -> None:
        super().__init__(run, intake)
        self._scans: dict[int, Lazy[SingleBandScan]] = {}
        self._blips: Lazy[dict[int, Real]] | None = None
        self._singles: dict[int, list[Lazy[SingleBand]]] = {}
        self._groups: dict[tuple[int, int], Lazy[Group]] = {}
        self._stack: dict[int, Lazy[SingleBand]] = {}
        self.planned: dict[int, SliceField | None] = {}
        """By slice: the field with which its single-band scan was planned."""

    def images(self, frame: Frame) -> list[Image]:
        """Return every slice's corrected single-band image, once, after the first frame's group is learnt.

        There are none if it could not be learnt, or has shown that they are shifted by blips of their own.
        """
        group, stack, self._stack = self._groups.get((frame.key.slice, 0)), self._stack, {}
        if not group or group.get().shifted_references:
            return []
        return [single.get().image for single in stack.values()]

    def may_learn(self, counter: int) -> bool:
        """Return whether a group still holds what a further attempt would need."""
        return counter in self._singles

    def settle(self, counter: int) -> None:
        """Let go of that, once all of its attempts are made."""
        groups = [group for (own, _), group in self._groups.items() if own == counter]
        if all(group.made for group in groups):
            for single in self._singles.pop(counter):
                single.get().release()
            for group in groups:
                group.get().release()

    def _learn(self, reference: Frame, field: SliceField | None, white: Mixing) -> Lazy[SingleBand]:
        intake, counter = self._intake, reference.key.slice
        grappa = intake.calibrations.frame(counter) if intake.single_bands.slices else None
        scan = self._scans[counter] = Lazy(lambda: SingleBandScan(reference, grappa, white, self._run))
        single = Lazy(lambda: SingleBand(scan.get(), field, self._run))
        self.planned[counter] = field
        if self._run.moves_map:
            self._stack[counter] = single
        return single

    def chain(
        self, frame: Frame, trajectory: Trajectory, fields: Fields, attempt: int, *, learn: bool
    ) -> Lazy[FrameChain]:
        counter = frame.key.slice
        if (counter, 0) not in self._groups:
            bands = [band.slice for band in self._intake.bands(frame)]
            singles = [single for band in bands if (single := self.ahead(band, frame.first.coils))]
            if not learn or len(singles) < len(bands):
                raise InputError(
                    f"the slices of {frame.key} have no whole first frame or calibration; scan again"
                )
            if self._blips is None:
                order = [one.slice for one in by_height(self._intake.references.slices, frame.first)]
                scans = {own: self._scans[own] for own in order if self.ahead(own)}
                self._blips = Lazy(lambda: reference_blips(scans, self._run))
            self._singles[counter] = singles
            for band in bands:
                self._release(band)
        if counter not in self._singles:
            attempt = max(tried for own, tried in self._groups if own == counter)
        elif (counter, attempt) not in self._groups:
            singles, blips = self._singles[counter], self._blips
            assert blips
            learnt = Lazy(lambda: Group([one.get() for one in singles], blips, frame, trajectory, self._run))
            self._groups[counter, attempt] = learnt
        group = self._groups[counter, attempt]

        def prepare() -> FrameChain:
            chain = group.get().chain(frame, trajectory)
            for plan, field in zip(chain.plans, fields, strict=True):
                self._check(plan, field)
            return chain

        return Lazy(prepare)
