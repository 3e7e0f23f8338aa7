"""The trajectory and the higher orders that a field camera measured, in a probe file or in the readouts."""

from typing import NamedTuple

import numpy as np

from rtcorr.runtime.arrays import Int, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.geometry import Warn, directions, slice_affine, to_device
from rtcorr.scan.readout import FrameKey, Readout
from rtcorr.trajectories.columns import MEASURED
from rtcorr.trajectories.probes import terms_of
from rtcorr.trajectories.source import Coordinates, Evidence, Shots, by_step

# The RMS distance between the two trajectories, against the nominal one's RMS.
_SUSPECT, _WRONG = 0.1, 0.5


class Measured(NamedTuple):
    """The fields on a frame's samples."""

    coefficients: Real
    """Shape (sample, term), as `rtcorr.Harmonics` takes them."""
    from_lps: Real
    """The rotation to the axes that they are in."""


def from_probes_alone(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return shots with no nominal k, for which the probe file's will stand."""
    samples = sum(readout.kept_count for readout in readouts)
    nominal = Coordinates(np.zeros((samples, 2)), MEASURED)
    return Shots(by_step(readouts), nominal) if evidence.dynamics else None


def _axes(readout: Readout, evidence: Evidence) -> tuple[Real, Real]:
    """Return the rotation from LPS to the coefficients' axes, and the read and phase directions in those."""
    dynamics, protocol = evidence.dynamics, evidence.protocol
    from_lps = np.eye(3) if dynamics and not dynamics.device_frame else to_device(protocol)
    return from_lps, directions(slice_affine(readout, protocol, evidence.warn))[:2] @ from_lps.T


def first_order(coefficients: Real, readout: Readout, evidence: Evidence) -> Real:
    """Return the trajectory of coefficients[sample, term] in a readout's slice, in cycles/FOV."""
    k_rad_per_m = coefficients[:, 1:4] @ _axes(readout, evidence)[1].T
    return np.asarray(k_rad_per_m * evidence.protocol.recon.fov_m / (-2 * np.pi))


def measured_fields(shots: Shots, times_s: Real, starts: Int, frame: int, evidence: Evidence) -> Measured:
    """Return the fields on samples whose excitations begin at `starts`, from a probe file's `frame`."""
    first, order, coefficients = shots.readouts[0], evidence.probe_order, shots.coordinates.harmonics
    from_lps, in_plane = _axes(first, evidence)
    nominal_per_m = shots.coordinates.k / evidence.protocol.recon.fov_m @ in_plane
    if evidence.dynamics:
        discarded_s = 1e-6 * first.dwell_us * first.discard_pre
        since_s = [own - own[0] + discarded_s for own in np.split(times_s, starts[1:])]
        coefficients = evidence.dynamics.at(frame, since_s, nominal_per_m[starts])
    assert coefficients is not None
    if np.isnan(coefficients[0, 1]):
        coefficients[:, 1:4] = -2 * np.pi * nominal_per_m
    if order and coefficients.shape[-1] < terms_of(order):
        raise InputError(f"the measured fields stop short of order {order}; lower --probe-order")
    # The concomitant terms count as third order.
    return Measured(coefficients[:, : terms_of(order)] if order in (1, 2) else coefficients, from_lps)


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


def probe_frame(key: FrameKey, place: int, evidence: Evidence) -> int:
    """Return a frame's index in the probe file. `place` is its slice's, in the order of acquisition."""
    protocol, dynamics = evidence.protocol, evidence.dynamics
    if dynamics is None or (count := len(dynamics.coefficients)) == 1:
        return 0
    repetition, echo = key.repetition - protocol.first("repetition"), key.echo - protocol.first("contrast")
    repetitions, slices, echoes = (protocol.declared(n) or 1 for n in ("repetition", "slice", "contrast"))
    counts = {"repetition": repetitions, "slice": slices, "frame": repetitions * slices * echoes}
    frame = (repetition * slices + place) * echoes + echo
    indices = {"repetition": repetition, "slice": place, "frame": frame}
    if dynamics.counts != "auto":
        return indices[dynamics.counts]
    fitting = [name for name in counts if counts[name] == count]
    if not fitting or repetitions == slices == count:
        raise InputError(
            f"the probe data have {count} frames, and the header declares {repetitions} repetitions of "
            f"{slices} slices; say what they count with --probe-frames"
        )
    return indices[fitting[0]]
