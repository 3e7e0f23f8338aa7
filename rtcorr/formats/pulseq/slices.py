"""Where an excitation's slice lies, and how thick it is."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtcorr.formats.pulseq.events import Envelope, Gradient, passband
from rtcorr.formats.pulseq.excitations import Excitation
from rtcorr.formats.pulseq.file import SequenceFile
from rtcorr.formats.pulseq.text import GX
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits

_FARTHEST_M = 0.3
# A slice profile has so many points over so many metres, and its pulse so many times.
_POINTS, _SPAN_M, _TIMES = 1 << 17, 4.0, 1 << 15


class Slab(NamedTuple):
    """What a pulse excites along the slice axis."""

    offset_m: float
    thickness_m: float
    """At half height; 0 for a pulse that selects no slice."""
    bands: int


def slab_of(file: SequenceFile, normal: int, excitation: Excitation) -> Slab:
    """Return an excitation's slice. `normal` is the slice axis, as 0 to 2 for x to z."""
    pulse, hz_per_m = file.pulses[excitation.pulse], excitation.selection_hz_per_m[normal]
    slab = Slab(0.0, 0.0, 1)
    if excitation.steady and abs(hz_per_m) > 1:
        offset_m = round(float((pulse.frequency_hz + pulse.envelope.middle_hz) / hz_per_m), 5)
        slab = Slab(offset_m, pulse.envelope.bandwidth_hz / abs(hz_per_m), pulse.envelope.bands)
    elif gradient := file.gradients.get(file.blocks[excitation.block, GX + normal]):
        slab = _from_profile(pulse.envelope, pulse.start_s, pulse.frequency_hz, gradient)
    if slab.bands > 1:
        raise InputError(
            f"its pulses excite {slab.bands} slices at once, and multiband is not read from a sequence; "
            "convert the scan to MRD with a true header"
        )
    if not abs(slab.offset_m) < _FARTHEST_M:
        raise InputError(
            f"a pulse's frequency puts its slice {slab.offset_m:g} m off centre; check the sequence"
        )
    return slab


def half_of(file: SequenceFile, normal: int, excitation: Excitation) -> int:
    """Return 1 for a half pulse with a negative gradient. Its signal adds to that with a positive one."""
    pulse = file.pulses[excitation.pulse]
    ends_at_centre = pulse.end_s - pulse.centre_s < 0.2 * (pulse.end_s - pulse.start_s)
    return int(ends_at_centre and excitation.selection_hz_per_m[normal] < 0)


@lru_cache(limits.SLICES)
def _from_profile(envelope: Envelope, start_s: float, frequency_hz: float, gradient: Gradient) -> Slab:
    """Return the slab under a gradient that varies, as with a spectral-spatial or a VERSE pulse.

    At small flip angles the profile is the Fourier transform of the pulse along its path in kz (Pauly et
    al., JMR 81:43, 1989). Such a pulse is moved to its slice by the phase of its shape.
    """
    times_s = np.linspace(0, envelope.times_s[-1], _TIMES)
    signal = np.interp(times_s, envelope.times_s, envelope.signal)
    kz_per_m = gradient.moment(start_s + times_s)
    if np.ptp(kz_per_m) < 1 / _FARTHEST_M:
        return Slab(0.0, 0.0, 1)
    # Under a gradient that goes to and fro, the frequency chooses between water and fat, and not the slice.
    if np.abs(np.diff(kz_per_m)).sum() < 1.5 * np.ptp(kz_per_m):
        signal = signal * np.exp(2j * np.pi * frequency_hz * times_s)
    weights = np.zeros(_POINTS, np.complex128)
    np.add.at(weights, np.rint(kz_per_m * _SPAN_M).astype(np.int64) % _POINTS, signal)
    middle_m, width_m, bands = passband(weights, 1 / _SPAN_M)
    return Slab(round(middle_m, 4) + 0.0, width_m, bands)
