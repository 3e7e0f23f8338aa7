"""The same least squares for lines in a static field, where each column along phase is a system of its own.

The systems are inverted once. Each is solved on a grid 1.25 times finer than the image, because the field
stretches parts of an EPI. The penalty is on roughness along the column.
"""

import numpy as np
from scipy.interpolate import make_interp_spline

from rtcorr.coils.espirit import with_rows
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase
from rtcorr.recon.solvers import Solver
from rtcorr.runtime.arrays import Array, Complex, Real, phasor, pixel_offsets

_FINER = 1.25
# The weight of |f|² outside the mask, where the map and the coils are guesses, and inside it.
_OUTSIDE, _INSIDE = 0.03, 1e-6
# Columns are independent if a line gathers less phase than this, in turns, on either side of its echo.
_WITHIN_LINE = 0.1
_MOST_BYTES = 1 << 27


def separates(problem: Problem) -> bool:
    """Return whether `ColumnSolver` can solve a problem."""
    sampling, terms = problem.sampling, problem.terms
    if not (lines := sampling.lines) or terms.phase or terms.decay:
        return False
    longest_s = max(np.ptp(sampling.times_s[span]) for span in lines.spans)
    # Lines of one direction shift the image along themselves. Those of two cancel that to first order.
    allowed = _WITHIN_LINE if len(sampling.parts) == 2 else _WITHIN_LINE / 100
    straight = all(np.ptp(sampling.k[span, 1]) < 0.01 for span in lines.spans)
    whole = all(np.ptp(sampling.k[span, 0]) > 0.9 * sampling.matrix[0] for span in lines.spans)
    alike = len({span.stop - span.start for span in lines.spans}) == 1
    brief = np.ptp(problem.fieldmap_hz[problem.mask]) * longest_s / 4 <= allowed
    fits = 20 * problem.mask.size * sampling.matrix[1] <= _MOST_BYTES
    return bool(straight and whole and alike and brief and fits)


def column_error(problem: Problem) -> float:
    """Return their model's RMS error: the phase within a line that a column's mean field misses."""
    sampling, mask = problem.sampling, problem.mask
    assert sampling.lines
    echoes_s = sampling.lines.echo_times_s(sampling.k, sampling.times_s)
    missed_hz = (problem.fieldmap_hz - _column_means_hz(problem)[:, None])[mask]
    within_s = sampling.times_s.reshape(len(echoes_s), -1) - echoes_s[:, None]
    return float(2 * np.pi * np.sqrt(np.mean(missed_hz**2) * np.mean(within_s**2)))


def _column_means_hz(problem: Problem) -> Array:
    counted = problem.mask + 1e-3
    return np.asarray(np.sum(problem.fieldmap_hz * counted, axis=1) / counted.sum(axis=1))


def _interpolation(known: Real, wanted: Real, degree: int) -> Real:
    """Return the matrix [known, wanted] of a spline, which is constant past its ends."""
    spline = make_interp_spline(known, np.eye(len(known)), degree, axis=1)
    return np.asarray(spline(np.clip(wanted, known[0], known[-1])))


