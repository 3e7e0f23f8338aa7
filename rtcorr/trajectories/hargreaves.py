"""The spiral that a header describes by its design parameters."""

import math

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import SPIRAL_DESCRIPTION, Protocol
from rtcorr.scan.readout import Readout
from rtcorr.trajectories.columns import FROM_HEADER
from rtcorr.trajectories.source import Coordinates, Evidence, Shots, by_step, described, kept_samples

_GAMMA_HZ_PER_GAUSS = 4258.0


def from_spiral_design(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return the spiral, which starts at the first kept sample. Samples past its end lie on the rewinder."""
    if evidence.protocol.description != SPIRAL_DESCRIPTION:
        return None
    shots, first = by_step(readouts), min(readout.step for readout in readouts)
    kept, total = kept_samples(shots)
    k = spiral(evidence.protocol, [shot[0].step - first for shot in shots], total - kept[0])
    end = kept[0] + k.shape[1]
    return Shots(shots, Coordinates(k[:, kept[kept < end] - kept[0]].reshape(-1, 2), FROM_HEADER), end)


def spiral(protocol: Protocol, interleaf: list[int], samples: int) -> Real:
    """Return Hargreaves' spiral as Siemens' MRD converter attaches it: [shot, sample, 2], in cycles/FOV.

    The radius r accelerates as fast as the slew rate allows, until the amplitude limits it, and the
    angle is ``2π r FOV / interleaves``. The design's own steps are kept, since the scanner played them.
    There are fewer samples than asked for if the spiral ends sooner.
    """
    names = ("MaxGradient_G_per_cm", "MaxSlewRate_G_per_cm_per_s", "FOVCoeff_1_cm", "krmax_per_cm")
    gradient, slew, fov_cm, edge = described(protocol, *names)
    shots, step_ns = described(protocol, "interleaves", "SamplingTime_ns")
    if protocol.parameters.get("fov_coefficients", 1) != 1:
        raise InputError("a described spiral of variable density is not supported; give it with --trajectory")
    if not (0.1 <= fov_cm <= 1000 and shots >= 1 and step_ns >= 1):
        raise InputError(
            f"the header describes a spiral of {shots:g} interleaves with a FOV of {fov_cm:g} cm, sampled "
            f"every {step_ns:g} ns, which no scanner plays; correct that, or give --trajectory"
        )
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
