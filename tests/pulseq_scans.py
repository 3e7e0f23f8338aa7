"""Sequences written with pypulseq, and the raw data that a Siemens scanner would make of them.

The signal is a direct sum over pypulseq's own k-space, in the scanner's physical axes.
"""

import numpy as np
import pypulseq as pp

from rtcorr.formats.mrd_stream import write_stream
from rtcorr.scan.head import HEAD
from rtcorr.scan.readout import Readout

N, FOV_M, THICKNESS_M = 24, 0.24, 0.004
SYSTEM = pp.Opts(max_grad=80, grad_unit="mT/m", max_slew=2000, slew_unit="T/m/s")
# Of a transverse slice, in LPS: read, phase and slice. The sequence's x, y and z run against them.
DIRECTIONS = np.array([[-1.0, 0, 0], [0, 1, 0], [0, 0, 1]])


def label(name, value):
    return pp.make_label(name, "SET", value)


def trap(axis, area):
    return pp.make_trapezoid(axis, area=area or 1e-9, duration=4e-4, system=SYSTEM)


class Writer:
    """Adds excitations and readouts to a sequence."""

    def __init__(self):
        self.seq = pp.Sequence(SYSTEM)
        self.seq.set_definition("FOV", [FOV_M, FOV_M, THICKNESS_M])
        self.add, self.offsets_m = self.seq.add_block, []
        self._rf, self._gz, self._rephaser = pp.make_sinc_pulse(
            np.pi / 6,
            duration=4e-4,
            slice_thickness=THICKNESS_M,
            return_gz=True,
            use="excitation",
            system=SYSTEM,
        )

    def excite(self, offset_m=0.0, wait_s=2e-3, **labels):
        self._rf.freq_offset = self._gz.amplitude * offset_m
        self.add(pp.make_delay(0.02), *(label(*one) for one in labels.items()))
        self.add(self._rf, self._gz)
        self.add(self._rephaser, pp.make_delay(wait_s))
        self.offsets_m.append(offset_m)
        self._k = np.zeros(2)

    def refocus(self):
        self.add(pp.make_block_pulse(np.pi, duration=2e-4, use="refocusing", system=SYSTEM))
        self._k = -self._k

    def move(self, k, axes="xy"):
        """Go to k in cycles/FOV."""
        if np.abs(step := (k - self._k) / FOV_M).max() > 1e-6:
            self.add(trap(axes[0], step[0]), trap(axes[1], step[1]))
        self._k = np.array(k, float)

    def line(self, ky, sign=1, axes="xy", **labels):
        gradient = pp.make_trapezoid(axes[0], flat_area=sign * N / FOV_M, flat_time=N * 2e-5, system=SYSTEM)
        self.move((-gradient.area * FOV_M / 2, ky), axes)
        adc = pp.make_adc(N, dwell=2e-5, delay=gradient.rise_time)
        self.add(gradient, adc, *(label(*one) for one in labels.items()))
        self._k[0] *= -1

    def epi(self, lines=range(-N // 2, N // 2), navigators=0, axes="xy"):
        for n, ky in enumerate([0] * navigators + list(lines)):
            self.line(ky, (-1) ** n, axes)

    def path(self, k, blocks=1):
        """Read along k = kx + i·ky, given every 10 µs, in so many ADC blocks."""
        self.move((k[0].real, k[0].imag))
        waveform = np.diff(k) / FOV_M / 1e-5
        pieces = np.split(waveform, blocks)
        edges = [0, *((a[-1] + b[0]) / 2 for a, b in zip(pieces, pieces[1:], strict=False)), 0]  # noqa: RUF007
        for piece, first, last in zip(pieces, edges, edges[1:], strict=False):
            events = [
                pp.make_arbitrary_grad(axis, part(piece), first=part(first), last=part(last), system=SYSTEM)
                for axis, part in (("x", np.real), ("y", np.imag))
            ]
            self.add(*events, pp.make_adc(len(piece), dwell=1e-5))
        self._k = np.array([k[-1].real, k[-1].imag])

    def write(self, path):
        self.seq.write(str(path), check_timing=False)
        return path


def spiral(shots=1, angle=0.0, points=1200):
    """One interleaf, which starts and ends at rest. The turns are close, so that the corners do not alias."""
    radius = np.sin(np.linspace(0, np.pi / 2, points // shots + 1)) ** 2
    return N / 2 * radius * np.exp(1j * (1.5 * np.pi * N / shots * radius + angle))


def head(lps_m):
    """An object with no symmetry, which differs from slice to slice."""
    left, back, up = np.moveaxis(lps_m, -1, 0)
    blobs = ((0, 0, 0.04, 1), (0.05, 0.01, 0.015, 1), (-0.01, -0.055, 0.015, 1.5 + 100 * up))
    return sum(a * np.exp(-((left - x) ** 2 + (back - y) ** 2) / (2 * s**2)) for x, y, s, a in blobs)


def field_hz(lps_m):
    return 30 + 150 * lps_m[..., 0] - 100 * lps_m[..., 1]


def header(name="pulseq", vendor="SIEMENS", **texts):
    """The converter's, whose encoding and timing are placeholders."""
    space = "<matrixSize><x>64</x><y>64</y><z>2</z></matrixSize>"
    space += "<fieldOfView_mm><x>240</x><y>240</y><z>5</z></fieldOfView_mm>"
    strings = "".join(
        f"<userParameterString><name>{key}</name><value>{text}</value></userParameterString>"
        for key, text in texts.items()
    )
    return f"""<?xml version="1.0"?><ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<measurementInformation><patientPosition>HFS</patientPosition><protocolName>{name}</protocolName>
</measurementInformation><acquisitionSystemInformation><systemVendor>{vendor}</systemVendor>
</acquisitionSystemInformation><experimentalConditions><H1resonanceFrequency_Hz>123200000
</H1resonanceFrequency_Hz></experimentalConditions><encoding><encodedSpace>{space}</encodedSpace>
<reconSpace>{space}</reconSpace><encodingLimits><kspace_encoding_step_1><minimum>0</minimum>
<maximum>63</maximum><center>32</center></kspace_encoding_step_1></encodingLimits>
<trajectory>cartesian</trajectory></encoding><sequenceParameters><TR>100</TR><TE>10</TE>
</sequenceParameters><userParameters>{strings}</userParameters></ismrmrdHeader>"""


def readouts(writer, *, field=False, split=1, rounds=1, coils=1, x_sign=-1):
    """Return what the scanner stores: no trajectory, no flags, one position, and a running line counter."""
    k, _, excited_s, refocused_s, times_s = writer.seq.calculate_kspace()
    which = np.maximum(np.searchsorted(excited_s, times_s) - 1, 0)
    dephased_s = times_s - np.asarray(excited_s)[which]
    for pulse_s in refocused_s:
        after = (times_s > pulse_s) & (which == np.searchsorted(excited_s, pulse_s) - 1)
        dephased_s[after] -= 2 * (dephased_s[after] - (times_s[after] - pulse_s))
    axes, steps_m = DIRECTIONS * [[x_sign], [-1], [-1]], (np.arange(N) - N // 2) * FOV_M / N
    plane = np.stack(np.meshgrid(steps_m, steps_m), -1).reshape(-1, 2)
    signal = np.empty((coils, len(times_s)), np.complex64)
    for offset_m in set(writer.offsets_m):
        own = np.asarray(writer.offsets_m)[which] == offset_m
        lps_m = plane @ DIRECTIONS[:2] + offset_m * axes[2]
        turns = (
            plane @ DIRECTIONS[:2] @ axes.T @ k[:, own] + np.outer(field * field_hz(lps_m), dephased_s[own])
        ).astype("f")
        angles = 2 * np.pi * np.arange(coils)[:, None] / coils
        shading = np.exp(
            (6 + 6j) * (coils > 1) * (np.cos(angles) * lps_m[:, 0] + np.sin(angles) * lps_m[:, 1])
        )
        shading /= np.linalg.norm(shading, axis=0)
        # A stronger field advances the phase of Siemens' samples.
        signal[:, own] = (shading * head(lps_m)) @ (
            np.cos(2 * np.pi * turns) + 1j * np.sin(2 * np.pi * turns)
        )
    sizes = [
        int(writer.seq.adc_library.data[ids[5]][0]) for ids in writer.seq.block_events.values() if ids[5]
    ]
    pieces = [p for adc in np.split(signal, np.cumsum(sizes)[:-1], 1) for p in np.split(adc, split, 1)]
    found = []
    for number, piece in enumerate(pieces * rounds):
        one = np.zeros(1, HEAD)
        one["version"], one["scan_counter"], one["sample_time_us"] = 1, number + 1, 7.8
        one["active_channels"], one["number_of_samples"] = piece.shape
        one["read_dir"], one["phase_dir"], one["slice_dir"] = DIRECTIONS
        one["idx"]["repetition"], one["idx"]["kspace_encode_step_1"] = divmod(number, len(pieces))
        floats = np.ascontiguousarray(piece).view(np.float32).ravel()
        found.append(Readout.from_parts(one.tobytes(), np.empty(0, np.float32), floats))
    return found


def write_scan(writer, path, xml=None, **how):
    """Write the raw data, and the sequence beside them."""
    writer.write(path.with_suffix(".seq"))
    write_stream(path, xml or header(), [readouts(writer, **how)])
    return path


def lps_of(shape, affine):
    """Return where a NIfTI's voxels lie, in metres."""
    ras_mm = np.moveaxis(np.indices(shape[:3]), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    return ras_mm * [-1e-3, -1e-3, 1e-3]


def error(values, affine):
    """Return the largest error of any image in values[x, y, slice, volume], against the object there."""
    truth = head(lps_of(values.shape, affine))[..., None]
    values = np.abs(values).reshape(*truth.shape[:3], -1)
    values = values * np.sum(values * truth) / np.sum(values**2)
    return float(np.sqrt(np.sum((values - truth) ** 2, axis=(0, 1)) / np.sum(truth**2, axis=(0, 1))).max())
