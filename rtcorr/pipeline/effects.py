"""The fields besides the static map that the settings ask for, on one slice."""

import numpy as np

from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fields.concomitant import Concomitant
from rtcorr.fields.harmonics import Harmonics
from rtcorr.fields.through_plane import ThroughPlane
from rtcorr.pipeline import measured
from rtcorr.pipeline.encoding import Encoding
from rtcorr.pipeline.setup import Context
from rtcorr.recon.problem import Field
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import centre_mm, directions, slice_affine
from rtcorr.scan.protocol import GAMMA_HZ_PER_T, Protocol
from rtcorr.scan.readout import Readout


def field_strength_t(protocol: Protocol) -> float | None:
    """Return B₀. The frequency gives it best, unless it is a placeholder or another nucleus's."""
    from_frequency, stated = (protocol.frequency_hz or 0) / GAMMA_HZ_PER_T, protocol.field_strength_t
    if from_frequency < 1e-4 or (stated and abs(from_frequency / stated - 1) > 0.1):
        return stated
    return from_frequency


def concomitant(readout: Readout, context: Context) -> Concomitant:
    """Return the concomitant field on a readout's slice."""
    protocol = context.protocol
    strength_t, missing = field_strength_t(protocol), []
    if not strength_t:
        missing.append("the field strength (the header's H1resonanceFrequency_Hz or systemFieldStrength_T)")
    if not np.frombuffer(readout.pose, np.float32)[3:].any():
        missing.append("the slice's geometry (the readouts' position, read_dir, phase_dir and slice_dir)")
    if missing or not strength_t:
        raise InputError(f"--concomitant needs {' and '.join(missing)}; have the converter write that")
    affine = slice_affine(readout, protocol, context.warn)
    return Concomitant(
        field_strength_t=strength_t,
        fov_m=protocol.recon.fov_m,
        position_m=1e-3 * centre_mm(affine, protocol.recon.matrix),
        directions=directions(affine),
        form=context.settings.concomitant_form,
    )


def phases(encoding: Encoding, readout: Readout, context: Context) -> list[Field]:
    """Return the measured fields, or the modelled concomitant one, or nothing."""
    settings, space = context.settings, context.protocol.recon
    if (coefficients := encoding.coefficients) is None:
        return [concomitant(readout, context)] if settings.concomitant and settings.method != "none" else []
    # Even an uncorrected image needs the first order, which centres it on the slice.
    coefficients = coefficients[:, :4] if settings.method == "none" else coefficients
    centre_m = 1e-3 * centre_mm(slice_affine(readout, context.protocol, context.warn), space.matrix)
    return [
        Harmonics(
            coefficients.reshape(*encoding.sampling.shape, -1),
            fov_m=space.fov_m,
            position_m=measured.axes_of(context) @ centre_m,
            directions=measured.in_plane(readout, context),
        )
    ]


def decays(field: SliceField | None, context: Context) -> list[Field]:
    """Return the dephasing across the slice, or nothing."""
    if field is None or field.gradient_hz_per_m is None:
        return []
    named, profile = context.settings.through_plane, context.setup.slice_profile
    if named or profile is None:
        thickness_m = context.protocol.recon.thickness_m
        return [ThroughPlane(field.gradient_hz_per_m, thickness_m=thickness_m, profile=named or "rect")]
    return [ThroughPlane(field.gradient_hz_per_m, profile=profile)]
