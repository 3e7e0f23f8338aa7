"""The plan: everything about one slice that does not depend on a frame's samples."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import cloudpickle
import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from rtcorr.analysis.masks import extend, nominal_head
from rtcorr.bases.levels import LevelBasis
from rtcorr.bases.weighted import Weighted, unweighted
from rtcorr.coils.combination import Combination
from rtcorr.fields.terms import Field, total
from rtcorr.fourier.sampling import ALIASED
from rtcorr.recon.conjugate_phase import search_conjugate_phase
from rtcorr.recon.image_correction import ImageCorrection
from rtcorr.recon.iterative import search_iterative, search_operator
from rtcorr.recon.jacobian import time_gradients
from rtcorr.recon.problem import Problem
from rtcorr.recon.recipe import Recipe
from rtcorr.recon.request import (
    FINEST_TOLERANCE,
    ITERATIONS,
    REGULARISATION,
    BasisName,
    Jacobian,
    Method,
    PixelBasis,
    Precorrection,
    Request,
    Spacing,
    checked,
    unfolding,
)
from rtcorr.recon.routes import GhostPhase
from rtcorr.recon.trial import texture
from rtcorr.runtime import checks
from rtcorr.runtime.arrays import Array, Complex, Matrix, Real
from rtcorr.runtime.errors import InputError
from rtcorr.scan.applied_field import AppliedField
from rtcorr.trajectories.arrays import make_sampling


class Plan:
    """Corrects frames of one slice. Make it with `plan`. Several threads may call it at once.

    It can be pickled, as for a process pool. Loading builds it again as it was chosen, with no search.

    Attributes
    ----------
    method
        What runs: ``segmented``, ``svd``, ``chebyshev``, ``iterative``, ``exact`` or ``none``.
    levels
        The number of terms, or None where there is no basis. Those of a spiral's Jacobian are not counted.
    expected_error
        Against the direct sum with the same Jacobian, not the truth, on a simulated object in this field.
        For ``none`` it is the error of gridding alone, and for ``iterative`` that of its operator.
    """

    def __init__(self, problem: Problem, recipe: Recipe, threads: int = 1) -> None:
        self.method: str = recipe.method
        self.levels: int | None = unweighted(recipe.basis).terms if recipe.basis else None
        if recipe.tiled:  # Those that the whole slice would need.
            self.levels = recipe.terms
        self.expected_error: float = recipe.error
        self._route, self._basis, self._mixer = recipe.make_route(), recipe.basis, recipe.mixer
        self._problem, self._combination = recipe.problem.with_coils(None), problem.combination
        self._coils = len(problem.combination.smooth) if problem.combination else None
        self._threads, self._recipe = threads, recipe

    def __reduce__(self) -> tuple[object, ...]:
        # A basis holds closures, which the standard pickler refuses.
        problem = self._problem.with_coils(self._combination)
        return _unpickled, (cloudpickle.dumps((problem, self._recipe, self._threads)),)

    def __call__(self, kspace: ArrayLike) -> Array:
        """Return a new image[x, y] from kspace[coil, shot, sample], or a series of each, frame first.

        It is complex64 with one coil or with sensitivities, and otherwise a float32 root-sum-of-squares.
        """
        shape = (self._coils or "coil", *self._problem.sampling.shape)
        data = checks.array("kspace", kspace, np.complex64, shape, ("frame", *shape))
        if data.ndim == 4:
            return np.stack([self(frame) for frame in data])
        return apply(self, data.reshape(len(data), -1), self._threads)

    def correct_image(self, blurred: ArrayLike) -> Complex:
        """Return a corrected copy of a complex image[x, y] that was reconstructed without correction."""
        if not np.iscomplexobj(blurred):
            raise InputError(
                "correct_image needs the complex image: a magnitude has lost the phase it undoes"
            )
        image = checks.array("the image", blurred, np.complex64, self._problem.sampling.matrix)
        checks.finite("the image", image)
        return image.copy() if self.method == "none" else self._image_correction(image, self._threads)

    @cached_property
    def _image_correction(self) -> ImageCorrection:
        own = self._problem.precorrection == "centre" and self.method != "iterative"
        problem = replace(self._problem, precorrection="centre")
        return ImageCorrection(problem, self._basis if own else None, self._recipe.request.tolerance)

    @cached_property
    def operator(self) -> LinearOperator:
        """The signal model, from a flattened image[x, y] to flattened kspace[coil, shot, sample].

        It is accurate to `tolerance` within `mask`. Without sensitivities it has one coil.
        """
        combination = self._combination
        problem = replace(self._problem, precorrection="centre", with_spiral_jacobian=False)
        model = search_operator(problem.with_coils(combination), self._recipe.request).make_operator()
        after = combination.after if combination else np.ones(model.matrix, np.complex64)
        gain = np.divide(1, after, np.zeros(model.matrix, np.complex64), where=after != 0)

        def forward(image: Array) -> Complex:
            return model.forward((gain * image.reshape(model.matrix)).astype(np.complex64)).ravel()

        def adjoint(data: Array) -> Complex:
            return (gain.conj() * model.adjoint(data.reshape(model.coils, -1).astype(np.complex64))).ravel()

        return LinearOperator((model.coils * model.samples, gain.size), forward, adjoint, dtype=np.complex64)

    @property
    def recovery_gain(self) -> Real:
        """How much each pixel's signal and noise are raised to undo through-plane decay: from 1 to 10.

        Where the signal is wholly lost, it falls again to 0.
        """
        decay = self._problem.terms.decay
        return np.asarray(np.abs(decay.gain()) if decay else np.ones(self._problem.mask.shape), np.float32)

    def __str__(self) -> str:
        unit = "levels" if self.method == "segmented" else "terms"
        terms = f", {self.levels} {unit}" if self.levels else ""
        if isinstance(self._basis, Weighted):
            terms += f" and {self._basis.added.terms} for the Jacobian"
        coils = f"; {self._mixer.modes} virtual coils" if self._mixer else ""
        route = self._route.name
        if self._problem.precorrection == "linear":
            route += "; linear pre-correction"
        error = f"expected error {self.expected_error:.2%} against the direct sum"
        if self._problem.spiral_jacobian:
            error += " with the Jacobian"
        return f"{self.method}{terms} ({route}{coils}), {error}"

    def __repr__(self) -> str:
        return f"<Plan {self}>"


def _unpickled(arguments: bytes) -> Plan:
    return Plan(*cloudpickle.loads(arguments))


def search(problem: Problem, request: Request, magnitude: Real) -> Recipe:
    """Return the cheapest recipe for a request, on this object. Only this resolves ``auto``."""
    if request.jacobian == "none":
        problem = replace(problem, with_jacobian=False)
    spiral_jacobian = request.spiral_jacobian and request.method != "none"
    if request.method == "auto":
        if request.levels:
            request = replace(request, method="segmented")
        elif problem.terms.decay or problem.terms.measured:
            # One pass undoes decay only as it is at the echo, and misses how probed fields crowd samples.
            request = replace(request, method="iterative")
        elif request.tolerance < FINEST_TOLERANCE:
            request = replace(request, method="exact")
    problem = replace(problem, with_spiral_jacobian=spiral_jacobian and request.method != "iterative")
    if request.method == "iterative":
        return search_iterative(problem, request)
    if request.method == "exact":
        return Recipe(request, problem, "direct sum")
    return search_conjugate_phase(problem, request, magnitude)


def build(problem: Problem, recipe: Recipe, threads: int = 1) -> Plan:
    """Return the plan of a recipe. The problem may have another static map than the one that was searched."""
    return Plan(problem, recipe.for_map(problem), threads)


def apply(
    plan: Plan, data: Complex, threads: int, ghost: GhostPhase = None, mixing: Complex | None = None
) -> Array:
    """Apply `plan` to contiguous data[coil, sample] of the right shape, or to ``mixing @ data``."""
    with np.errstate(invalid="ignore", over="ignore"):
        if plan._mixer:
            coils = plan._mixer(data, threads, mixing)
        else:
            coils = data if mixing is None else mixing @ data
        image = plan._route(coils, threads, ghost)
    # One bad sample reaches every pixel, so there is no need to search the data first.
    if not np.isfinite(image[0, 0]):
        checks.finite("kspace", data)
        raise InputError("kspace overflows single precision; scale it down")
    return image


def applied_field_of(plan: Plan) -> AppliedField:
    """Return what `plan` does about the field."""
    problem, basis, sampling = plan._problem, plan._basis, plan._problem.sampling
    rendered_hz = problem.fieldmap_hz
    if basis and isinstance(levels := unweighted(basis), LevelBasis):
        rendered_hz = rendered_hz + levels.field_hz - problem.split.rest.maps[0]
    return AppliedField(
        problem.fieldmap_hz.astype(np.float32),
        rendered_hz.astype(np.float32),
        problem.mask,
        sampling.image_timing_map.astype(np.float32),
        sampling.centre_s,
        sampling.seconds_per_ky,
        with_jacobian=problem.with_jacobian,
        with_spiral_jacobian=problem.with_spiral_jacobian and bool(time_gradients(sampling)),
    )


def plan(
    trajectory: ArrayLike,
    times_s: ArrayLike,
    *,
    matrix: Matrix = (128, 128),
    fieldmap_hz: ArrayLike | None = None,
    density: ArrayLike | None = None,
    sensitivities: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    fields: Sequence[Field] = (),
    method: Method = "auto",
    levels: int | None = None,
    tolerance: float = 0.005,
    threads: int = 1,
    level_spacing: Spacing = "fitted",
    precorrection: Precorrection = "auto",
    basis: BasisName = "svd",
    iterations: int = ITERATIONS,
    regularisation: float = REGULARISATION,
    pixel_basis: PixelBasis = "point",
    jacobian: Jacobian = "auto",
) -> Plan:
    """Prepare the correction of one slice, for the model ``s(t) = Σ_r f(r) S(r) exp(−2πi (k·r + Δf t))``.

    Parameters
    ----------
    trajectory
        Shape (shot, sample, 2), in cycles/FOV. Column 0 pairs with image axis 0. An EPI is recognised by
        its lines.
    times_s
        Since excitation, shape (sample,) or (shot, sample).
    matrix
        Pixel i lies at (i − N//2)/N of the FOV.
    fieldmap_hz
        Δf, shape (x, y); positive for a stronger field. It may be NaN outside `mask`.
    density
        Shape (shot, sample). When absent it is computed, so that images have the object's scale.
    sensitivities
        Shape (coil, x, y).
    mask
        Where accuracy matters, shape (x, y).
    fields
        Further terms, whose phases add: `Concomitant`, `Harmonics`, `ThroughPlane`, or any `Field`.
    method
        ``auto`` takes the cheapest way to meet `tolerance`, or ``segmented`` if `levels` is given. It is
        ``iterative`` with a `ThroughPlane` or `Harmonics`, or an undersampled trajectory and sensitivities.
    levels
        The number of terms. Without it `tolerance` decides.
    tolerance
        The RMS error of the magnitude that is allowed, against the direct sum.
    threads
        How many threads share one frame.
    level_spacing
        ``fitted`` to the map's histogram, or ``uniform``.
    precorrection
        ``centre`` demodulates the field's mean, and ``linear`` also folds its slope into the trajectory.
        ``auto`` does that where it is faster, and ``none`` does neither.
    basis
        For ``iterative``: ``svd``, ``segmented``, ``chebyshev``, ``taylor2``, ``taylor4``, or ``exact``.
    iterations, regularisation
        For ``iterative``: the number of steps, and the weight of roughness, whatever the data's scale.
    pixel_basis
        For ``iterative``: ``point``, or ``rect`` for square pixels.
    jacobian
        The intensity correction for the field's slope. ``full`` applies it to any trajectory, and ``epi`` to
        an EPI alone. ``auto`` is ``full`` if `method` is ``auto``, and otherwise ``epi``. ``none`` only moves
        the signal back in place. For ``iterative``, ``full`` limits the solver where the echo has left
        k-space, and unfolds by steps that are exactly linear.
    """
    solver = (basis, iterations, regularisation, pixel_basis)
    request = Request(method, levels, tolerance, level_spacing, precorrection, True, *solver, jacobian)
    request, threads = checked(request), checks.count("threads", threads, 1, 1024)
    sampling = make_sampling(trajectory, times_s, matrix, density)
    matrix = sampling.matrix
    inside = np.ones(matrix, bool) if mask is None else checks.array("mask", mask, bool, matrix).copy()
    if not inside.any():
        raise InputError("mask is empty; leave it out to use the whole image")
    field_hz = np.zeros(matrix)
    if fieldmap_hz is not None and method != "none":
        field_hz = checks.array("fieldmap_hz", fieldmap_hz, np.float64, matrix).copy()
        checks.finite("fieldmap_hz, inside the mask,", field_hz[inside])
        field_hz = extend(field_hz, np.isfinite(field_hz))
    combination = None
    if sensitivities is not None:
        coils = checks.array("sensitivities", sensitivities, np.complex64, ("coil", *matrix))
        if not checks.finite("sensitivities", coils).any():
            raise InputError("sensitivities are zero everywhere; leave them out for a root-sum-of-squares")
        combination = Combination.from_sensitivities(coils)
        if method == "auto" and len(coils) > 1 and sampling.gap > ALIASED:
            request = unfolding(request)
    magnitude = texture(matrix) * (nominal_head(matrix) if mask is None else inside)
    terms = total(() if method == "none" else fields, sampling)
    problem = Problem(sampling, field_hz, inside, combination, terms=terms)
    return build(problem, search(problem, request, magnitude), threads)
