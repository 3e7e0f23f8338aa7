"""A scan of the simulated head, with its truth."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from rtcorr.formats.mrd_hdf5 import HEAD
from rtcorr.runtime.arrays import Array, Complex, Matrix, Real, pixel_offsets
from rtcorr.scan.readout import FIRST_IN_SLICE, LAST_IN_SLICE, Readout
from rtcorr.simulate import head, sequences
from rtcorr.simulate.sequences import Event
from rtcorr.simulate.signal import signal

Trajectory = Literal["spiral", "spiral-in", "spiral-in-out", "epi", "cartesian"]

_FINE = 2
_BOLD = 0.04
_TICK_S = 2.5e-3


@dataclass(frozen=True)
class Scanner:
    """A protocol, and the data that it gives. The object is summed on a grid twice as fine as the image."""

    trajectory: Trajectory = "spiral"
    matrix: Matrix = (64, 64)
    slices: int = 4
    repetitions: int = 20
    coils: int = 8
    shots: int = 1
    fov_m: tuple[float, float] = (0.22, 0.22)
    thickness_m: float = 0.004
    centre_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    """LPS."""
    directions: tuple[tuple[float, ...], ...] = ((1, 0, 0), (0, 1, 0), (0, 0, 1))
    """Read, phase and slice."""
    repetition_time_s: float = 2.0
    echo_times_s: tuple[float, ...] = (0.03,)
    readout_s: float = 0.02
    """Of a spiral."""
    gradient_delay_s: float = 1.5e-6
    """Of an EPI, as is `blips`: 1 for rising ky, or -1."""
    blips: int = 1
    field_scale: float = 1.0
    """1 for 3 T."""
    noise: float = 0.005
    """The standard deviation in the image, where white matter is 0.55."""
    block_s: float = 20.0
    """Rest and task take turns, for this long each."""
    seed: int = 0

    @cached_property
    def _events(self) -> list[Event]:
        if self.trajectory == "epi":
            return sequences.epi(
                self.matrix, self.shots, self.echo_times_s[0], self.gradient_delay_s, blips=self.blips
            )
        if self.trajectory == "cartesian":
            return sequences.cartesian(self.matrix, self.echo_times_s)
        return sequences.spiral(self.trajectory, self.matrix, self.shots, self.readout_s, self.echo_times_s)

    def _position_m(self, index: int) -> Real:
        offset_m = (index - (self.slices - 1) / 2) * self.thickness_m
        return np.asarray(np.add(self.centre_m, np.multiply(self.directions[2], offset_m)))

    def _offsets(self, fine: int) -> Real:
        return np.stack(np.meshgrid(*(pixel_offsets(fine * n) for n in self.matrix), indexing="ij"), axis=-1)

    def points_m(self, index: int, fine: int = 1) -> Real:
        """Return the LPS positions [x, y, 3] of a slice's pixels."""
        return np.asarray(
            self._position_m(index) + (self._offsets(fine) * self.fov_m) @ np.array(self.directions)[:2]
        )

    @property
    def affine(self) -> Real:
        """From the volumes' indices to RAS millimetres."""
        first = self.points_m(0)
        steps = [
            first[1, 0] - first[0, 0],
            first[0, 1] - first[0, 0],
            self._position_m(1) - self._position_m(0),
        ]
        return np.vstack([np.column_stack([*steps, first[0, 0]]) * [[-1e3], [-1e3], [1e3]], [0, 0, 0, 1]])

    @cached_property
    def _points(self) -> Real:
        return np.stack([self.points_m(index) for index in range(self.slices)], axis=2)

    def fieldmap_hz(self) -> Real:
        """Return the true Δf[x, y, slice]."""
        return self.field_scale * head.field_hz(self._points)

    def mask(self) -> Array:
        """Return where the head is."""
        return head.inside(self._points)

    def active(self) -> Array:
        """Return where the task raises the signal."""
        return head.active(self._points)

    def truth(self) -> Real:
        """Return the resting image that a scan of this resolution would give in a perfect field."""
        kx, ky = (np.fft.fftfreq(n, 1 / n) for n in self.matrix)
        disc = np.hypot(kx[:, None] / self.matrix[0], ky / self.matrix[1]) <= 0.5
        images = []
        for index in range(self.slices):
            spectrum = np.fft.fft2(np.fft.ifftshift(head.density(self.points_m(index, _FINE)))) / _FINE**2
            kept = spectrum[np.ix_(np.rint(kx).astype(int), np.rint(ky).astype(int))]
            images.append(
                np.fft.fftshift(np.fft.ifft2(kept * (disc if self.trajectory in sequences.SPIRALS else 1)))
            )
        return np.asarray(np.abs(np.stack(images, axis=-1)))

    def response(self) -> Real:
        """Return each repetition's BOLD response, from 0 to 1: the task's blocks, delayed and smoothed."""
        times_s = np.arange(0, self.repetitions * self.repetition_time_s + 1, 0.1)
        impulse = times_s[:300] ** 5 * np.exp(-times_s[:300])
        response = np.convolve(times_s // self.block_s % 2, impulse / (120 / 0.1))[: len(times_s)]
        return np.asarray(np.interp(np.arange(self.repetitions) * self.repetition_time_s, times_s, response))

    def _signals(self, index: int) -> tuple[Complex, Complex]:
        """Return a slice's samples at rest, and what full activation adds."""
        points = self.points_m(index, _FINE).reshape(-1, 3)
        values = head.sensitivities(points, self.coils) * head.density(points) / _FINE**2
        k, times_s = (np.concatenate([getattr(e, name) for e in self._events]) for name in ("k", "times_s"))
        where = (self._offsets(_FINE).reshape(-1, 2), self.field_scale * head.field_hz(points), k, times_s)
        missed = np.concatenate(
            [np.zeros(len(e.k)) if e.missed_kx is None else e.missed_kx for e in self._events]
        )
        turn = np.exp(-2j * np.pi * missed * (self._position_m(index) @ self.directions[0]) / self.fov_m[0])
        rest, task = (
            signal(np.asarray(v, np.complex64), *where) * turn
            for v in (values, _BOLD * values * head.active(points))
        )
        return rest.astype(np.complex64), task.astype(np.complex64)

    def blocks(self) -> Iterator[list[Readout]]:
        """Yield each slice of each repetition. Slices are interleaved, and numbered in the order of time."""
        order = [*range(0, self.slices, 2), *range(1, self.slices, 2)]
        signals = [self._signals(index) for index in order]
        random, count = np.random.default_rng(self.seed), 0
        sigma = np.float32(self.noise * np.sqrt(signals[0][0].shape[1] / len(self.echo_times_s)))
        cuts = np.cumsum([len(event.k) for event in self._events])[:-1]
        attached = self.trajectory in sequences.SPIRALS
        for repetition, response in enumerate(self.response().astype(np.float32)):
            for counter, (rest, task) in enumerate(signals):
                noise = random.standard_normal((self.coils, 2 * rest.shape[1]), np.float32).view(np.complex64)
                heads = self._heads(repetition, counter, order[counter], count)
                count += len(heads)
                yield [
                    Readout.from_parts(
                        own.tobytes(),
                        (event.k / self.matrix if attached else np.empty(0)).astype(np.float32).ravel(),
                        data.ravel().view(np.float32),
                    )
                    for own, event, data in zip(
                        heads,
                        self._events,
                        np.split(rest + response * task + sigma * noise, cuts, 1),
                        strict=True,
                    )
                ]

    def _heads(self, repetition: int, counter: int, index: int, count: int) -> Array:
        events = self._events
        heads = np.zeros(len(events), HEAD)
        heads["version"], heads["scan_counter"] = 1, count + 1 + np.arange(len(events))
        heads["acquisition_time_stamp"] = round(
            (repetition + counter / self.slices) * self.repetition_time_s / _TICK_S
        )
        heads["available_channels"] = heads["active_channels"] = self.coils
        heads["trajectory_dimensions"] = 2 * (self.trajectory in sequences.SPIRALS)
        heads["position"] = 1e3 * self._position_m(index)
        heads["read_dir"], heads["phase_dir"], heads["slice_dir"] = self.directions
        heads["number_of_samples"], heads["sample_time_us"] = len(events[0].k), 1e6 * events[0].dwell_s
        heads["center_sample"] = events[0].centre_sample
        heads["flags"] = [event.flags for event in events]
        heads["flags"][0] |= FIRST_IN_SLICE
        heads["flags"][-1] |= LAST_IN_SLICE
        counters = heads["idx"]
        counters["slice"], counters["repetition"] = counter, repetition
        for name, own in (("kspace_encode_step_1", "step"), ("contrast", "echo"), ("segment", "segment")):
            counters[name] = [getattr(event, own) for event in events]
        return heads

    @property
    def xml(self) -> str:
        """The MRD header."""
        (x, y), spiral = self.matrix, self.trajectory in sequences.SPIRALS

        def space(name: str, oversampling: int) -> str:
            sizes = (1e3 * self.fov_m[0] * oversampling, 1e3 * self.fov_m[1], 1e3 * self.thickness_m)
            matrix = _tag("matrixSize", x=x * oversampling, y=y, z=1)
            return _tag(name, matrix, _tag("fieldOfView_mm", **dict(zip("xyz", sizes, strict=True))))

        counts = {"kspace_encoding_step_1": self.shots if spiral else y, "slice": self.slices}
        counts |= {"contrast": len(self.echo_times_s), "repetition": self.repetitions}
        lobe = {
            "rampUpTime": sequences.RAMP_US,
            "flatTopTime": sequences.FLAT_US,
            "rampDownTime": sequences.RAMP_US,
        }
        lobe |= {"etl": y // self.shots, "numberOfNavigators": 3, "numSamples": 2 * x}
        lobe |= {"acqDelayTime": sequences.RAMP_US + (sequences.FLAT_US - sequences.ADC_US) // 2}
        description = _tag(
            "trajectoryDescription",
            _tag("identifier", "ConventionalEPI"),
            *(_tag("userParameterLong", name=name, value=value) for name, value in lobe.items()),
            _tag("userParameterDouble", name="dwellTime", value=sequences.ADC_US / (2 * x)),
        )
        encoding = _tag(
            "encoding",
            space("encodedSpace", 2 if self.trajectory == "cartesian" else 1),
            space("reconSpace", 1),
            _tag(
                "encodingLimits",
                *(_tag(c, minimum=0, maximum=n - 1, center=n // 2) for c, n in counts.items()),
            ),
            _tag("trajectory", "spiral" if spiral else self.trajectory),
            description * (self.trajectory == "epi"),
        )
        timing = [_tag("TR", 1e3 * self.repetition_time_s), *(_tag("TE", 1e3 * t) for t in self.echo_times_s)]
        return "\n".join(
            [
                '<?xml version="1.0"?>\n<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">',
                _tag("studyInformation", studyInstanceUID=f"2.25.{self.seed + 1}"),
                _tag(
                    "measurementInformation",
                    patientPosition="HFS",
                    protocolName=f"simulated {self.trajectory}",
                ),
                _tag("experimentalConditions", H1resonanceFrequency_Hz=123_250_017),
                encoding,
                _tag("sequenceParameters", *timing),
                "</ismrmrdHeader>\n",
            ]
        )


def _tag(tag: str, /, *contents: object, **children: object) -> str:
    inner = [f"{c:.9g}" if isinstance(c, float) else str(c) for c in contents]
    return f"<{tag}>{''.join(inner)}{''.join(_tag(name, value) for name, value in children.items())}</{tag}>"
