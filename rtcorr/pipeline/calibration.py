"""What a slice's first frame, or a scan before it, shows of the coils and the object."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation

from rtcorr.analysis.masks import object_mask, without_corners
from rtcorr.coils.combination import Combination, root_sum_of_squares
from rtcorr.coils.mixing import Mixing, strongest
from rtcorr.coils.sensitivities import estimate_sensitivities
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fields.b0 import confirmed_detail, epi_jacobian
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline.encoding import Encoding, arrange, signature
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Context
from rtcorr.pipeline.sign import conjugation
from rtcorr.pipeline.unpacking import Unpacker
from rtcorr.recon.problem import Problem
from rtcorr.recon.semi_auto import refine_map
from rtcorr.runtime.arrays import Bool, Complex, Real
from rtcorr.runtime.errors import InputError
from rtcorr.runtime.lazy import Lazy
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import EPI_DESCRIPTION, Protocol
from rtcorr.scan.readout import REVERSE

UNFOLDING_DETAIL = 2.0
"""As in `estimate_sensitivities`."""

# The mask is this fraction of the FOV wider than the object, which may move.
_MARGIN = 1 / 32


@dataclass(frozen=True, slots=True, eq=False)
class Calibration:
    """It holds for the whole run."""

    combination: Combination | None
    """Of the virtual coils."""
    magnitude: Real
    """Zero outside the object."""
    mask: Bool
    """Where accuracy matters."""
    mixing: Mixing
    jacobian_detail: float = 1.0
    """As in `rtcorr.fields.b0.epi_jacobian`."""
    change_hz: Real | float = 0.0
    """What the semi-automatic search adds to the map."""
    reference: Unpacker | None = None
    """That of the separate scan that it comes from."""


def widened(inside: Bool) -> Bool:
    """Return an object's mask with room for it to move."""
    return np.asarray(binary_dilation(inside, iterations=max(round(_MARGIN * max(inside.shape)), 1)))


def compressing(mixing: Mixing, signal: Complex, settings: Settings) -> Mixing:
    """Return `mixing` with as few virtual coils as the settings allow, for its signal[coil, ...]."""
    if (settings.coil_energy or 1) == 1 or len(signal) == 1:
        return mixing
    return replace(mixing, modes=strongest(signal, settings.coil_energy or 1))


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
    mask = widened(inside)
    if field and field.known.mean() < 0.9:
        mask |= field.known  # The map's own mask holds what has dropped out of this image.
    combination = None
    if (len(images) > 1 or mixing.modes is not None) and settings.coil_combination == "adaptive":
        unit = estimate_sensitivities(images, inside, UNFOLDING_DETAIL if unfolds else 1)
        combination = Combination(unit, mixing.shading(unit).astype(np.complex64))
    detail = 1.0
    if field and sampling and sampling.seconds_per_ky and settings.jacobian == "auto" and not unfolds:
        detail = confirmed_detail(magnitude, epi_jacobian(field.field_hz, sampling.seconds_per_ky))
    return Calibration(combination, magnitude * inside, mask, mixing, detail)


def from_frame(unpacker: Unpacker, frame: Frame, field: SliceField | None, settings: Settings) -> Calibration:
    """Return what a slice's own first frame shows."""
    sampling, field_hz = unpacker.sampling, field.field_hz if field else None
    images = unpacker.coil_images(frame, field_hz)
    # Later frames may drop interleaves, and be unfolded by these sensitivities.
    unfolds = not sampling.lines and any(readout.calibrates for readout in frame.readouts.values())
    found = from_images(images, sampling, field, unpacker.mixing, settings, unfolds=unfolds)
    if not settings.semi_auto or settings.method == "none":
        return found
    inside, combination = found.magnitude > 0, found.combination
    if len(images) > 1 and combination is None:
        combination = Combination.from_smooth(estimate_sensitivities(images, inside))
    field_hz = np.zeros(sampling.matrix) if field_hz is None else field_hz
    problem = Problem(sampling, field_hz, found.mask, combination, effects=unpacker.effects)
    return replace(found, change_hz=refine_map(problem, unpacker(frame).data, inside) - field_hz)


def unpack_reference(
    frame: Frame, context: Context, mixing: Mixing, like: Unpacker | None = None
) -> Unpacker:
    """Return the unpacker of a calibration scan, for images on the run's grid.

    It must be fully sampled, unless `like` is that of a further reference that can unfold it.
    """
    protocol, space = context.protocol, frame.first.encoding_space
    own = protocol.others[space - 1] if 0 < space <= len(protocol.others) else protocol
    if is_gradient_echo(frame, protocol):
        own = replace(own, trajectory="cartesian", description="")
    conjugate = conjugation(frame.first, context)[0]
    context = context.of_reference(replace(own, recon=protocol.recon), conjugate=conjugate)
    if not frame.finite or len({readout.coils for readout in frame.readouts.values()}) > 1:
        raise InputError(f"the calibration of slice {frame.key.slice} is damaged; repeat the scan")
    readouts = arrange(frame, context.protocol)
    made = Lazy(lambda: Encoding.of(readouts, context))
    encoding = context.references.setdefault((space, signature(readouts)), made).get()
    if encoding.aliased and not like:
        raise InputError(
            f"the calibration of slice {frame.key.slice} has gaps itself; send all of its lines or "
            "interleaves, with flag 20, or with 21 where they belong to the image too"
        )
    return Unpacker(encoding, frame, context, mixing, like=like)


def is_gradient_echo(reference: Frame, protocol: Protocol) -> bool:
    """Return whether a bipolar EPI's reference has one line per excitation, and so no reversed line.

    Siemens' converter describes such a scan as the EPI, with the EPI's dwell time and TE.
    """
    bipolar = protocol.epi and (protocol.siemens or protocol.description == EPI_DESCRIPTION)
    return bipolar and not any(r.flags & REVERSE or r.columns for r in reference.readouts.values())


def from_reference(frame: Frame, field: SliceField | None, mixing: Mixing, context: Context) -> Calibration:
    """Return what a calibration scan shows."""
    unpacker = unpack_reference(frame, context, mixing)
    timed = field and not (context.protocol.siemens and is_gradient_echo(frame, context.protocol))
    images = unpacker.coil_images(frame, field.field_hz if field and timed else None)
    return replace(from_whitened(images, unpacker.sampling, field, mixing, context), reference=unpacker)


def from_whitened(
    images: Complex, sampling: Sampling | None, field: SliceField | None, mixing: Mixing, context: Context
) -> Calibration:
    """Return the calibration for unfolding, from images whose coils are not yet compressed."""
    if not images.any():
        raise InputError("the calibration of a slice is all zeros, and its images are not; repeat the scan")
    mixing = compressing(mixing, images, context.settings)
    images = Mixing(modes=mixing.modes)(images)
    return from_images(images, sampling, field, mixing, context.settings, unfolds=True)
