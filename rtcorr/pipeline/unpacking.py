"""From a slice's frames to the samples that its plan takes."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from rtcorr.coils.mixing import Mixing, few_coils
from rtcorr.fourier.sampling import Sampling
from rtcorr.pipeline import effects
from rtcorr.pipeline.encoding import Encoding
from rtcorr.pipeline.line_phases import PhaseRemover, Removed
from rtcorr.pipeline.setup import Context
from rtcorr.recon.choice import rough_route
from rtcorr.recon.ghost import NavigatorFit, turns_from_images
from rtcorr.recon.problem import Effects, Problem
from rtcorr.recon.routes import GhostPhase, Route
from rtcorr.runtime.arrays import Complex, Real, phasor
from rtcorr.scan.frame import Frame
from rtcorr.scan.geometry import centre_mm, directions, slice_affine

_GHOST_COILS = 4


class Samples(NamedTuple):
    """One frame's."""

    data: Complex
    """Shape (coil, sample). It may be a buffer that this thread's next frame reuses."""
    turns: GhostPhase = None
    removed: Removed | None = None


@lru_cache(16)
def _uncorrected(sampling: Sampling) -> Route:
    return rough_route(Problem(sampling, np.zeros(sampling.matrix), np.ones(sampling.matrix, bool), None))


class Source(ABC):
    """Gives one slice's samples."""

    encoding: Encoding
    """Of the frames."""
    sampling: Sampling
    """Of the samples."""
    effects: Effects = Effects()
    """The phase that they have besides the static map's."""
    ghost_correction = "none"
    """Where it comes from: ``navigators``, ``data`` or ``none``."""

    @abstractmethod
    def __call__(self, frame: Frame) -> Samples:
        """Return a frame's samples."""

    def rough_route(self, field_hz: Real | None) -> Route:
        """Return a route to each coil's image, roughly corrected if a field is given."""
        if field_hz is None and not self.effects.phase:
            return _uncorrected(self.sampling)
        matrix = self.sampling.matrix
        field_hz = np.zeros(matrix) if field_hz is None else field_hz
        return rough_route(
            Problem(self.sampling, field_hz, np.ones(matrix, bool), None, effects=self.effects)
        )

    def coil_images(self, frame: Frame, field_hz: Real | None) -> Complex:
        """Return a frame's images [coil, x, y] by `rough_route`."""
        data, turns, _ = self(frame)
        return self.rough_route(field_hz).coil_images(data, 1, turns).copy()


class Unpacker(Source):
    """Centres a frame's samples, mixes their coils, and finds the factors that remove their ghost.

    Parameters
    ----------
    field_hz
        For the phases of shots.
    like
        That of a calibration, for frames whose images overlap themselves and so hide their ghost.
    factors
        Every frame's samples are multiplied by these, before the ghost is fitted.
    """

    def __init__(
        self,
        encoding: Encoding,
        first: Frame,
        context: Context,
        mixing: Mixing | None = None,
        field_hz: Real | None = None,
        like: "Unpacker | None" = None,
        factors: Complex | None = None,
    ) -> None:
        self.encoding, self.sampling, self.mixing = encoding, encoding.sampling, mixing or Mixing()
        space, affine = context.protocol.recon, slice_affine(first.first, context.protocol, context.warn)
        offset_fov = 1e-3 * directions(affine)[:2] @ centre_mm(affine, space.matrix) / space.fov_m
        self._factors = encoding.factors(offset_fov)
        if factors is not None:
            self.multiply_by(factors)
        self._fit: NavigatorFit | None = None
        self._rest: GhostPhase = None
        self._first: GhostPhase = None
        self._remover: PhaseRemover | None = None
        # Measured fields hold the delays that cause the ghost.
        alternates = self.sampling.lines and len(self.sampling.parts) == 2
        if alternates and context.settings.ghost_correction != "none" and encoding.coefficients is None:
            self._fit_ghost(first, context, offset_fov[0], like)
        if context.protocol.multiband == 1:  # Otherwise each slice has its own.
            self.effects = Effects.of(effects.phases(encoding, first.first, context), self.sampling)
        if context.settings.line_phase:
            self._remover = PhaseRemover(encoding, self.rough_route(field_hz), first, *self(first)[:2])

    def _fit_ghost(self, first: Frame, context: Context, offset_fov: float, like: "Unpacker | None") -> None:
        self.ghost_correction, start = "data", np.ones((2, 1), np.complex64)
        if context.settings.ghost_correction == "auto":
            k = self.encoding.shift_k()
            fit = NavigatorFit(
                self.sampling, np.zeros(len(self.sampling.k)) if k is None else k[:, 0] * offset_fov
            )
            if (turns := fit(*self.encoding.navigators(first))) is not None:
                self._fit, start, self.ghost_correction = fit, turns, "navigators"
            elif first.navigators:
                context.warn(
                    "the navigators are not three alternating lines, so the ghost is fitted to the data"
                )
        hidden = self.encoding.aliased or context.protocol.multiband > 1 or context.settings.line_phase
        if like and like.ghost_correction == self.ghost_correction and like._rest is not None:
            self._rest = like._rest
        elif hidden and self._fit:
            self._rest = np.ones((2, 1), np.complex64)
        else:
            # What navigators miss is fitted to the first frame alone, so it adds nothing to the time course.
            data, route = (
                few_coils(self.encoding.samples(first, self._factors), _GHOST_COILS),
                self.rough_route(None),
            )
            forward, backward = (
                route.coil_images(data, 1, start * only[:, None]).copy() for only in np.eye(2, dtype="f")
            )
            self._rest = turns_from_images(forward, backward, search=self._fit is None)
        self._first = self._rest * start

    def navigated_images(self, frame: Frame) -> Complex:
        """Return coil images with only the navigators' ghost correction, which cannot take up CAIPI blips."""
        turns = self._fit(*self.encoding.navigators(frame)) if self._fit else None
        return self.rough_route(None).coil_images(self(frame).data, 1, turns).copy()

    def multiply_by(self, factors: Complex) -> None:
        """Have every frame's samples multiplied by these as well."""
        self._factors = factors if self._factors is None else self._factors * factors

    def __call__(self, frame: Frame) -> Samples:
        turns = self._fit(*self.encoding.navigators(frame)) if self._fit else None
        turns = self._first if turns is None or self._rest is None else turns * self._rest
        factors = self._factors
        if frame.drift_hz:
            undo = phasor(frame.drift_hz * (self.sampling.times_s + self.sampling.centre_s))
            factors = undo if factors is None else undo * factors
        data = self.mixing(self.encoding.samples(frame, factors))
        if self._remover is None:
            return Samples(data, turns)
        data, removed = self._remover(data, turns)
        return Samples(data, turns, removed)
