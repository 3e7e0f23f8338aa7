"""What a slice's first frame, or a scan before it, shows of the coils and the object."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.ndimage import binary_dilation

from rtcorr.analysis.masks import object_mask, without_corners
from rtcorr.coils.combination import Combination, root_sum_of_squares
from rtcorr.coils.espirit import CoilMaps, enough_for_espirit, espirit, with_rows
from rtcorr.coils.mixing import Mixing, strongest
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fieldmaps.object_masking import masking_change_hz
from rtcorr.fields.effect import SliceInfo
from rtcorr.fields.terms import Terms
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import chain
from rtcorr.pipeline.chain import SampleChain
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import RunContext
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import rough_route
from rtcorr.recon.semi_auto import refine_map
from rtcorr.runtime.arrays import Bool, Complex, Real, largest_part
from rtcorr.runtime.errors import InputError
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import EPI_DESCRIPTION, Protocol
from rtcorr.scan.readout import REVERSE
from rtcorr.stages.samples.ghost import Ghost
from rtcorr.stages.samples.unpacking import unpack
from rtcorr.stages.stage import Fixed, Samples
from rtcorr.trajectories.sign import conjugation

UNFOLDING_DETAIL = 2.0
"""As in `estimate_sensitivities`."""

# The mask is this fraction of the FOV wider than the object, which may move.
_MARGIN = 1 / 32


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """A slice's coil weights and object mask, estimated once and used for the whole run."""

    combination: Combination | None
    """Of the virtual coils."""
    magnitude: Real
    """Zero outside the object."""
    mask: Bool
    """Where accuracy matters."""
    mixing: Mixing
    change_hz: Real | float = 0.0
    """What is added to the map: by masking it with the object, and by the semi-automatic search."""
    ghost: Ghost | None = None
    """That of the separate scan that it comes from, for frames whose aliasing hides their own."""
    samples: SampleChain | None = None
    """Of the frame that it comes from, if that is one of the run's own."""
    coil_maps: CoilMaps | None = None

    def problem(self, sampling: Sampling, field_hz: Real | None, terms: Terms) -> Problem:
        """Return the slice's problem, for any echo."""
        field_hz = (np.zeros(sampling.matrix) if field_hz is None else field_hz) + self.change_hz
        return Problem(sampling, field_hz, self.mask, self.combination, terms, coil_maps=self.coil_maps)


def widened(inside: Bool) -> Bool:
    """Return an object's mask with room for it to move."""
    return np.asarray(binary_dilation(inside, iterations=max(round(_MARGIN * max(inside.shape)), 1)))


def _mapped_object(field: SliceField | None) -> Bool | bool:
    """Return the map's own mask, if it has one. That holds what has dropped out of an image."""
    return field.known if field and field.known.mean() < 0.9 else False


def compressing(mixing: Mixing, signal: Complex, settings: Settings) -> Mixing:
    """Return `mixing` with as few virtual coils as the settings allow, for its signal[coil, ...]."""
    if (settings.coil_energy or 1) == 1 or len(signal) == 1:
        return mixing
    return replace(mixing, modes=strongest(signal, settings.coil_energy or 1))


def masked_images(
    images_with: Callable[[Real | None], Complex], field: SliceField | None
) -> tuple[Complex, Real | float]:
    """Return images[coil, x, y] corrected with a map once it is masked, and what the masking adds to it."""
    change_hz = masking_change_hz(field, lambda field_hz: scaled_magnitude(images_with(field_hz)))
    return images_with(field.field_hz + change_hz if field else None), change_hz


def scaled_magnitude(images: Complex) -> Real:
    """Return the root-sum-of-squares of images[coil, x, y], scaled so that it cannot overflow."""
    return root_sum_of_squares(images * (1 / largest_part(images)))


def from_images(
    images: Complex,
    sampling: Sampling | None,
    field: SliceField | None,
    mixing: Mixing,
    settings: Settings,
    *,
    unfolds: bool = False,
) -> Calibration:
    """Return what the virtual coils' corrected images show. `sampling` is theirs, if that is known."""
    images = images / (np.abs(images).max() or 1)
    magnitude = root_sum_of_squares(images)
    inside = object_mask(magnitude)
    if not inside.any():
        return Calibration(None, np.ones_like(magnitude), np.ones_like(inside), mixing)
    if sampling and not sampling.lines:
        inside = without_corners(inside)
    mask = widened(inside) | _mapped_object(field)
    combination = None
    if (len(images) > 1 or mixing.modes is not None) and settings.coil_combination == "adaptive":
        unit = estimate_sensitivities(images, inside, UNFOLDING_DETAIL if unfolds else 1)
        combination = Combination(unit, mixing.shading(unit).astype(np.complex64))
    return Calibration(combination, magnitude * inside, mask, mixing)


def from_frame(
    frame: Frame, where: SliceInfo, field: SliceField | None, white: Mixing, run: RunContext
) -> Calibration:
    """Return what a slice's own first frame shows; of a spiral-in/out, its inward half."""
    settings, trajectory = run.settings, where.trajectory
    signal = white(unpack(frame, trajectory).data) if settings.coil_energy else None
    mixing = white if signal is None else compressing(white, signal, settings)
    samples = SampleChain(frame, where, chain.sample_stages(run, trajectory, mixing))
    separate, (part, *_) = chain.separator(run, trajectory)
    own = where if part is trajectory else run.slice_info(frame.first, part, field)
    sampling, terms = part.sampling, own.terms
    first = separate(samples(frame))[0]
    images, change_hz = masked_images(lambda hz: first.coil_images(rough_route(sampling, hz, terms)), field)
    # Later frames may drop interleaves, and be unfolded by these sensitivities.
    unfolds = not sampling.lines and any(readout.calibrates for readout in frame.readouts.values())
    found = from_images(images, sampling, field, mixing, settings, unfolds=unfolds)
    found = replace(found, change_hz=change_hz, samples=samples)
    if not settings.semi_auto or settings.method == "none":
        return found
    inside, problem = found.magnitude > 0, found.problem(sampling, where.field_hz, Terms(terms.phase))
    if len(images) > 1 and found.combination is None:
        problem = problem.with_coils(Combination.from_smooth(estimate_sensitivities(images, inside)))
    refined_hz = refine_map(problem, first.values(), inside)
    return replace(found, change_hz=change_hz + refined_hz - problem.fieldmap_hz)


