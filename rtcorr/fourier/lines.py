"""Trajectories made of lines along the read axis: EPI and Cartesian scans."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rtcorr.fourier.timing import grid_frequencies
from rtcorr.runtime.arrays import Int, Matrix, Real

_SHORTEST_LINE = 4


@dataclass(frozen=True, slots=True, eq=False)
class Lines:
    """The lines of a flattened trajectory, in the order they were sampled."""

    spans: list[slice]
    """Each line's samples."""
    ky: Real
    """Each line's phase encoding, in cycles/FOV."""
    reversed: Int
    """1 for a line that runs toward negative kx, else 0."""

    def parts(self) -> list[Int]:
        """Return the samples of the forward lines, then of the reversed ones, if there are any."""
        polarity = np.repeat(self.reversed, [span.stop - span.start for span in self.spans])
        return [np.flatnonzero(polarity == value) for value in np.unique(polarity)]

    def density(self, k: Real) -> Real:
        """Return each sample's area: its step in kx times the line spacing, shared among repeats."""
        levels, level, repeats = np.unique(self.ky, return_inverse=True, return_counts=True)
        heights = (np.gradient(levels) / repeats)[level]
        widths = [np.abs(np.gradient(k[span, 0])) for span in self.spans]
        return np.concatenate([width * height for width, height in zip(widths, heights, strict=True)])

    def echo_times_s(self, k: Real, times_s: Real) -> Real:
        """Return when each line crosses kx = 0."""
        return np.array([_interpolate(np.zeros(1), k[span, 0], times_s[span])[0] for span in self.spans])

    def seconds_per_ky(self, k: Real, times_s: Real) -> float:
        """Return dt/dky: signed by the blips' direction for EPI, and 0 for a Cartesian scan."""
        echoes_s, ky = self.echo_times_s(k, times_s), self.ky - self.ky.mean()
        return round(float((echoes_s - echoes_s.mean()) @ ky / (ky @ ky)), 12)

    def timing_maps(self, k: Real, times_s: Real, matrix: Matrix) -> tuple[Real, list[Real]]:
        """Return the time of each ky, and each part's time at each kx, relative to its lines' echoes."""
        echoes_s = self.echo_times_s(k, times_s)
        kx, ky = map(grid_frequencies, matrix)
        along_y = _interpolate(ky, self.ky, echoes_s)
        lines = zip(self.spans, echoes_s, strict=True)
        along_x = np.array([_interpolate(kx, k[span, 0], times_s[span] - echo_s) for span, echo_s in lines])
        return along_y, [along_x[self.reversed == value].mean(axis=0) for value in np.unique(self.reversed)]


def _interpolate(at: Real, positions: Real, values: Real) -> Real:
    order = np.argsort(positions)
    return np.interp(at, positions[order], values[order])


def find_lines(trajectory: Real) -> Lines | None:
    """Return the lines of trajectory[shot, sample, 2], or None if it is not made of lines.

    Samples taken during a blip count with the nearest line.
    """
    steps = np.abs(np.diff(trajectory, axis=1))
    level = (steps[..., 1] < 0.05 * steps[..., 0]) & (steps[..., 0] > 0)
    if level.size == 0 or level.mean() < 0.6:
        return None
    plateaus = np.sort(trajectory[:, 1:, 1][level])
    groups = np.split(plateaus, np.flatnonzero(np.diff(plateaus) > 0.2) + 1)
    # A line's samples outnumber the stray ones of a blip, and keep to one ky.
    groups = [group for group in groups if group.size >= _SHORTEST_LINE - 1]
    if len(groups) < 2 or max(np.ptp(group) for group in groups) > 0.5:
        return None
    levels = np.array([np.median(group) for group in groups])
    kx, ky = trajectory.reshape(-1, 2).T
    nearest = np.searchsorted((levels[1:] + levels[:-1]) / 2, ky)
    edges = np.union1d(np.flatnonzero(np.diff(nearest)) + 1, np.arange(0, kx.size + 1, trajectory.shape[1]))
    spans = [slice(start, stop) for start, stop in pairwise(edges.tolist())]
    for span in spans:
        travel = np.diff(kx[span])
        if travel.size < _SHORTEST_LINE - 1 or abs(travel.sum()) < 0.9 * np.abs(travel).sum():
            return None
    backward = np.array([kx[span.stop - 1] < kx[span.start] for span in spans], np.int64)
    return Lines(spans, levels[nearest[edges[:-1]]], backward)
