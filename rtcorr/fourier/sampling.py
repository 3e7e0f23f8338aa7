"""Everything that follows from the trajectory and its timing. Slices with one readout share it."""

import copy
import hashlib
import threading
from collections import OrderedDict
from collections.abc import Hashable
from functools import cached_property, partial

import numpy as np

from rtcorr.fourier.density import centre_undersampling, density_weights, sample_spacing
from rtcorr.fourier.gridding import Gridder
from rtcorr.fourier.interpolation import KaiserBessel
from rtcorr.fourier.lines import find_lines
from rtcorr.fourier.timing import timing_map
from rtcorr.runtime.arrays import Matrix, Real
from rtcorr.runtime.lazy import cached

ALIASED = 1.8
"""A `centre_undersampling` above this means that lines or interleaves are missing."""

# The fraction of the readout by which samples may miss their time in a single map.
_MISTIMED = 0.05
_KEPT = 16
_shared: OrderedDict[Hashable, "Sampling"] = OrderedDict()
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
    in_out
        Whether it is a spiral-in/out.
    """

    def __init__(
        self, trajectory: Real, times_s: Real, matrix: Matrix, density: Real | None, in_out: bool = False
    ) -> None:
        self.shape = trajectory.shape[:2]
        self.matrix = matrix
        self.k = trajectory.reshape(-1, 2).copy()
        self.lines = find_lines(trajectory)
        self.parts = self.lines.parts() if self.lines else [np.arange(len(self.k))]
        radius = np.hypot(*self.k.T)
        if in_out:
            inward = (np.arange(self.shape[1]) < radius.reshape(self.shape).argmin(axis=1)[:, None]).ravel()
            self.parts = [np.flatnonzero(inward), np.flatnonzero(~inward)]
        self.central = np.flatnonzero(radius <= radius.min() + 1e-3)
        """The samples at the centre of k-space."""
        self.centre_s = float(times_s.ravel()[self.central].mean())
        """When the centre of k-space is sampled."""
        self.since_excitation_s = times_s.flatten()
        self.times_s = self.since_excitation_s - self.centre_s
        """Relative to `centre_s`, as are the timing maps."""
        self.weights = (self._density() if density is None else density.ravel()) / np.prod(matrix)
        """Scaled so that an image has the values of the object's pixels."""
        self.seconds_per_ky = self.lines.seconds_per_ky(self.k, self.times_s) if self.lines else 0.0
        self._gridders: dict[KaiserBessel, Gridder] = {}
        self._origin = np.zeros(2, int)

    @staticmethod
    def shared(
        trajectory: Real, times_s: Real, matrix: Matrix, density: Real | None, in_out: bool = False
    ) -> "Sampling":
        """Return a recent sampling with these very values, or a new one."""
        digest = hashlib.sha256(repr((trajectory.shape, matrix, in_out)).encode())
        for array in (trajectory, times_s, density):
            digest.update(b"" if array is None else array.tobytes())
        make = partial(Sampling, trajectory, times_s, matrix, density, in_out)
        with _sharing:
            return cached(_shared, digest.digest(), make, _KEPT)

    def gridder(self, kernel: KaiserBessel) -> Gridder:
        """Return the gridder with this kernel."""
        if kernel not in self._gridders:
            self._gridders[kernel] = Gridder(self.k, self.matrix, self.parts, kernel)
        return self._gridders[kernel]

    def moved(self, shift: Real) -> "Sampling":
        """Return the same samples, with the same weights, at k + shift[sample, 2]."""
        spacings, moved = self._spacings, copy.copy(self)
        for name in ("timing_maps", "image_timing_map"):
            vars(moved).pop(name, None)
        moved.k, moved.lines, moved._gridders, moved._spacings = self.k + shift, None, {}, spacings
        # The image's k-space is periodic. The timing maps are cut where the samples' edge now lies.
        radius = np.hypot(*self.k.T)
        moved._origin = np.rint(shift[radius > 0.9 * radius.max()].mean(axis=0)).astype(int)
        return moved

    def maps_of(self, courses: Real) -> list[Real]:
        """Return each part's courses[m, sample] on the image's k-space, as [m, x, y] in the FFT's order."""
        if self.lines:
            pairs = [self.lines.timing_maps(self.k, course, self.matrix) for course in courses]
            parts = range(len(self.parts))
            return [np.array([along_x[p][:, None] + along_y for along_y, along_x in pairs]) for p in parts]
        k, origin = self.k - self._origin, tuple(self._origin)
        return [
            np.roll(timing_map(k[p], courses[:, p], self.weights[p], self.matrix, spacing), origin, (1, 2))
            for p, spacing in zip(self.parts, self._spacings, strict=True)
        ]

    def line_map_of(self, courses: Real) -> Real:
        """For EPI, `maps_of` without the change within each line: one map, which varies along ky alone."""
        assert self.lines
        along_y = np.array([self.lines.timing_maps(self.k, course, self.matrix)[0] for course in courses])
        return np.broadcast_to(along_y[:, None], (len(courses), *self.matrix))

    @cached_property
    def timing_maps(self) -> list[Real]:
        """`maps_of` the time alone."""
        return self.maps_of(self.times_s[None])

    @cached_property
    def line_timing_map(self) -> Real:
        """`line_map_of` the time alone."""
        return self.line_map_of(self.times_s[None])

    @cached_property
    def image_timing_map(self) -> Real:
        """The one timing map that a finished image has. Empty if k is visited at several times."""
        times_s = np.mean(self.timing_maps, axis=0)[0]
        nearest = tuple((np.rint(self.k).astype(int) % self.matrix).T)
        missed_s = np.median(np.abs(times_s[nearest] - self.times_s))
        return np.asarray(times_s if missed_s <= _MISTIMED * np.ptp(self.times_s) else np.empty(0))

    @cached_property
    def gap(self) -> float:
        """The widest gap between lines, or else near the centre of k-space, in Nyquist spacings."""
        if self.lines:
            return float(np.diff(np.unique(self.lines.ky)).max())
        return centre_undersampling(self.k)

    @cached_property
    def _spacings(self) -> list[float]:
        return [sample_spacing(self.k[part]) for part in self.parts]

    def _density(self) -> Real:
        if self.lines:
            return self.lines.density(self.k)
        if len(self.parts) > 1 and any(centre_undersampling(self.k[p]) > ALIASED for p in self.parts):
            return density_weights(self.k, sample_spacing(self.k))
        # Each half makes a whole image. Weighting them together would dip wherever they cross.
        weights = np.empty(len(self.k))
        for part, spacing in zip(self.parts, self._spacings, strict=True):
            weights[part] = density_weights(self.k[part], spacing) / len(self.parts)
        return weights
