"""Taking what lies beyond the FOV out of the samples, for solvers that know one set of sensitivities.

It is estimated by column, in the static field that is nearest to the slice's fields.
"""

from dataclasses import replace

import numpy as np

from rtcorr.fields.terms import Terms
from rtcorr.recon.columns import ColumnSolver
from rtcorr.recon.problem import Problem
from rtcorr.recon.routes import GhostPhase, deghosted
from rtcorr.runtime.arrays import Complex, Int


class WrapRemoval(ColumnSolver):
    """Solves for the second set of the problem's `coil_maps`, and for the phase oversampling."""

    def __init__(self, problem: Problem, beta: float) -> None:
        super().__init__(replace(problem, fieldmap_hz=problem.effective_hz, terms=Terms()), beta)
        beyond, points = self._beyond(), np.arange(len(self._y))
        points = np.array([np.r_[points, twice][beyond] for twice in self._twice])
        waves = np.take_along_axis(self._waves, points[:, None], 2)
        self._to_lines = waves.conj().swapaxes(1, 2) * np.float32(self._y[1] - self._y[0])
        self._beyond_coils = self._coils[:, beyond].swapaxes(1, 2)

    def _beyond(self) -> Int:
        """Return the unknowns that are not part of the image."""
        pixels = self._matrix[1]
        outside = np.abs(self._y + pixels // 2 - (pixels - 1) / 2) > pixels / 2
        outside &= self._rows > pixels
        return np.concatenate([np.flatnonzero(outside), np.arange(len(self._y), self._coils.shape[1])])

    def _output(self, combined: Complex, coils: Complex, twice: Int) -> Complex:
        return np.asarray(self._beyond()[:, None] == np.arange(coils.shape[1]), coils.dtype)

    def remove(self, data: Complex, ghost: GhostPhase) -> Complex:
        """Return a copy of data[coil, sample] without that signal."""
        hybrid = (self._beyond_coils * self._solved(data, ghost)[:, None]) @ self._to_lines
        lines = data.reshape(len(data), len(self._heights), -1).copy()
        for chosen, reader, part in self._groups:
            turned = deghosted(reader, ghost, part)
            waves = turned.conj() / np.maximum(np.abs(turned), np.float32(1e-30))
            lines[:, chosen] -= np.tensordot(hybrid[..., chosen], waves, (0, 0))
        return lines.reshape(data.shape)
