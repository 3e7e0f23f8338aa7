"""The lines of a Cartesian scan or an EPI, from the header and the readouts' counters."""

from collections.abc import Mapping

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.protocol import EPI_DESCRIPTION, Protocol
from rtcorr.scan.readout import REVERSE, Readout
from rtcorr.trajectories.columns import FROM_HEADER
from rtcorr.trajectories.source import Coordinates, Evidence, Shots, declares_epi, described


def from_header_lines(readouts: list[Readout], evidence: Evidence) -> Shots | None:
    """Return each readout as one line along kx."""
    protocol = evidence.protocol
    if protocol.trajectory != "cartesian" and not declares_epi(readouts, protocol):
        return None
    steps = np.array([readout.step for readout in readouts]) - centre_line(readouts, evidence)[0]
    ky = steps * (protocol.recon.fov_m[1] / protocol.encoded.fov_m[1])
    forward = next((readout for readout in readouts if not readout.flags & REVERSE), readouts[0])
    kx = [_line(protocol, centred_like(forward, readout))[readout.kept] for readout in readouts]
    k = np.column_stack([np.concatenate(kx), np.repeat(ky, [len(line) for line in kx])])
    return Shots([[readout] for readout in readouts], Coordinates(k, FROM_HEADER))


def centre_line(readouts: list[Readout], evidence: Evidence) -> tuple[int, str]:
    """Return the number of the line with ky = 0, and what says so."""
    protocol, steps = evidence.protocol, [readout.step for readout in readouts]
    first, last = min(steps), max(steps)
    if evidence.options.centre_line is not None and not readouts[0].encoding_space:
        if not first <= evidence.options.centre_line <= last:
            raise InputError(f"the lines run from {first} to {last}; give one of them as --centre-line")
        return evidence.options.centre_line, "the settings"
    # With partial Fourier, Siemens' converter declares the centre that a full scan would have.
    if protocol.siemens and first < readouts[0].centre_line < last:
        return readouts[0].centre_line, "the scanner"
    declared = protocol.counters.get("kspace_encoding_step_1")
    if declared and declared.centre is not None:
        # The header may count from another start.
        centre = declared.centre + (first - declared.minimum if last - first + 1 == declared.count else 0)
        if first < centre < last:
            return centre, "the header"
    return (first + last + 1) // 2, "the middle of the lines"


def centred_like(forward: Readout, line: Readout) -> Readout:
    """Return a line whose ``center_sample`` counts along rising kx, as that of a `forward` line does.

    Some converters count a reversed line's in the order it is stored. It is then nearer to the mirror
    image of the forward line's than to that itself.
    """
    if not (line.flags & ~forward.flags & REVERSE and line.centre_sample and forward.centre_sample):
        return line
    mirrored = line.kept.start + line.kept.stop - 1 - line.centre_sample
    wanted = forward.centre_sample - forward.discard_pre + line.discard_pre
    as_stored = abs(mirrored - wanted) < abs(line.centre_sample - wanted)
    return line._replace(centre_sample=mirrored) if as_stored else line


def _line(protocol: Protocol, readout: Readout) -> Real:
    """Return kx in cycles/FOV for every sample of a line, in time order."""
    crop = protocol.recon.fov_m[0] / protocol.encoded.fov_m[0]
    pixels, backward = protocol.encoded.matrix[0], bool(readout.flags & REVERSE)
    if protocol.description == EPI_DESCRIPTION:
        return _trapezoid(protocol, readout) * (pixels * crop * (-1 if backward else 1))
    used = readout.kept_count
    # Some converters leave the oversampling out of the encoded matrix. The echo may be asymmetric.
    oversampling = max(int(used / pixels + 0.76), 1)
    centre = readout.centre_sample or readout.discard_pre + used // 2
    index = np.arange(readout.samples)
    if backward:  # Flipped, it lies on the forward lines' points.
        index = readout.kept.start + readout.kept.stop - 1 - index
    return (index - centre) * (crop / oversampling)


def _trapezoid(protocol: Protocol, readout: Readout) -> Real:
    """Return the gradient's area from the lobe's middle, over the area that the centred ADC spans."""
    given: Mapping[str, float] = protocol.parameters
    up, flat, down = (max(given.get(name, 0), 0) for name in ("rampUpTime", "flatTopTime", "rampDownTime"))
    dwell = readout.dwell_us if readout.dwell_us > 0 else described(protocol, "dwellTime")[0]
    used = readout.kept_count
    if not up + flat + down:  # Without ramp sampling, Siemens' converter leaves all three out.
        flat = used * dwell
    if used * dwell > 1.02 * (up + flat + down):
        raise InputError(
            f"an EPI line lasts {used * dwell:.0f} µs, longer than the header's gradient lobe of "
            f"{up + flat + down:.0f} µs; check rampUpTime, flatTopTime and rampDownTime in the header"
        )
    first = (up + flat + down - used * dwell) / 2
    edges = first + (np.arange(readout.samples + 1) - readout.discard_pre) * dwell
    rising, falling = np.clip(edges, 0, up), np.clip(edges - up - flat, 0, down)
    area = rising**2 / (2 * up or 1) + np.clip(edges - up, 0, flat) + falling - falling**2 / (2 * down or 1)
    spanned = area[readout.discard_pre + used] - area[readout.discard_pre]
    return np.asarray((area[1:] - (flat + (up + down) / 2) / 2) / spanned)
