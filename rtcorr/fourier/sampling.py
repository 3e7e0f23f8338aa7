"""Everything that follows from the trajectory and its timing. Slices with one readout share it."""

import hashlib
import threading
from collections import OrderedDict
from functools import cached_property

import numpy as np

from rtcorr.fourier.density import centre_undersampling, density_weights
from rtcorr.fourier.gridding import Gridder
from rtcorr.fourier.interpolation import KaiserBessel
from rtcorr.fourier.lines import find_lines
from rtcorr.fourier.timing import timing_map
from rtcorr.runtime.arrays import Int, Matrix, Real

ALIASED = 1.8
"""A `centre_undersampling` above this means that lines or interleaves are missing."""

# The fraction of the readout by which samples may miss their time in a single map.
_MISTIMED = 0.05
_KEPT = 16
_shared: OrderedDict[bytes, "Sampling"] = OrderedDict()
_sharing = threading.Lock()


class Sampling:
    """A frame's samples, flattened over shots.

    They are split into *parts*, within each of which time is a smooth function of k: the halves of a
    spiral-in/out, or the forward and reversed lines of an EPI.

    Parameters
    ----------
    trajectory
        Shape (shot, sample, 2), in cycles/FOV.
    times_s, density
        Shape (shot, sample). The density is computed when absent.
    """

    def __init__(self, trajectory: Real, times_s: Real, matrix: Matrix, density: Real | None) -> None:
        self.shape = trajectory.shape[:2]
        self.matrix = matrix
        self.k = trajectory.reshape(-1, 2).copy()
        self.lines = find_lines(trajectory)
        self.parts = self.lines.parts() if self.lines else _split_at_centre(trajectory)
        radius = np.hypot(*self.k.T)
        self.centre_s = float(times_s.ravel()[radius <= radius.min() + 1e-3].mean())
        """When the centre of k-space is sampled."""
        self.times_s = times_s.ravel() - self.centre_s
        """Relative to `centre_s`, as are the timing maps."""
        self.weights = (self._density() if density is None else density.ravel()) / np.prod(matrix)
        """Scaled so that an image has the values of the object's pixels."""
        self.seconds_per_ky = self.lines.seconds_per_ky(self.k, self.times_s) if self.lines else 0.0
        self._gridders: dict[KaiserBessel, Gridder] = {}

    @staticmethod
    def shared(trajectory: Real, times_s: Real, matrix: Matrix, density: Real | None) -> "Sampling":
        """Return a recent sampling with these very values, or a new one."""
        digest = hashlib.sha256(repr((trajectory.shape, matrix)).encode())
        for array in (trajectory, times_s, density):
            digest.update(b"" if array is None else array.tobytes())
        key = digest.digest()
        with _sharing:
            _shared[key] = (
                _shared.pop(key) if key in _shared else Sampling(trajectory, times_s, matrix, density)
            )
            if len(_shared) > _KEPT:
                _shared.popitem(last=False)
            return _shared[key]

    def gridder(self, kernel: KaiserBessel) -> Gridder:
        """Return the gridder with this kernel."""
        if kernel not in self._gridders:
            self._gridders[kernel] = Gridder(self.k, self.matrix, self.parts, kernel)
        return self._gridders[kernel]

    @cached_property
    def timing_maps(self) -> list[Real]:
        """Each part's sampling time on the image's k-space grid, in the FFT's order."""
        if self.lines:
            along_y, along_x = self.lines.timing_maps(self.k, self.times_s, self.matrix)
            return [part[:, None] + along_y for part in along_x]
        return [timing_map(self.k[p], self.times_s[p], self.weights[p], self.matrix) for p in self.parts]

    @cached_property
    def image_timing_map(self) -> Real:
        """The one timing map that a finished image has. Empty if k is visited at several times."""
        times_s = np.mean(self.timing_maps, axis=0)
        nearest = tuple((np.rint(self.k).astype(int) % self.matrix).T)
        missed_s = np.median(np.abs(times_s[nearest] - self.times_s))
        return np.asarray(times_s if missed_s <= _MISTIMED * np.ptp(self.times_s) else np.empty(0))

    @cached_property
    def line_timing_map(self) -> Real:
        """For EPI, the timing map without the time within each line: it varies along ky alone."""
        assert self.lines
        return np.broadcast_to(self.lines.timing_maps(self.k, self.times_s, self.matrix)[0], self.matrix)

    def _density(self) -> Real:
        if self.lines:
            return self.lines.density(self.k)
        if len(self.parts) == 1 or any(centre_undersampling(self.k[p]) > ALIASED for p in self.parts):
            return density_weights(self.k)
        # Each half makes a whole image. Weighting them together would dip wherever they cross.
        weights = np.empty(len(self.k))
        for part in self.parts:
            weights[part] = density_weights(self.k[part]) / len(self.parts)
        return weights


def _split_at_centre(trajectory: Real) -> list[Int]:
    """Return the inward and the outward samples, or all as one part if they mostly go one way."""
    nearest = np.hypot(trajectory[..., 0], trajectory[..., 1]).argmin(axis=1)
    inward = (np.arange(trajectory.shape[1]) < nearest[:, None]).ravel()
    if 0.2 < inward.mean() < 0.8:
        return [np.flatnonzero(inward), np.flatnonzero(~inward)]
    return [np.arange(inward.size)]
