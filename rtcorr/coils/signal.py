"""How strong a frame is, and what it lacks against another of its slice."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rtcorr.fourier.buffers import read_only
from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime import simd
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.jit import kernel

# In cycles/FOV: how far motion may move an echo through k-space.
_WANDER = 3
# A spike lasts no longer than this many samples to either side.
_BRIEF = 4
_FEWEST_ZEROS = 8


@dataclass(frozen=True, slots=True)
class Limits:
    """Ratios of power: of a spike, of the whole signal, and of one coil against the others."""

    spike: float
    signal: float
    coil: float


FAULTY = Limits(25, 50, 10)
"""Motion, activation and the approach to the steady state stay well below these."""


@dataclass(frozen=True, eq=False)
class Signal:
    """It does not depend on phases, or on the angle of the interleaves."""

    peaks: Real
    """Shape (sample,): the largest square of any coil's real or imaginary part."""
    zeros: int
    """How many of those are 0."""
    energies: Real
    """Shape (coil,)."""
    total: float
    """Their sum."""
    sampling: Sampling

    @staticmethod
    def of(data: Complex, sampling: Sampling) -> "Signal":
        """Measure data[coil, sample]."""
        return Signal(*_measure(read_only(np.ascontiguousarray(data))), sampling)

    @property
    def usable(self) -> bool:
        return 0 < self.total < np.inf

    def fault(self, good: "Signal") -> str | None:
        """Return what is wrong with this frame, if `good` is a good one of its slice."""
        if not self.total < np.inf:
            return None  # The plan reports that.
        least, usual, most = self._coil_ratios(good)
        if not 1 / FAULTY.signal < usual < FAULTY.signal:
            return "has far more or less signal than the slice's first good frame; check the RF"
        if damage := self._damage(good, FAULTY):
            return damage
        if least < usual / FAULTY.coil or most > usual * FAULTY.coil:
            return (
                "has coils whose signal has changed so much that the coil weights no longer fit; check the "
                "coil's plugs and the head's position, and start a new run"
            )
        return None

    def beats(self, other: "Signal", limits: Limits) -> bool:
        """Return whether this frame has what the other lacks, and is undamaged itself."""
        _, usual, most = self._coil_ratios(other)
        if not 1 / limits.signal < usual < limits.signal:
            return usual > 1
        if self._damage(other, limits):
            return False
        return bool(other._damage(self, limits) or most > usual * limits.coil)

    def _coil_ratios(self, other: "Signal") -> tuple[float, float, float]:
        """Return the least, the median and the greatest ratio of a coil's energy to that in another frame."""
        ratios = sorted(((self.energies + 1e-30) / (other.energies + 1e-30)).tolist())
        return ratios[0], ratios[len(ratios) // 2], ratios[-1]

    def _damage(self, good: "Signal", limits: Limits) -> str | None:
        """A spike is brief. It stands above the good frame, or is the frame's peak though far from k = 0."""
        peaks, rings, top = self.peaks, _rings(self.sampling), int(self.peaks.argmax())
        # The field's slope can move an EPI's echo by many lines.
        far = (abs(self.sampling.k[top, 0]) if self.sampling.lines else rings[top]) > 2 * _WANDER
        if _briefly_above(peaks, rings, good._ceiling, float(limits.spike)) or (
            far and peaks[top] > FAULTY.spike * max(_beside(peaks, top), peaks.mean())
        ):
            return "has a spike; look for a loose coil plug, or metal that vibrates"
        if self.zeros > 2 * good.zeros + _FEWEST_ZEROS:
            return "has readouts that are all zeros; check the converter"
        return None

    @cached_property
    def _ceiling(self) -> Real:
        """By ring: the most power there or further out, allowing for an echo that wanders."""
        ceiling = np.zeros((rings := _rings(self.sampling)).max() + 1, np.float32)
        # A cached kernel's arrays carry a copy of their dtype, with which `at` is ten times slower.
        np.maximum.at(ceiling, rings, self.peaks.view(np.float32))
        ceiling = np.maximum.accumulate(ceiling[::-1])[::-1]
        return np.concatenate([np.full(_WANDER, ceiling[0]), ceiling])


@lru_cache(64)
def _rings(sampling: Sampling) -> Int:
    """Return each sample's |k| in whole cycles/FOV."""
    return np.asarray(np.hypot(*sampling.k.T), np.intp)


@kernel
def _measure(data: Complex) -> tuple[Real, int, Real, float]:
    """Return the fields of a `Signal`, from one pass over data[coil, sample]."""
    coils, samples = data.shape
    whole = samples - samples % simd.LANES
    # These hold the squares of the real and of the imaginary parts side by side.
    largest, sums = np.zeros(samples, np.complex64), np.zeros(coils, np.complex64)
    for coil in range(coils):
        total = simd.repeat_complex(sums, coil)
        for i in range(0, whole, simd.LANES):
            values = simd.load(data, coil * samples + i)
            squares = simd.scale(values, values)
            simd.store(largest, i, simd.maximum(squares, simd.load(largest, i)))
            total = simd.add(total, squares)
        simd.add_total(sums, coil, total)
        for i in range(whole, samples):
            real, imaginary = data[coil, i].real ** 2, data[coil, i].imag ** 2
            largest[i] = max(largest[i].real, real, imaginary)
            sums[coil] += real + imaginary
    # As loops, since NumPy's functions take a second to compile.
    peaks, zeros, energies, energy = np.empty(samples, np.float32), 0, np.empty(coils), 0.0
    for i in range(samples):
        peaks[i] = max(largest[i].real, largest[i].imag)
        zeros += peaks[i] == 0
    for coil in range(coils):
        energies[coil] = np.float64(sums[coil].real) + sums[coil].imag
        energy += energies[coil]
    return peaks, zeros, energies, energy


@kernel
def _briefly_above(peaks: Real, rings: Int, ceiling: Real, factor: float) -> bool:
    """Return whether under a tenth of the peaks pass `factor` times their ring's ceiling, and one briefly."""
    high, brief = 0, False
    for i in range(len(peaks)):
        if peaks[i] > factor * ceiling[min(rings[i], len(ceiling) - 1)]:
            high += 1
            brief |= peaks[i] > 4 * _beside(peaks, i)
    return brief and high < len(peaks) / 10


@kernel
def _beside(peaks: Real, sample: int) -> float:
    return float(max(peaks[max(sample - _BRIEF, 0)], peaks[min(sample + _BRIEF, len(peaks) - 1)]))


def warm_up() -> None:
    """Load the kernels."""
    peaks = _measure(np.frombuffer(bytes(8), np.complex64)[None])[0]
    _briefly_above(peaks, np.zeros(1, np.intp), peaks, _beside(peaks, 0))
