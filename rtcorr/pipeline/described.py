"""Trajectories that the readouts do not carry: those that the header describes, and side files."""

import math
from collections.abc import Mapping

import numpy as np

from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import EPI_DESCRIPTION, Protocol
from rtcorr.scan.readout import REVERSE, Readout

SPIRAL, EPI = "HargreavesVDS2000", EPI_DESCRIPTION

_GAMMA_HZ_PER_GAUSS = 4258.0


def describes_trajectory(protocol: Protocol) -> bool:
    """Return whether the header is enough to give k."""
    return protocol.trajectory == "cartesian" or protocol.epi or protocol.description == SPIRAL


def _need(protocol: Protocol, *names: str) -> list[float]:
    for name in names:
        if not protocol.parameters.get(name, 0) > 0:
            raise InputError(
                f"the header's {protocol.description} description lacks {name}; convert the raw data "
                "again, or give the trajectory with --trajectory"
            )
    return [protocol.parameters[name] for name in names]


def spiral(protocol: Protocol, interleaf: list[int], samples: int) -> Real:
    """Return Hargreaves' spiral as Siemens' MRD converter attaches it: [shot, sample, 2], in cycles/FOV.

    The radius r accelerates as fast as the slew rate allows, until the amplitude limits it, and the
    angle is ``2π r FOV / interleaves``. The design's own steps are kept, since the scanner played them.
    There are fewer samples than asked for if the spiral ends sooner.
    """
    names = ("MaxGradient_G_per_cm", "MaxSlewRate_G_per_cm_per_s", "FOVCoeff_1_cm", "krmax_per_cm")
    gradient, slew, fov_cm, edge, shots, step_ns = _need(protocol, *names, "interleaves", "SamplingTime_ns")
    if protocol.parameters.get("fov_coefficients", 1) != 1:
        raise InputError("a described spiral of variable density is not supported; give it with --trajectory")
    step_s, twist = 1e-9 * step_ns, 2 * math.pi * fov_cm / shots
    top_speed = min(_GAMMA_HZ_PER_GAUSS * gradient, 1 / (fov_cm * step_s))
    radii, speed = [0.0], 0.0
    while radii[-1] < edge and len(radii) <= samples:
        angle = twist * radii[-1]
        stretch = 1 + angle**2
        if speed > top_speed / math.sqrt(stretch):
            speed = top_speed / math.sqrt(stretch)
        else:
            # |k''|² = (r'' − θ q)² + (θ r'' + 2 q)² with q = twist · r'², solved for r'' at the slew limit.
            q = twist * speed**2
            room = stretch * (_GAMMA_HZ_PER_GAUSS * slew) ** 2 - (q * (2 + angle**2)) ** 2
            speed += step_s * (math.sqrt(max(room, 0)) - angle * q) / stretch
        radii.append(radii[-1] + speed * step_s)
    radius = np.array(radii[:-1])
    k_per_m = -100 * radius * np.exp(1j * (twist * radius - 2 * np.pi * np.array(interleaf)[:, None] / shots))
    return np.asarray(np.stack([k_per_m.real, k_per_m.imag], axis=-1) * protocol.recon.fov_m)


def line(protocol: Protocol, readout: Readout) -> Real:
    """Return kx in cycles/FOV for every sample of a line, in time order."""
    crop = protocol.recon.fov_m[0] / protocol.encoded.fov_m[0]
    pixels, backward = protocol.encoded.matrix[0], bool(readout.flags & REVERSE)
    if protocol.description == EPI:
        return _trapezoid(protocol, readout) * (pixels * crop * (-1 if backward else 1))
    used = readout.samples - readout.discard_pre - readout.discard_post
    # Some converters leave the oversampling out of the encoded matrix. The echo may be asymmetric.
    oversampling = max(int(used / pixels + 0.76), 1)
    centre = readout.centre_sample or readout.discard_pre + used // 2
    index = np.arange(readout.samples)
    if backward:  # Flipped, it lies on the forward lines' points.
        index = readout.discard_pre + readout.samples - readout.discard_post - 1 - index
    return (index - centre) * (crop / oversampling)


def _trapezoid(protocol: Protocol, readout: Readout) -> Real:
    """Return the gradient's area from the lobe's middle, over the area that the centred ADC spans."""
    given: Mapping[str, float] = protocol.parameters
    up, flat, down = (max(given.get(name, 0), 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
    dwell = readout.dwell_us if readout.dwell_us > 0 else _need(protocol, "dwellTime")[0]
    used = readout.samples - readout.discard_pre - readout.discard_post
    if not up + flat + down:  # Without ramp sampling, Siemens' converter leaves all three out.
        flat = used * dwell
    if used * dwell > 1.02 * (up + flat + down):
        raise InputError(
            f"an EPI line lasts {used * dwell:.0f} µs, longer than the header's gradient lobe of "
            f"{up + flat + down:.0f} µs; check rampUpTime, flatTopTime and rampDownTime in the header"
        )
    edges = (up + flat + down - used * dwell) / 2 + (
        np.arange(readout.samples + 1) - readout.discard_pre
    ) * dwell
    rising, falling = np.clip(edges, 0, up), np.clip(edges - up - flat, 0, down)
    area = rising**2 / (2 * up or 1) + np.clip(edges - up, 0, flat) + falling - falling**2 / (2 * down or 1)
    spanned = area[readout.discard_pre + used] - area[readout.discard_pre]
    return np.asarray((area[1:] - (flat + (up + down) / 2) / 2) / spanned)


def from_side_file(array: Array, shots: int, lengths: tuple[int, ...]) -> Real:
    """Return a side file's array as [shot, sample, column], with one of these `lengths` of samples.

    It may be complex (kx + i·ky), have its axes in another order, or hold the shots end to end.
    """
    values = np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array
    values = values.squeeze()
    for samples in lengths:
        for order in ((0, 1, 2), (1, 0, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1)) if values.ndim == 3 else ():
            if values.transpose(order).shape[:2] == (shots, samples):
                return values.transpose(order).astype(np.float64)
        for flat in (values, values.T) if values.ndim == 2 else ():
            if len(flat) == shots * samples:
                return flat.reshape(shots, samples, -1).astype(np.float64)
    raise InputError(
        f"the trajectory file has shape {list(array.shape)}, but a frame has {shots} shots of {lengths[0]} "
        "samples; save it as [shot, sample, 2]"
    )