def reference_chain(
    frame: Frame,
    run: RunContext,
    white: Mixing,
    unfolded_by: SampleChain | None = None,
    factors: Complex | None = None,
) -> SampleChain:
    """Return the sample stages of a calibration scan, for images on the run's grid.

    It must be fully sampled, unless it is `unfolded_by` a further reference. Its samples are first
    multiplied by any `factors`.
    """
    protocol, space = run.protocol, frame.first.encoding_space
    own = protocol.others[space - 1] if 0 < space <= len(protocol.others) else protocol
    if _is_gradient_echo(frame, protocol):
        own = replace(own, trajectory="cartesian", description="")
    conjugate = conjugation(frame.first, run.evidence)[0]
    run = run.for_reference(replace(own, recon=protocol.recon), conjugate=conjugate)
    if not frame.finite or len({readout.coils for readout in frame.readouts.values()}) > 1:
        raise InputError(f"the calibration of slice counter {frame.key.slice} is damaged; repeat the scan")
    if (trajectory := run.trajectory(frame)).aliased and not unfolded_by:
        raise InputError(
            f"the calibration of slice counter {frame.key.slice} has gaps itself; send all of its lines or "
            "interleaves, with flag 20, or with 21 where they belong to the image too"
        )
    stages = chain.sample_stages(run, trajectory, white, unfolded_by.ghost if unfolded_by else None)
    multiply = Fixed(partial(Samples.times, factors=factors))
    return SampleChain(frame, run.slice_info(frame.first, trajectory), [multiply, *stages])


def _is_gradient_echo(reference: Frame, protocol: Protocol) -> bool:
    """Return whether a bipolar EPI's reference has one line per excitation, and so no reversed line.

    Siemens' converter describes such a scan as the EPI, with the EPI's dwell time and TE.
    """
    bipolar = protocol.epi and (protocol.siemens or protocol.description == EPI_DESCRIPTION)
    return bipolar and not any(r.flags & REVERSE or r.columns for r in reference.readouts.values())


def from_reference(frame: Frame, field: SliceField | None, white: Mixing, run: RunContext) -> Calibration:
    """Return what a calibration scan shows."""
    samples = reference_chain(frame, run, white)
    timed = not (run.protocol.siemens and _is_gradient_echo(frame, run.protocol))
    images, change_hz = masked_images(lambda hz: samples.coil_images(frame, hz if timed else None), field)
    sampling, wide = samples.where.trajectory.sampling, run.over_encoded_fov
    rows = wide.protocol.recon.matrix[1]
    # What lies in the phase oversampling folds into the image too. The reference's lines may cover that.
    covered = sampling.lines and sampling.matrix[1] < rows < sampling.matrix[1] / sampling.gap + 1
    if covered and run.settings.sensitivities == "espirit":
        field_hz = with_rows(field.field_hz + change_hz, rows) if field and timed else None
        images = reference_chain(frame, wide, white).coil_images(frame, field_hz)
    found = from_whitened(images, sampling, field, white, run.settings)
    return replace(found, change_hz=change_hz, ghost=samples.ghost)


def from_whitened(
    images: Complex, sampling: Sampling | None, field: SliceField | None, mixing: Mixing, settings: Settings
) -> Calibration:
    """Return the calibration for unfolding, from images whose coils are not yet compressed.

    They may take in the phase oversampling, and so have more rows than `sampling`'s matrix.
    """
    if not images.any():
        raise InputError("the calibration of a slice is all zeros, and its images are not; repeat the scan")
    mixing = compressing(mixing, images, settings)
    images = Mixing(modes=mixing.modes)(images)
    rows = sampling.matrix[1] if sampling else images.shape[2]
    ky = sampling.lines.ky * (images.shape[2] / rows) if sampling and sampling.lines else None
    exact = settings.sensitivities == "espirit" and enough_for_espirit(images, ky)
    found = from_images(with_rows(images, rows), sampling, field, mixing, settings, unfolds=not exact)
    if not (exact and found.combination):
        return found
    rough = found.combination.smooth
    if rough.shape != images.shape:
        rough = estimate_sensitivities(images, object_mask(scaled_magnitude(images)))
    maps = espirit(images, rough, ky)
    maps.penalties[0, with_rows(found.mask & _mapped_object(field), images.shape[2])] = 0
    unit = with_rows(maps.sets[0], rows)
    combination = Combination(unit, mixing.shading(unit).astype(np.complex64))
    if sampling and not sampling.lines:  # Only lines are solved with the further set, which is large.
        return replace(found, combination=replace(combination, smooth=unit.copy()))
    return replace(found, combination=combination, coil_maps=maps)


def check_coils(coils: int, fold: float) -> None:
    """Refuse too few coils to tell so many pixels apart."""
    if coils < max(round(fold), 2):
        raise InputError(
            f"parallel imaging cannot unfold {fold:.2g} overlapping pixels with {coils} coils; scan with "
            "more coils or less acceleration, or raise --coil-energy"
        )
