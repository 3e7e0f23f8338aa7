"""The same least squares for lines in a static field, where each column along phase is a system of its own.

The systems are inverted once. Each is solved on a grid 1.25 times finer than the image, because the field
stretches parts of an EPI. The penalty is on roughness along the column. With `CoilMaps`, a column takes in
the phase oversampling, and has further unknowns where the object wraps round.
"""

from typing import Any

import numpy as np
import scipy
from scipy.linalg import lu_factor, lu_solve

from rtcorr.coils.compression import Mixer
from rtcorr.coils.espirit import with_rows
from rtcorr.fourier.sampling import Sampling
from rtcorr.fourier.timing import grid_frequencies
from rtcorr.recon.echo_loss import one_pass_share
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase, deghosted
from rtcorr.recon.solvers import Solver
from rtcorr.runtime.arrays import Array, Complex, Int, Real, phasor, pixel_offsets

_FINER = 1.25
# The weight of |f|² outside the mask, where the map and the coils are guesses, and inside it.
_OUTSIDE, _INSIDE = 0.03, 1e-6
# With `CoilMaps`, whose unknowns are less distinct, it is this at the least.
_INSIDE_MAPS = 1e-4
# With this weight of roughness or more, single precision will do.
_WELL_POSED = 1e-3
# Columns are independent if a line gathers less phase than this, in turns, on either side of its echo.
_WITHIN_LINE = 0.1
_MOST_BYTES = 1 << 27


def has_columns(sampling: Sampling) -> bool:
    """Return whether the samples are straight, whole lines, and few enough to be solved by column."""
    if not (lines := sampling.lines):
        return False
    straight = all(np.ptp(sampling.k[span, 1]) < 0.01 for span in lines.spans)
    whole = all(np.ptp(sampling.k[span, 0]) > 0.9 * sampling.matrix[0] for span in lines.spans)
    alike = len({span.stop - span.start for span in lines.spans}) == 1
    fits = 20 * sampling.matrix[0] * sampling.matrix[1] ** 2 <= _MOST_BYTES
    return straight and whole and alike and fits


def separates(problem: Problem) -> bool:
    """Return whether `ColumnSolver` can solve a problem."""
    sampling, terms = problem.sampling, problem.terms
    if not (lines := sampling.lines) or terms.phase or terms.decay:
        return False
    longest_s = max(np.ptp(sampling.times_s[span]) for span in lines.spans)
    # Lines of one direction shift the image along themselves. Those of two cancel that to first order.
    allowed = _WITHIN_LINE if len(sampling.parts) == 2 else _WITHIN_LINE / 100
    brief = np.ptp(problem.fieldmap_hz[problem.mask]) * longest_s / 4 <= allowed
    return bool(brief and has_columns(sampling))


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
    spline = scipy.interpolate.make_interp_spline(known, np.eye(len(known)), degree, axis=1)
    return np.asarray(spline(np.clip(wanted, known[0], known[-1])))


def _mixed(sensitivities: Complex, mixer: Mixer | None) -> Complex:
    if mixer is None:
        return sensitivities
    mixed = mixer(sensitivities.reshape(len(sensitivities), -1), 1)
    return mixed.reshape(-1, *sensitivities.shape[1:]).copy()


def _unknowns(sets: list[Complex], penalties: Real, linear: Real) -> tuple[Int, Complex, Real]:
    """Return each column's unknowns: its points, and once more those of them that have a second set.

    They come as those points [x, n], the sensitivities [x, coil, unknown], and the penalties [x, unknown].
    Columns that have fewer are filled up with infinite penalties. `linear` leads from rows to points.
    """
    coils, diagonals = sets[0].swapaxes(0, 1) @ linear.astype(np.complex64), penalties[0] @ linear
    if len(sets) == 1:
        return np.empty((len(coils), 0), int), coils, diagonals
    # The second set's phase is not smooth, so it is taken from the nearest row.
    nearest = linear.argmax(axis=0)
    present = np.isfinite(penalties[1][:, nearest])
    twice = np.argsort(~present, axis=1, kind="stable")[:, : present.sum(axis=1).max()]
    x, row = np.arange(len(coils))[:, None], nearest[twice]
    coils = np.concatenate([coils, sets[1][:, x, row].swapaxes(0, 1)], axis=2)
    return twice, coils, np.concatenate([diagonals, penalties[1][x, row]], axis=1)


def _repeated(by_point: Complex, twice: Int) -> Complex:
    """Return values[n, point] by unknown."""
    return np.hstack([by_point, by_point[:, twice]]) if twice.size else by_point


