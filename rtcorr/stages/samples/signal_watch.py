"""Noticing spikes, lost signal and dead coils, by holding each frame against the one that was learnt from."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rtcorr.fields.effect import SliceInfo
from rtcorr.fourier.sampling import Sampling
from rtcorr.runtime.arrays import Complex, Int, Real
from rtcorr.runtime.jit import kernel
from rtcorr.stages.stage import Samples

# All three are ratios of power. Motion, activation and the approach to the steady state stay well below them.
_SPIKE, _LOST, _DEAD = 25.0, 50.0, 10.0
# In cycles/FOV: how far motion may move an echo through k-space.
_WANDER = 3
# A spike lasts no longer than this many samples to either side.
_BRIEF = 4


@dataclass(frozen=True, eq=False)
class Signal:
    """How strong a frame is. It does not depend on phases, or on the angle of the interleaves."""

    peaks: Real
    """Shape (sample,): the largest square of any coil's real or imaginary part."""
    sampling: Sampling
    energies: Real
    """Shape (coil,)."""

    @staticmethod
    def of(data: Complex, sampling: Sampling) -> "Signal":
        """Measure data[coil, sample]."""
        floats = np.ascontiguousarray(data).view(np.float32)
        squares = np.zeros(floats.shape[1], np.float32)
        _keep_largest_squares(floats, squares)
        return Signal(np.maximum(squares[::2], squares[1::2]), sampling, np.vecdot(floats, floats))

    @property
    def rings(self) -> Int:
        """Shape (sample,): |k| in whole cycles/FOV."""
        return _rings(self.sampling)

    @cached_property
    def _ceiling(self) -> Real:
        """By ring: the most power there or further out, allowing for an echo that wanders."""
        ceiling = np.zeros(self.rings.max() + 1, np.float32)
        np.maximum.at(ceiling, self.rings, self.peaks)
        ceiling = np.maximum.accumulate(ceiling[::-1])[::-1]
        return np.concatenate([np.full(_WANDER, ceiling[0]), ceiling])

    def fault(self, first: "Signal") -> str | None:
        """Return what is wrong with this frame, if `first` is a good one of its slice."""
        if not (np.isfinite(self.energies).all() and np.isfinite(first.energies).all()):
            return None  # The plan reports that.
        ratios = np.sort((self.energies + 1e-30) / (first.energies + 1e-30))
        usual = ratios[len(ratios) // 2]
        if self._has_spike(first._ceiling.take(self.rings, mode="clip")):
            return "has a spike; look for a loose coil plug, or metal that vibrates"
        if not 1 / _LOST < usual < _LOST:
            return "has far more or less signal than the slice's first good frame; check the RF"
        if ratios[0] < usual / _DEAD or ratios[-1] > usual * _DEAD:
            return (
                "has coils whose signal has changed so much that the coil weights no longer fit; check the "
                "coil's plugs and the head's position, and start a new run"
            )
        return None

    def _has_spike(self, ceiling: Real) -> bool:
        """A spike is brief. It stands above the first frame, or is the frame's peak though far from k = 0."""
        high, top = np.flatnonzero(self.peaks > _SPIKE * ceiling), self.peaks.argmax()
        if 0 < len(high) < len(self.peaks) / 10 and np.any(self.peaks[high] > 4 * self._beside(high)):
            return True
        # The field's slope can move an EPI's echo by many lines.
        far = (abs(self.sampling.k[top, 0]) if self.sampling.lines else self.rings[top]) > 2 * _WANDER
        return bool(far and self.peaks[top] > _SPIKE * max(self._beside(top), self.peaks.mean()))

    def _beside(self, samples: Int | np.intp) -> Any:
        return np.maximum(*(self.peaks.take(samples + n, mode="clip") for n in (-_BRIEF, _BRIEF)))


@lru_cache(64)
def _rings(sampling: Sampling) -> Int:
    return np.asarray(np.hypot(*sampling.k.T), np.intp)


@kernel
def _keep_largest_squares(floats: Real, out: Real) -> None:
    for row in floats:
        for i in range(len(out)):
            square = row[i] * row[i]
            out[i] = square if square > out[i] else out[i]


def warm_up() -> None:
    """Load the kernel, for samples that may be written to and for those that may not."""
    for floats in (np.zeros((1, 2), np.float32), np.frombuffer(bytes(8), np.float32)[None]):
        _keep_largest_squares(floats, np.zeros(2, np.float32))


class SignalWatch:
    """Gives the images of a faulty frame their `doubt`. It changes no sample."""

    def prepare(self, first: Callable[[], Samples], where: SliceInfo) -> Callable[[Samples], Samples]:
        sampling = where.trajectory.sampling
        known = Signal.of(first().data, sampling)

        def watch(samples: Samples) -> Samples:
            if fault := Signal.of(samples.data, sampling).fault(known):
                samples.notes["doubt"] = f"the frame {fault}"
                where.warn(f"a frame {fault}. Its images carry a doubt, which --table lists")
            return samples

        return watch
