"""Fields that were measured during the readouts: from their file or columns to a frame's samples."""

from collections.abc import Mapping

import numpy as np

from rtcorr.fields import probes
from rtcorr.fields.harmonics import TERMS
from rtcorr.fields.probes import Dynamics
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Context
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.checks import array, finite
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn, directions, slice_affine, to_device
from rtcorr.scan.readout import FrameKey, Readout

# The RMS distance between the two trajectories, against the nominal one's RMS.
_SUSPECT, _WRONG = 0.1, 0.5


def dynamics_of(arrays: Mapping[str, Array], settings: Settings, warn: Warn) -> Dynamics:
    """Return the coefficients in a probe file, or those fitted to its phases."""
    needed = (
        ("times_s", "coefficients") if "coefficients" in arrays else ("positions_m", "times_s", "phase_rad")
    )
    if missing := [name for name in needed if name not in arrays]:
        raise InputError(f"the probe file lacks {' and '.join(missing)}; save it with {', '.join(needed)}")

    def read(name: str, *shapes: tuple[int | str, ...]) -> Array:
        return array(f"the probe file's {name}", arrays[name], np.float64, *shapes)

    times_s = finite("the probe file's times_s", read("times_s", ("time",)))
    if len(times_s) < 4 or np.diff(times_s).min() <= 0 or np.ptp(times_s) > 10:
        raise InputError("the probe file's times_s must be four or more rising times; give them in seconds")
    wrapped = None
    leads = ((), ("shot",), ("frame", "shot"))
    if "coefficients" in arrays:
        shapes = [(*lead, len(times_s), terms) for lead in leads for terms in (4, 9, 16, TERMS)]
        coefficients = finite("the probe file's coefficients", read("coefficients", *shapes))
    else:
        positions_m = finite("the probe file's positions_m", read("positions_m", ("probe", 3)))
        if np.abs(positions_m).max() > 1:
            raise InputError(
                "the probe file's positions_m lie over a metre from isocentre; give them in metres"
            )
        shapes = [(*lead, len(positions_m), len(times_s)) for lead in leads]
        phase_rad = read("phase_rad", *shapes)
        phase_rad = phase_rad.reshape((1, 1, *phase_rad.shape)[-4:])
        if wraps := probes.is_wrapped(phase_rad):
            phase_rad = probes.unwrap(phase_rad)
        if "static_hz" in arrays:
            static_hz = finite("the probe file's static_hz", read("static_hz", (len(positions_m),)))
            phase_rad = phase_rad + 2 * np.pi * np.outer(static_hz, times_s)
        alive, fitting = probes.fitting(positions_m, phase_rad, settings.probe_order, warn)
        phase_rad = phase_rad[:, :, alive]
        coefficients = phase_rad.swapaxes(2, 3) @ fitting
        wrapped = probes.Wrapped(positions_m[alive], phase_rad, fitting) if wraps else None
    coefficients = coefficients.reshape((1, 1, *coefficients.shape)[-4:])
    return Dynamics(
        coefficients, times_s - 1e-6 * settings.probe_delay_us, bool(arrays.get("device_frame")), wrapped
    )


def up_to_order(coefficients: Real, order: int | None) -> Real:
    """Return coefficients[..., term] without the higher orders. Concomitant terms count as third order."""
    if order and coefficients.shape[-1] < probes.terms_of(order):
        raise InputError(f"the measured fields stop short of order {order}; lower --probe-order")
    return coefficients[..., : probes.terms_of(order)] if order in (1, 2) else coefficients


def axes_of(context: Context) -> Real:
    """Return the rotation from LPS to the axes that the coefficients are in."""
    dynamics = context.setup.dynamics
    return np.eye(3) if dynamics and not dynamics.device_frame else to_device(context.protocol)


def in_plane(readout: Readout, context: Context) -> Real:
    """Return the read and phase directions in those axes, as rows."""
    return np.asarray(
        directions(slice_affine(readout, context.protocol, context.warn))[:2] @ axes_of(context).T
    )


def first_order(coefficients: Real, readout: Readout, context: Context) -> Real:
    """Return the trajectory of coefficients[sample, term] in a readout's slice, in cycles/FOV."""
    k_rad_per_m = coefficients[:, 1:4] @ in_plane(readout, context).T
    return np.asarray(k_rad_per_m * context.protocol.recon.fov_m / (-2 * np.pi))


def check_against(measured: Real, nominal: Real, warn: Warn) -> None:
    """Hold a measured trajectory to the nominal one, which finds a wrong sign, axis or probe."""
    apart, size = (float(np.sqrt(np.mean(k**2))) for k in (measured - nominal, nominal))
    if apart > max(_SUSPECT * size, 1):
        text = (
            "the measured trajectory is {} the nominal one; check the sign of the phases, and the probes' "
            "order and axes"
        )
        if apart > _WRONG * size:
            raise InputError(text.format("nothing like"))
        warn(text.format("far from"))


def probe_frame(key: FrameKey, place: int, context: Context) -> int:
    """Return a frame's index in the probe file. `place` is its slice's, in the order of acquisition."""
    protocol, dynamics, kind = context.protocol, context.setup.dynamics, context.settings.probe_frames
    if dynamics is None or (count := len(dynamics.coefficients)) == 1:
        return 0
    repetition, echo = key.repetition - protocol.first("repetition"), key.echo - protocol.first("contrast")
    repetitions, slices, echoes = (
        protocol.declared(name) or 1 for name in ("repetition", "slice", "contrast")
    )
    counts = {"repetition": repetitions, "slice": slices, "frame": repetitions * slices * echoes}
    indices = {
        "repetition": repetition,
        "slice": place,
        "frame": (repetition * slices + place) * echoes + echo,
    }
    if kind != "auto":
        return indices[kind]
    fitting = [name for name in counts if counts[name] == count]
    if not fitting or repetitions == slices == count:
        raise InputError(
            f"the probe data have {count} frames, and the header declares {repetitions} repetitions of "
            f"{slices} slices; say what they count with --probe-frames"
        )
    return indices[fitting[0]]