class ColumnSolver(Solver):
    """A frame costs the transform along read, and two small products per column."""

    name = "solved by column"

    def __init__(self, problem: Problem, beta: float, mixer: Mixer | None = None) -> None:
        """`mixer` makes the problem's virtual coils from those of its `coil_maps`."""
        super().__init__(problem)
        sampling, (columns, pixels), maps = problem.sampling, self._matrix, problem.coil_maps
        lines = sampling.lines
        assert lines
        echoes_s = lines.echo_times_s(sampling.k, sampling.times_s)
        self._readers(problem, echoes_s)

        combined = problem.coils
        sets, penalties = [combined], _OUTSIDE * ~problem.mask[None]
        if maps:
            sets, penalties = [_mixed(one, mixer) for one in maps.sets], maps.penalties + _INSIDE_MAPS
        rows = penalties.shape[-1]
        coarse, y = pixel_offsets(rows), pixel_offsets(round(_FINER * rows))
        self._rows, self._y = rows, y * rows  # In pixels.
        self._twice, coils, diagonals = _unknowns(sets, penalties, _interpolation(coarse, y, 1))
        self._coils = np.ascontiguousarray(coils.swapaxes(1, 2))

        widths = [np.abs(np.gradient(sampling.k[span, 0])).sum() for span in lines.spans]
        weights = np.array([sampling.weights[span].sum() for span in lines.spans]) * columns / widths
        steps, ky = np.diff(np.eye(len(y)), axis=0) * (len(y) / rows), grid_frequencies(rows)
        self._to_pixels = phasor(np.outer(with_rows(coarse, pixels), ky)) @ phasor(-np.outer(ky, y)) / len(y)
        field_hz = with_rows(problem.fieldmap_hz, rows) @ _interpolation(coarse, y, min(3, rows - 1))
        # The conjugate of the model, by column, line and point.
        encoded, since_excitation_s = np.outer(lines.ky * (rows / pixels), y), echoes_s + sampling.centre_s
        self._waves = phasor(encoded + field_hz[:, None] * since_excitation_s[:, None])

        precision: Any = np.complex64 if beta >= _WELL_POSED else np.complex128
        weights = (weights * (rows / len(y))).astype(precision)
        roughness, inverses = (beta * steps.T @ steps).astype(precision), []
        for x, (waves, diagonal) in enumerate(zip(self._waves, diagonals, strict=True)):
            count = np.isfinite(diagonal).sum()
            own, twice = coils[x, :, :count].astype(precision), self._twice[x, : count - len(y)]
            normal, overlap = (waves.T * weights) @ waves.conj(), own.conj().T @ own
            if maps:
                # Two sets may share a pixel's signal in any way. So it is the coils' images that are kept
                # smooth, brought to the pixels, and only then combined.
                normal = _repeated(_repeated(normal + roughness, twice).T, twice).T * overlap
                output = self._output(combined[:, x], own, twice)
            else:
                normal, output = normal * overlap + roughness, self._to_pixels.astype(precision)
            normal[np.diag_indices(count)] += _INSIDE + diagonal[:count]
            factors = lu_factor(normal.T, overwrite_a=True, check_finite=False)
            inverses.append(np.zeros((len(output), len(diagonal)), np.complex64))
            inverses[-1][:, :count] = lu_solve(factors, output.T, check_finite=False).T
        self._inverses = np.array(inverses)

    def _output(self, combined: Complex, coils: Complex, twice: Int) -> Complex:
        """Return the matrix from a column's unknowns, with their coils[coil, unknown], to its pixels."""
        return np.asarray(_repeated(self._to_pixels, twice) * (combined.conj().T @ coils))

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
        """Return each coil's ``Aᴴ w s``, shape (x, point, coil)."""
        return np.asarray(self._waves.swapaxes(1, 2) @ self._hybrid(data, ghost))

    def _hybrid(self, data: Complex, ghost: GhostPhase) -> Complex:
        """Return the weighted lines, transformed along read: shape (x, line, coil)."""
        lines = data.reshape(len(data), len(self._heights), -1).swapaxes(0, 1)
        hybrid = np.empty((self._matrix[0], *lines.shape[:2]), np.complex64)
        for chosen, reader, part in self._groups:
            turned = deghosted(reader, ghost, part)
            samples = lines[chosen].reshape(-1, lines.shape[2])
            hybrid[:, chosen] = (turned @ samples.T).reshape(len(hybrid), len(chosen), -1)
        hybrid *= self._heights[:, None]
        return hybrid

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        out[:] = (self._inverses @ self._sides(data, ghost)).transpose(2, 0, 1)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        out[:] = self._solved(data, ghost)

    def _solved(self, data: Complex, ghost: GhostPhase) -> Complex:
        sides, points = self._sides(data, ghost), len(self._y)
        again = sides[np.arange(len(sides))[:, None], self._twice]
        sums = np.vecdot(self._coils[:, :points], sides), np.vecdot(self._coils[:, points:], again)
        return np.asarray(self._inverses @ np.hstack(sums)[..., None])[..., 0]


class LimitedColumns(ColumnSolver):
    """It gives way to the one-pass image where the echo is lost."""

    def __init__(self, problem: Problem, beta: float, mixer: Mixer | None = None) -> None:
        super().__init__(problem, beta, mixer)
        self._lost, sampling = one_pass_share(problem), problem.sampling
        assert sampling.lines
        since_excitation_s = sampling.lines.echo_times_s(sampling.k, sampling.times_s) + sampling.centre_s
        turns = np.outer(pixel_offsets(self._matrix[1]), sampling.lines.ky)
        turns = turns + problem.fieldmap_hz[..., None] * since_excitation_s
        self._one_pass = phasor(turns) * (self._lost * problem.jacobian).astype(np.float32)[..., None]
        self._pixel_coils = problem.coils

    def _separate(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        super()._separate(data, out, threads, ghost)
        out[:] = out * (1 - self._lost) + self._coil_images(data, ghost)

    def _combined(self, data: Complex, out: Complex, threads: int, ghost: GhostPhase) -> None:
        super()._combined(data, out, threads, ghost)
        one_pass = np.sum(self._pixel_coils.conj() * self._coil_images(data, ghost), axis=0)
        out[:] = out * (1 - self._lost) + one_pass

    def _coil_images(self, data: Complex, ghost: GhostPhase) -> Complex:
        return np.moveaxis(self._one_pass @ self._hybrid(data, ghost), 2, 0)