class ColumnSolver(Solver):
    """A frame costs the transform along read, and two small products per column."""

    name = "solved by column"

    def __init__(self, problem: Problem, beta: float) -> None:
        super().__init__(problem)
        sampling, (columns, pixels), maps = problem.sampling, self._matrix, problem.coil_maps
        lines = sampling.lines
        assert lines
        echoes_s = lines.echo_times_s(sampling.k, sampling.times_s)
        self._readers(problem, echoes_s)

        combined = problem.combination.smooth if problem.combination else np.ones((1, *self._matrix), "F")
        sets = maps.sets if maps else combined[None]
        penalties = maps.penalties if maps else _OUTSIDE * ~problem.mask[None]
        rows = sets.shape[-1]
        coarse, y = pixel_offsets(rows), pixel_offsets(round(_FINER * rows))
        linear, cubic = (_interpolation(coarse, y, degree) for degree in (1, min(3, rows - 1)))
        widths = [np.abs(np.gradient(sampling.k[span, 0])).sum() for span in lines.spans]
        weights = np.array([sampling.weights[span].sum() for span in lines.spans]) * columns / widths
        weights = weights * (rows / len(y))
        steps, ky = np.diff(np.eye(len(y)), axis=0) * (len(y) / rows), grid_frequencies(rows)
        roughness = beta * steps.T @ steps
        to_pixels = phasor(np.outer(with_rows(coarse, pixels), ky)) @ phasor(-np.outer(ky, y)) / len(y)
        # The conjugate of the model, by column, line and point.
        field_hz, since_excitation_s = with_rows(problem.fieldmap_hz, rows) @ cubic, echoes_s + sampling.centre_s
        encoded = np.outer(lines.ky * (rows / pixels), y)
        self._waves = phasor(encoded + field_hz[:, None] * since_excitation_s[:, None])

        # A column's unknowns are its points, and again those of them that have a second set.
        coils, diagonal, counts = sets[0].swapaxes(0, 1) @ linear.astype("F"), penalties[0] @ linear, np.zeros(columns, int)
        self._twice = np.empty((columns, 0), int)
        if len(sets) > 1:
            nearest = linear.argmax(axis=0)
            absent = np.isinf(penalties[1][:, nearest])
            counts = np.sum(~absent, axis=1)
            self._twice = np.argsort(absent, axis=1, kind="stable")[:, : counts.max()]
            own = np.arange(columns)[:, None], nearest[self._twice]
            coils = np.concatenate([coils, sets[1][:, *own].swapaxes(0, 1)], axis=2)
            diagonal = np.concatenate([diagonal, penalties[1][own]], axis=1)
        self._coils = np.ascontiguousarray(coils.conj())
        self._inverses = np.zeros((columns, pixels, coils.shape[2]), np.complex64)
        for x, waves in enumerate(self._waves):
            points = np.r_[: len(y), self._twice[x, : counts[x]]]
            own = coils[x, :, : len(points)].astype(np.complex128)
            normal, overlap = (waves.T * weights) @ waves.conj(), own.conj().T @ own
            if maps:
                # Two sets may share a pixel's signal in any way, so it is the coils' images that are kept
                # smooth, brought to the pixels, and combined.
                normal = (normal + roughness)[points][:, points] * overlap
                output = to_pixels[:, points] * (combined[:, x].conj().T @ coils[x, :, : len(points)])
            else:
                normal, output = normal * overlap + roughness, to_pixels
            normal[np.diag_indices(len(points))] += _INSIDE + diagonal[x, : len(points)]
            self._inverses[x, :, : len(points)] = np.linalg.solve(normal.T, output.T).T

    def _readers(self, problem: Problem, echoes_s: Array) -> None:
        """Group the lines that are read alike, each group with its matrix [x, sample] and its part."""
        sampling, lines = problem.sampling, problem.sampling.lines
        assert lines
        by_sample = (sampling.k[:, 0], sampling.weights, sampling.times_s)
        kx, weights, times_s = (values.reshape(len(echoes_s), -1) for values in by_sample)
        mean_hz = _column_means_hz(problem)  # Within a line, each column's mean field stands for all of it.
        kinds = np.unique(np.rint(1e3 * kx), axis=0, return_inverse=True)[1].ravel()
        self._groups, self._heights = [], weights.sum(axis=1).astype(np.float32)
        for chosen in (np.flatnonzero(kinds == kind) for kind in np.unique(kinds)):
            n, x = chosen[0], pixel_offsets(self._matrix[0])
            waves = phasor(np.outer(x, kx[n]) + np.outer(mean_hz, times_s[n] - echoes_s[n]))
            part = int(lines.reversed[n]) * (len(sampling.parts) - 1)
            self._groups.append((chosen, waves * (weights[n] / weights[n].sum()).astype(np.float32), part))

    def _sides(self, data: Complex, ghost: GhostPhase) -> Complex:
        """Return each coil's ``Aᴴ w s``, shape (x, coil, point)."""
        data = data.reshape(len(data), len(self._heights), -1)
        hybrid = np.empty((self._matrix[0], *data.shape[:2]), np.complex64)
        for chosen, reader, part in self._groups:
            turned = reader if ghost is None else reader * ghost[part, :, None]
            hybrid[..., chosen] = np.tensordot(turned, data[:, chosen], (1, 2))
        return np.asarray((hybrid * self._heights) @ self._waves)

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        out[:] = (self._inverses @ self._sides(data, ghost).swapaxes(1, 2)).transpose(2, 0, 1)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        sides = self._sides(data, ghost)
        if self._twice.size:
            sides = np.concatenate([sides, np.take_along_axis(sides, self._twice[:, None], 2)], axis=2)
        sides = np.sum(sides * self._coils, axis=1)
        np.matmul(self._inverses, sides[..., None], out=out[..., None])
