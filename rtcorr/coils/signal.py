"""How strong a frame is, and what it lacks against another of its slice."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from rtcorr.fourier.sampling import Sampling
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
    energies: Real
    """Shape (coil,)."""
    sampling: Sampling

    @staticmethod
    def of(data: Complex, sampling: Sampling) -> "Signal":
        """Measure data[coil, sample]."""
        floats = np.ascontiguousarray(data).view(np.float32)
        largest = np.zeros(floats.shape[1], np.int32)
        _keep_largest(floats.view(np.int32), largest)
        with np.errstate(over="ignore", invalid="ignore"):
            peaks = np.maximum(largest[::2], largest[1::2]).view(np.float32) ** 2
            return Signal(peaks, np.vecdot(floats, floats).astype(np.float64), sampling)

    @property
    def usable(self) -> bool:
        return bool(0 < self.energies.sum() < np.inf)

    def fault(self, good: "Signal", limits: Limits = FAULTY) -> str | None:
        """Return what is wrong with this frame, if `good` is a good one of its slice."""
        if not np.isfinite(self.energies).all():
            return None  # The plan reports that.
        ratios = np.sort((self.energies + 1e-30) / (good.energies + 1e-30))
        if not 1 / limits.signal < (usual := ratios[len(ratios) // 2]) < limits.signal:
            return "has far more or less signal than the slice's first good frame; check the RF"
        if damage := self._damage(good, limits):
            return damage
        if ratios[0] < usual / limits.coil or ratios[-1] > usual * limits.coil:
            return (
                "has coils whose signal has changed so much that the coil weights no longer fit; check the "
                "coil's plugs and the head's position, and start a new run"
            )
        return None

    def beats(self, other: "Signal", limits: Limits) -> bool:
        """Return whether this frame has what the other lacks, and is undamaged itself."""
        ratios = np.sort((self.energies + 1e-30) / (other.energies + 1e-30))
        if not 1 / limits.signal < (usual := ratios[len(ratios) // 2]) < limits.signal:
            return bool(usual > 1)
        if self._damage(other, limits):
            return False
        return bool(other._damage(self, limits) or ratios[-1] > usual * limits.coil)

    def _damage(self, good: "Signal", limits: Limits) -> str | None:
        """A spike is brief. It stands above the good frame, or is the frame's peak though far from k = 0."""
        rings, top = _rings(self.sampling), self.peaks.argmax()
        high = np.flatnonzero(self.peaks > limits.spike * good._ceiling.take(rings, mode="clip"))
        above = 0 < len(high) < len(rings) / 10 and np.any(self.peaks[high] > 4 * self._beside(high))
        # The field's slope can move an EPI's echo by many lines.
        far = (abs(self.sampling.k[top, 0]) if self.sampling.lines else rings[top]) > 2 * _WANDER
        if above or (
            far and self.peaks[top] > FAULTY.spike * max(*self._beside(np.array([top])), self.peaks.mean())
        ):
            return "has a spike; look for a loose coil plug, or metal that vibrates"
        if self._zeros > 2 * good._zeros + _FEWEST_ZEROS:
            return "has readouts that are all zeros; check the converter"
        return None

    def _beside(self, samples: Int) -> Real:
        before, after = (self.peaks.take(samples + n, mode="clip") for n in (-_BRIEF, _BRIEF))
        return np.asarray(np.maximum(before, after))

    @cached_property
    def _zeros(self) -> int:
        return len(self.peaks) - int(np.count_nonzero(self.peaks))

    @cached_property
    def _ceiling(self) -> Real:
        """By ring: the most power there or further out, allowing for an echo that wanders."""
        ceiling = np.zeros((rings := _rings(self.sampling)).max() + 1, np.float32)
        np.maximum.at(ceiling, rings, self.peaks)
        ceiling = np.maximum.accumulate(ceiling[::-1])[::-1]
        return np.concatenate([np.full(_WANDER, ceiling[0]), ceiling])


@lru_cache(64)
def _rings(sampling: Sampling) -> Int:
    """Return each sample's |k| in whole cycles/FOV."""
    return np.asarray(np.hypot(*sampling.k.T), np.intp)


@kernel
def _keep_largest(bits: Int, out: Int) -> None:
    """Without their signs, floats' bits are in the order of their sizes, and integers compare faster."""
    for n in range(len(bits)):
        row = bits[n]
        for i in range(len(out)):
            out[i] = max(out[i], np.int32(row[i] & 0x7FFFFFFF))


def warm_up() -> None:
    """Load the kernel, for samples that may be written to and for those that may not."""
    for bits in (np.zeros((1, 2), np.int32), np.frombuffer(bytes(8), np.int32)[None]):
        _keep_largest(bits, np.zeros(2, np.int32))
